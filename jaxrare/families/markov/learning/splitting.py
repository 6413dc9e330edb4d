"""Fixed-effort multilevel splitting (Garvels, 2000). In each stage, paths run until they reach the next level or end.

A pilot chooses the levels and the effort at each. With those fixed, the product of the stages' weighted shares of
successes is unbiased, and independent repetitions of it give an interval.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.stages import Compiled

from jaxrare.families.markov.samplers.importance import Importance
from jaxrare.families.markov.samplers.phases import Weighed
from jaxrare.families.markov.samplers.scores import Scoring
from jaxrare.hardware import memory
from jaxrare.hardware.backends import Columns, CrossLane, on_backend, row_of
from jaxrare.hardware.clock import Clock
from jaxrare.hardware.devices import Device
from jaxrare.hardware.memory import Fitted
from jaxrare.hardware.support import compiler_options
from jaxrare.methods.repetitions import Repetition
from jaxrare.numerics.arrays import Leaf, Scalar
from jaxrare.numerics.logs import ZERO
from jaxrare.numerics.streams import Stream, fold_in, path_seeds
from jaxrare.paths.lanes import Lanes, Observer, has_native_step, run_jobs, start_lanes
from jaxrare.paths.runner import InvalidPathError
from jaxrare.paths.sampler import Sampler, Step
from jaxrare.paths.status import HIT, INVALID, MISS, RUNNING
from jaxrare.runtime.peers import passed

# The states that a stage starts from, and the most paths in one call.
ENTRANCES, PARTICLES = 1024, 4096
FLOORS = 7
CPU_LANES = 64

_SURVIVING, _MOST_LEVELS = 0.15, 3000
# The pilot sends this many paths at a time, until it has seen this many successes.
_PILOT_PATHS, _SUCCESSES, _MOST_BATCHES = 1024, 48, 4096
_PILOT_STEPS = 10**9
# A path costs this many steps beside its own. A small repetition aims at the inverse of this relative variance.
_OVERHEAD, _PRECISION = 4, 16


class Particles(NamedTuple):
    """States of a sampler, and the highest importance that each has had, which is infinite after a hit."""

    state: Any
    best: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stage:
    """A path's first step picks one of the `entrances`. It hits on reaching `level`.

    Most of the work would go to paths that fall back. So for each of the `floors` that it falls below, a path is
    ended with probability 1/2, and else counts double. Its state has their number, which is -1 before its first step.
    """

    inner: Sampler
    importance: Callable[[object], Array]
    entrances: Particles
    level: Scalar
    floors: Leaf
    one: Scalar = 1.0

    def start(self) -> tuple[Particles, Array]:
        return Particles(self.inner.start(), jnp.float64(-jnp.inf)), jnp.int32(-1)

    def step(self, state: tuple[Particles, Array], stream: Stream) -> Step:
        now, fallen = state
        step, fresh = self.inner.step(now.state, stream), fallen < 0
        reached = jnp.where(
            step.status == RUNNING, self.importance(step.state), jnp.where(step.status == HIT, jnp.inf, -jnp.inf)
        )
        # XLA repeats cheap arithmetic in everything that reads it, but stores a quotient.
        reached = reached / self.one
        index = (stream.uniform() * ENTRANCES).astype(jnp.int32)
        picked = jax.tree.map(lambda column: row_of(column, index), self.entrances)
        after = jax.tree.map(
            lambda a, b: jnp.where(fresh, a, b), picked, Particles(step.state, jnp.maximum(now.best, reached))
        )
        below = jnp.maximum(fallen, sum((reached < self.floors[k]).astype(jnp.int32) for k in range(FLOORS)))
        # The lowest bits of the draw have no say in the step.
        lost = (stream.bits().astype(jnp.int32) & ((1 << (below - fallen)) - 1)) != 0
        status = jnp.where(lost & (step.status == RUNNING), MISS, step.status)
        status = jnp.where(after.best >= self.level, HIT, jnp.where(fresh, RUNNING, status))
        return Step((after, jnp.where(fresh, 0, below)), 0.0, (status / self.one).astype(jnp.int32))


def first_particles(sampler: Sampler) -> Particles:
    return Particles(start_lanes(sampler, ENTRANCES), jnp.full(ENTRANCES, -jnp.inf))


def run_stage(
    stage: Stage, key_data: Array, count: Array, max_steps: Array, lanes: int = CPU_LANES
) -> tuple[Particles, Array, Array, Array]:
    """Where the first `count` paths ended, their statuses, their steps, and the floors that they fell below."""
    blank, tree = jax.tree.flatten(stage.entrances)

    def at_end(lanes: Lanes, step: Step) -> Columns:
        return step.status, lanes.steps, step.state[1], *jax.tree.leaves(step.state[0])

    def forward(cross_lane: CrossLane, *arguments: Any) -> Columns:
        stage, seeds, count, max_steps = arguments
        observer = Observer(
            (*[jnp.zeros(PARTICLES, jnp.int32)] * 3, *(jnp.zeros(PARTICLES, x.dtype) for x in blank)), at_end
        )
        return run_jobs(cross_lane, stage, lambda job: (row_of(seeds, job), ()), count, observer, lanes, max_steps)[0]

    seeds = path_seeds(key_data, jnp.arange(PARTICLES))
    status, steps, fallen, *leaves = on_backend(forward, stage, seeds, count, max_steps, native=has_native_step(stage))
    return jax.tree.unflatten(tree, leaves), status, steps, fallen


@cache
def _stage() -> Any:
    return jax.jit(run_stage, static_argnames="lanes", compiler_options=compiler_options())


def stage_kernel(arguments: tuple, device: Device) -> Fitted[int]:
    """A GPU gives every path a lane, if it has the memory."""

    def compiled_at(lanes: int) -> Compiled:
        return _stage().lower(*arguments, lanes=lanes).compile()

    return Fitted(
        compiled_at, CPU_LANES if memory.is_cpu(device) else PARTICLES, lambda lanes: max(lanes // 2, 1), device
    )


class Level(NamedTuple):
    """In the pilot, the share `chance` of the paths from the level before arrived, and a path took `steps`."""

    importance: float
    chance: float
    steps: float


class _Batch(NamedTuple):
    arrivals: Particles
    weights: np.ndarray
    best: np.ndarray
    steps: int
    truncated: int


def _resampled(batches: Sequence[_Batch], key_data: np.ndarray) -> Particles:
    """Systematically, so that each arrival's expected share of the entrances is that of its weight."""
    through = np.cumsum(np.concatenate([batch.weights for batch in batches]))
    marks = (np.arange(ENTRANCES) + (int(key_data[0]) + 0.5) / 2**32) * through[-1] / ENTRANCES
    picked = np.searchsorted(through, marks)
    return jax.tree.map(lambda *columns: np.concatenate(columns)[picked], *(batch.arrivals for batch in batches))


