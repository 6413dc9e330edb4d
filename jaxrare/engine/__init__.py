"""Run any sampler over lanes and devices, and feed its paths to a collector."""

from importlib import import_module
from typing import TYPE_CHECKING

from jaxrare.engine.chunk import Paths
from jaxrare.engine.collectors import Collector, Moments, RecordedPaths, TransitionCounts
from jaxrare.engine.sampler import Sampler, Step
from jaxrare.engine.simulation import simulate
from jaxrare.models.status import HIT, INVALID, MISS, RUNNING, TRUNCATED
from jaxrare.numerics.streams import Stream

if TYPE_CHECKING:
    from jaxrare.proposals.tables.chain_sampler import chain_sampler

__all__ = [
    "HIT",
    "INVALID",
    "MISS",
    "RUNNING",
    "TRUNCATED",
    "Collector",
    "Moments",
    "Paths",
    "RecordedPaths",
    "Sampler",
    "Step",
    "Stream",
    "TransitionCounts",
    "chain_sampler",
    "simulate",
]


def __getattr__(name: str) -> object:
    # The engine knows no sampler. This one is public under its name, and lives with the others.
    if name == "chain_sampler":
        return import_module("jaxrare.proposals.tables.chain_sampler").chain_sampler
    raise AttributeError(f"module 'jaxrare.engine' has no attribute {name!r}")
