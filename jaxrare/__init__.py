"""Rare-event probabilities by importance sampling, with a verdict on each answer.

The public names are those in `__all__` here, in `jaxrare.engine`, `.laws`, `.learning` and `.metrics`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxrare._version import VERSION as __version__
from jaxrare.runtime.errors import InputError, LimitError, PeerError

if TYPE_CHECKING:
    from jaxrare.api.all_properties import estimate_all, exact_all
    from jaxrare.api.builtin import mm1b, reliable_system
    from jaxrare.api.densities import densities
    from jaxrare.api.differentiable import differentiable
    from jaxrare.api.estimate import estimate
    from jaxrare.api.exact import exact
    from jaxrare.api.learn import learn
    from jaxrare.api.load import load
    from jaxrare.api.own.interface import Draws, Method, Task
    from jaxrare.api.structure import disjoint_paths, enumerate_states
    from jaxrare.api.tail import tail
    from jaxrare.asymptotics.certify import certify
    from jaxrare.asymptotics.lyapunov import lyapunov
    from jaxrare.asymptotics.robustness import robustness
    from jaxrare.families.markov.models.chain import Chain, Reach
    from jaxrare.families.markov.models.reliable import Component
    from jaxrare.families.markov.models.rules import Rules
    from jaxrare.families.markov.proposals.proposal import Proposal
    from jaxrare.families.markov.proposals.schemes import ValueFunction
    from jaxrare.families.markov.questions.measures import LongRunReward, RewardAt, RewardUpTo
    from jaxrare.families.markov.questions.totals import LongRun, MeanTime, Total
    from jaxrare.families.networks.model import Network
    from jaxrare.families.processes.model import Process
    from jaxrare.families.static.model import Static
    from jaxrare.families.walks.model import Ruin, VectorWalk, Walk
    from jaxrare.hardware.devices import use_all_cores
    from jaxrare.hardware.hosts import join_processes
    from jaxrare.methods.parameters import Parameters
    from jaxrare.papers.reproduce import reproduce
    from jaxrare.studies.result import Study
    from jaxrare.studies.study import study

__all__ = [
    "Chain",
    "Component",
    "Draws",
    "InputError",
    "LimitError",
    "LongRun",
    "LongRunReward",
    "MeanTime",
    "Method",
    "Network",
    "Parameters",
    "PeerError",
    "Process",
    "Proposal",
    "Reach",
    "RewardAt",
    "RewardUpTo",
    "Ruin",
    "Rules",
    "Static",
    "Study",
    "Task",
    "Total",
    "ValueFunction",
    "VectorWalk",
    "Walk",
    "__version__",
    "certify",
    "densities",
    "differentiable",
    "disjoint_paths",
    "enumerate_states",
    "estimate",
    "estimate_all",
    "exact",
    "exact_all",
    "join_processes",
    "learn",
    "load",
    "lyapunov",
    "mm1b",
    "reliable_system",
    "reproduce",
    "robustness",
    "study",
    "tail",
    "use_all_cores",
]

# Imported on first use, so that `jaxrare --help` and `exact` do not wait for JAX.
_HOMES = {
    "Chain": "families.markov.models.chain",
    "Component": "families.markov.models.reliable",
    "Draws": "api.own.interface",
    "LongRun": "families.markov.questions.totals",
    "LongRunReward": "families.markov.questions.measures",
    "MeanTime": "families.markov.questions.totals",
    "Method": "api.own.interface",
    "Network": "families.networks.model",
    "Parameters": "methods.parameters",
    "Process": "families.processes.model",
    "Proposal": "families.markov.proposals.proposal",
    "Reach": "families.markov.models.chain",
    "RewardAt": "families.markov.questions.measures",
    "RewardUpTo": "families.markov.questions.measures",
    "Ruin": "families.walks.model",
    "Rules": "families.markov.models.rules",
    "Static": "families.static.model",
    "Study": "studies.result",
    "Task": "api.own.interface",
    "Total": "families.markov.questions.totals",
    "ValueFunction": "families.markov.proposals.schemes",
    "VectorWalk": "families.walks.model",
    "Walk": "families.walks.model",
    "certify": "asymptotics.certify",
    "densities": "api.densities",
    "differentiable": "api.differentiable",
    "disjoint_paths": "api.structure",
    "enumerate_states": "api.structure",
    "estimate": "api.estimate",
    "estimate_all": "api.all_properties",
    "exact": "api.exact",
    "exact_all": "api.all_properties",
    "join_processes": "hardware.hosts",
    "learn": "api.learn",
    "load": "api.load",
    "lyapunov": "asymptotics.lyapunov",
    "mm1b": "api.builtin",
    "reliable_system": "api.builtin",
    "reproduce": "papers.reproduce",
    "robustness": "asymptotics.robustness",
    "study": "studies.study",
    "tail": "api.tail",
    "use_all_cores": "hardware.devices",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"jaxrare.{_HOMES[name]}"), name)
    if name in ("engine", "laws", "learning", "metrics"):
        return import_module(f"jaxrare.{name}")
    raise AttributeError(f"module 'jaxrare' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, "engine", "laws", "learning", "metrics"})
