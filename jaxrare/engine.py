"""Run any sampler over lanes and devices, and feed its paths to a collector."""

from jaxrare.api.structure import chain_sampler
from jaxrare.numerics.streams import Stream
from jaxrare.paths.chunk import Paths
from jaxrare.paths.collectors import Collector, Moments, RecordedPaths, TransitionCounts
from jaxrare.paths.runner import simulate
from jaxrare.paths.sampler import Sampler, Step
from jaxrare.paths.status import HIT, INVALID, MISS, RUNNING, TRUNCATED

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
