"""Rare-event probabilities by importance sampling, with a verdict on each answer.

The public names are those in `__all__` here, in `jaxrare.engine`, `.laws`, `.learning` and `.metrics`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxrare._errors import InputError, LimitError, PeerError
from jaxrare._version import VERSION as __version__

if TYPE_CHECKING:
    from jaxrare.engine.devices import use_all_cores
    from jaxrare.engine.hosts import join_processes
    from jaxrare.models.builtin import mm1b
    from jaxrare.models.chain import Chain, Reach
    from jaxrare.models.long_run import LongRun, MeanTime
    from jaxrare.models.network import Network
    from jaxrare.models.reliable import Component, reliable_system
    from jaxrare.models.rules import Rules
    from jaxrare.models.static import Static
    from jaxrare.models.totals import Total
    from jaxrare.models.walks import Ruin, VectorWalk, Walk
    from jaxrare.papers.reproduce import reproduce
    from jaxrare.proposals.biasing import ValueFunction
    from jaxrare.proposals.parameters import Parameters
    from jaxrare.proposals.proposal import Proposal
    from jaxrare.workflows.certify import certify
    from jaxrare.workflows.densities import densities
    from jaxrare.workflows.enumeration import enumerate_states
    from jaxrare.workflows.estimate import estimate
    from jaxrare.workflows.exact import exact
    from jaxrare.workflows.learn import learn
    from jaxrare.workflows.load import load
    from jaxrare.workflows.lyapunov import lyapunov
    from jaxrare.workflows.network_plans import disjoint_paths
    from jaxrare.workflows.robustness import robustness
    from jaxrare.workflows.study import study
    from jaxrare.workflows.study_result import Study

__all__ = [
    "Chain",
    "Component",
    "InputError",
    "LimitError",
    "LongRun",
    "MeanTime",
    "Network",
    "Parameters",
    "PeerError",
    "Proposal",
    "Reach",
    "Ruin",
    "Rules",
    "Static",
    "Study",
    "Total",
    "ValueFunction",
    "VectorWalk",
    "Walk",
    "__version__",
    "certify",
    "densities",
    "disjoint_paths",
    "enumerate_states",
    "estimate",
    "exact",
    "join_processes",
    "learn",
    "load",
    "lyapunov",
    "mm1b",
    "reliable_system",
    "reproduce",
    "robustness",
    "study",
    "use_all_cores",
]

# Imported on first use, so that `jaxrare --help` and `exact` do not wait for JAX.
_HOMES = {
    "Component": "models.reliable",
    "reliable_system": "models.reliable",
    "Rules": "models.rules",
    "ValueFunction": "proposals.biasing",
    "enumerate_states": "workflows.enumeration",
    "Chain": "models.chain",
    "Proposal": "proposals.proposal",
    "Reach": "models.chain",
    "LongRun": "models.long_run",
    "MeanTime": "models.long_run",
    "densities": "workflows.densities",
    "Static": "models.static",
    "Walk": "models.walks",
    "Ruin": "models.walks",
    "VectorWalk": "models.walks",
    "Network": "models.network",
    "Parameters": "proposals.parameters",
    "disjoint_paths": "workflows.network_plans",
    "Total": "models.totals",
    "certify": "workflows.certify",
    "lyapunov": "workflows.lyapunov",
    "robustness": "workflows.robustness",
    "Study": "workflows.study_result",
    "estimate": "workflows.estimate",
    "exact": "workflows.exact",
    "join_processes": "engine.hosts",
    "reproduce": "papers.reproduce",
    "learn": "workflows.learn",
    "load": "workflows.load",
    "mm1b": "models.builtin",
    "study": "workflows.study",
    "use_all_cores": "engine.devices",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"jaxrare.{_HOMES[name]}"), name)
    if name in ("engine", "laws", "learning", "metrics"):
        return import_module(f"jaxrare.{name}")
    raise AttributeError(f"module 'jaxrare' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, "engine", "laws", "learning", "metrics"})
