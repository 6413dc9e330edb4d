"""Paths that are held on the host, and advanced some steps at a time by one compiled kernel."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxrare.families.markov.projection.guide import DRIFT, FOLLOW, Guide, ParticleInfo, Particles, advance
from jaxrare.families.markov.samplers.lanewise import Packed
from jaxrare.hardware.clock import Clock
from jaxrare.hardware.devices import Device
from jaxrare.hardware.memory import is_cpu
from jaxrare.hardware.support import compiler_options
from jaxrare.paths.runner import InvalidPathError
from jaxrare.paths.status import INVALID, MISS, RUNNING

# The paths of one call. A CPU's arrays then stay in the cache; the number for other devices is not tuned.
_CPU_LANES, _OTHER_LANES = 256, 8192


def started(states: np.ndarray, disjunct: np.ndarray, left: float, log_weight: np.ndarray) -> Particles:
    """`states` has a column for each path."""
    count = len(disjunct)
    status, inside = np.full(count, RUNNING, np.int32), np.zeros(count, bool)
    numbers = np.full(count, left, np.float64), np.broadcast_to(log_weight, count).astype(np.float64)
    so_far = np.zeros(count), np.zeros(count), np.full(count, np.inf)
    return Particles(states.astype(np.int32), disjunct.astype(np.int32), *numbers, status, inside, *so_far)


def joined(parts: Sequence[Any]) -> Any:
    """Of `Particles`, or of any tuples of arrays whose last axis is for the paths."""
    return parts[0] if len(parts) == 1 else type(parts[0])(*(np.concatenate(x, -1) for x in zip(*parts, strict=True)))


def copies_of(wanted: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Positions, each as often as is `wanted` on average, by systematic sampling."""
    through = np.floor(np.cumsum(wanted) + random.random()).astype(np.int64)
    return np.repeat(np.arange(len(wanted)), np.diff(through, prepend=0))


class Kernels:
    """`advance` on each device, for guides of one shape. The devices compile side by side."""

    def __init__(self, guide: Guide, devices: Sequence[Device], clock: Clock) -> None:
        rules = guide.ahead.rules
        self.lanes = _CPU_LANES if is_cpu(devices[0]) else _OTHER_LANES
        paths = started(np.repeat(rules.start[:, None], self.lanes, 1), np.zeros(self.lanes), 0, np.zeros(1))
        others = paths, np.zeros(2, np.uint32), np.int64(0), np.int32(0)
        with clock.counting_compilation(), ThreadPoolExecutor(len(devices)) as pool:
            lowered = (advance.lower(jax.device_put(guide, device), *others) for device in devices)
            compiling = [pool.submit(each.compile, compiler_options()) for each in lowered]
            self.compiled = {device: each.result() for device, each in zip(devices, compiling, strict=True)}


class Propagator:
    """Advances paths under one guide on one device, and counts their `steps`."""

    def __init__(self, kernels: Kernels, guide: Guide, device: Device, random: np.random.Generator) -> None:
        self.guide, self.random, self.steps = guide, random, 0
        self._lanes, self._on_device = kernels.lanes, jax.device_put(guide, device)
        self._kernel: Callable[..., Any] = kernels.compiled[device]

    @contextmanager
    def at_task(self, task: int) -> Iterator[None]:
        """Within this, paths take a `SOJOURN`, `DRIFT` or `FOLLOW` a path functional, as in the model."""
        usual = self._on_device
        timed = task == DRIFT or (task == FOLLOW and not self.guide.ahead.structure.is_discrete)
        self._on_device = replace(usual, task=np.int32(task), timed=np.bool_(timed))
        try:
            yield
        finally:
            self._on_device = usual

    def set_defensive_share(self, chance: float) -> None:
        """At each step within the target, for the rest of this task."""
        self._on_device = replace(self._on_device, defensive_share=np.full(self.guide.ahead.disjuncts, chance))

    def __call__(self, paths: Particles, steps: int) -> tuple[Particles, ParticleInfo]:
        count, lanes, key_data = paths.size, self._lanes, self.random.integers(2**32, size=2, dtype=np.uint32)
        padded = paths.take(np.minimum(np.arange(-(-count // lanes) * lanes), count - 1))
        padded.status[count:] = MISS
        results = []
        for first in range(0, count, lanes):
            block = Particles(*(each[..., first : first + lanes] for each in padded))
            results.append(self._kernel(self._on_device, block, key_data, np.int64(first), np.int32(steps)))
        moved, infos, taken = zip(*jax.tree.map(np.asarray, results), strict=True)
        self.steps += int(sum(taken))
        paths, where = (type(x[0])(*(each[..., :count] for each in joined(x))) for x in (moved, infos))
        for index in np.flatnonzero((paths.status == INVALID) | np.isnan(paths.log_weight))[:1]:
            raise InvalidPathError(Packed(paths.state[:, index], self.guide.ahead.rules.structure.names))
        return paths, where
