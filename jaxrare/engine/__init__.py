"""Run any sampler over lanes and devices, and feed its paths to a collector."""

from jaxrare.engine.chunk import Paths
from jaxrare.engine.collectors import Collector, Moments, RecordedPaths, TransitionCounts
from jaxrare.engine.sampler import Sampler, Step
from jaxrare.engine.simulation import chain_sampler, simulate
from jaxrare.models.status import HIT, INVALID, MISS, RUNNING, TRUNCATED
from jaxrare.numerics.streams import Stream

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