def _floors(behind: Sequence[Level]) -> np.ndarray:
    """Below a level, a path should survive with about the root of the chance of climbing to the next.

    The level that it starts from is no floor, since it will often dip below that.
    """
    pairs = itertools.pairwise(behind[-FLOORS - 1 :])
    floors = [low.importance for low, high in pairs for _ in range(max(round(-math.log2(high.chance) / 2), 1))]
    return np.array([*[ZERO] * FLOORS, *floors])[-FLOORS:]


def efforts_for(levels: Sequence[Level]) -> list[int]:
    """The paths of each stage in a small repetition. Cheap stages get more."""
    chance, steps = np.array([level[1:] for level in levels]).T
    variance, cost = np.maximum(1 - chance, 0.05) / chance, steps + _OVERHEAD
    # The least cost for a relative variance of 1, if the stages were independent.
    unit = np.sqrt(variance / cost) * np.sum(np.sqrt(variance * cost))
    return [math.ceil(paths) for paths in np.maximum(unit * _PRECISION, _SUCCESSES / 2 / chance)]


@dataclass
class Splitter:
    """Needs float64. Its methods may be called from several threads, each with a device of its own."""

    sampler: Sampler
    importance: Importance
    max_steps: int

    def compile(self, devices: Sequence[Device], clock: Clock) -> None:
        started = time.monotonic()
        self._start = jax.device_get(first_particles(self.sampler))
        self._placed = {device: jax.device_put((self.sampler, self.importance), device) for device in devices}

        self._kernels: dict[Device, Fitted[int]] = {}

        def warm(device: Device) -> None:
            with jax.enable_x64():
                self._batch(device, self._start, [], ZERO, 1, np.zeros(2, np.uint32))

        # Each device has its own executable.
        with ThreadPoolExecutor(len(devices)) as pool:
            list(pool.map(warm, devices))
        clock.compiling += time.monotonic() - started

    def _batch(
        self,
        device: Device,
        entrances: Particles,
        behind: Sequence[Level],
        level: float,
        count: int,
        key_data: np.ndarray,
    ) -> _Batch:
        floors = _floors(behind)
        stage = Stage(*self._placed[device], entrances, np.float64(level), floors)  # type: ignore[call-arg]
        arguments = stage, key_data, np.int32(count), np.int32(self.max_steps + 1)
        if device not in self._kernels:
            self._kernels[device] = stage_kernel(arguments, device)
        ended, status, steps, fallen = self._kernels[device](*arguments)
        status = status[:count]
        if np.any(status == INVALID):
            raise InvalidPathError(self._before_fault(stage, key_data, count, status, steps))
        hits = np.flatnonzero(status == HIT)
        arrivals, truncated = jax.tree.map(lambda column: column[hits], ended), int(np.sum(status == RUNNING))
        return _Batch(arrivals, 2.0 ** fallen[hits], ended.best[:count], int(steps.sum()) - count, truncated)

    def _before_fault(
        self, stage: Stage, key_data: np.ndarray, count: int, status: np.ndarray, steps: np.ndarray
    ) -> object:
        path = int(np.argmax(status == INVALID))
        stopped = jax.device_get(_stage()(stage, key_data, np.int32(count), np.int32(steps[path] - 1)))[0]
        return jax.tree.map(lambda column: column[path], stopped.state)

    def choose_levels(self, key_data: np.ndarray, deadline: float) -> list[Level]:
        """The last is infinite, a hit, unless the pilot got stuck."""
        device, entrances, levels, calls, steps = next(iter(self._placed)), self._start, list[Level](), 0, 0
        reached = ZERO

        def batches(level: float) -> Iterator[_Batch]:
            nonlocal calls, steps
            for _ in range(_MOST_BATCHES):
                if passed(deadline) or steps > _PILOT_STEPS:
                    return
                batch = self._batch(
                    device, entrances, levels, level, _PILOT_PATHS, fold_in(key_data, calls := calls + 1)
                )
                steps += batch.steps
                yield batch
                if 2 * batch.truncated > _PILOT_PATHS:
                    return

        while reached < math.inf and len(levels) < _MOST_LEVELS:
            # The quantile of where paths get to, or the next value up if most get nowhere.
            best = np.zeros(0)
            for batch in batches(math.inf):
                if np.sum((best := np.append(best, batch.best)) > reached) >= _SUCCESSES // 8:
                    break
            if not np.any(best > reached):
                break
            reached = max(np.sort(best)[int((1 - _SURVIVING) * len(best))], best[best > reached].min())
            tried: list[_Batch] = []
            for batch in batches(reached):
                tried.append(batch)
                if sum(len(each.weights) for each in tried) >= _SUCCESSES:
                    break
            if not (arrived := sum(len(each.weights) for each in tried)):
                break
            entrances, paths = _resampled(tried, fold_in(key_data, calls := calls + 1)), _PILOT_PATHS * len(tried)
            levels.append(Level(float(reached), arrived / paths, sum(each.steps for each in tried) / paths))
        return levels

    def repeat(
        self, levels: Sequence[Level], efforts: Sequence[int], key_data: np.ndarray, device: Device
    ) -> Repetition:
        entrances, log_estimate, steps, truncated = self._start, 0.0, 0, 0
        for number, effort in enumerate(efforts):
            counts, stage = (
                np.diff([*range(0, effort, PARTICLES), effort]),
                (levels[:number], levels[number].importance),
            )
            *keys, last = fold_in(fold_in(key_data, number), np.arange(len(counts) + 1))
            batches = [self._batch(device, entrances, *stage, *each) for each in zip(counts, keys, strict=True)]
            steps, truncated = steps + sum(x.steps for x in batches), truncated + sum(x.truncated for x in batches)
            if not (arrived := sum(batch.weights.sum() for batch in batches)):
                return Repetition(ZERO, steps, truncated, self._scores(self._start))
            entrances, log_estimate = _resampled(batches, last), log_estimate + math.log(arrived / effort)
        if isinstance(self.sampler, Weighed):
            log_estimate += np.logaddexp.reduce(entrances.state[1]) - math.log(ENTRANCES)
        return Repetition(log_estimate, steps, truncated, self._scores(entrances))

    def _scores(self, particles: Particles) -> tuple[float, ...]:
        return tuple(float(column.mean()) for column in particles.state[2]) if isinstance(self.sampler, Scoring) else ()
