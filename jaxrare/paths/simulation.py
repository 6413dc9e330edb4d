"""The path engine's entry points for users."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax

from jaxrare.hardware.clock import Clock
from jaxrare.hardware.devices import Device
from jaxrare.numerics.streams import Key, key_data_of
from jaxrare.paths.checks import CheckedCollector, check_sampler
from jaxrare.paths.chunk import DEFAULT_MAX_STEPS
from jaxrare.paths.collectors import Collector
from jaxrare.paths.runner import Runner, Settings, batch_of_one, member
from jaxrare.paths.sampler import Sampler
from jaxrare.runtime.errors import whole_number


@dataclass(frozen=True)
class Simulation:
    """A collector's `summary` as NumPy arrays, how the paths ended, and the time that compiling took."""

    summary: Any
    paths: int
    hits: int
    truncated: int
    steps: int
    compile_seconds: float


def simulate(
    sampler: Sampler,
    collector: Collector,
    *,
    key: Key,
    paths: int,
    max_steps: int = DEFAULT_MAX_STEPS,
    chunk_size: int | None = None,
    devices: Sequence[Device] | None = None,
) -> Simulation:
    """Run `paths` paths to their ends, or to `max_steps`, on all devices, and feed them to `collector`."""
    paths, settings, clock = whole_number("paths", paths), Settings(max_steps, chunk_size, devices), Clock()
    with jax.enable_x64():
        check_sampler(sampler)
        key_data = batch_of_one(key_data_of(key))
        runner = Runner(batch_of_one(sampler), CheckedCollector(collector), key_data, settings, clock, planned=paths)
        runner.run(paths)
    tally = member(runner.tally, 0)
    hits, truncated, steps = int(tally.hits), int(tally.truncated), int(tally.steps)
    return Simulation(member(runner.summary, 0), paths, hits, truncated, steps, clock.compiling)
