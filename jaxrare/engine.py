"""Run any sampler over lanes and devices, and feed its paths to a collector."""

from importlib import import_module
from typing import TYPE_CHECKING

from jaxrare.numerics.streams import Stream
from jaxrare.paths.chunk import Paths
from jaxrare.paths.collectors import Collector, Moments, RecordedPaths, TransitionCounts
from jaxrare.paths.sampler import Sampler, Step
from jaxrare.paths.simulation import simulate
from jaxrare.paths.status import HIT, INVALID, MISS, RUNNING, TRUNCATED

if TYPE_CHECKING:
    from jaxrare.api.chain_sampler import chain_sampler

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
        return import_module("jaxrare.api.chain_sampler").chain_sampler
    raise AttributeError(f"module 'jaxrare.engine' has no attribute {name!r}")
