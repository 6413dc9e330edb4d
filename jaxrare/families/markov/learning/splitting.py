"""Fixed-effort multilevel splitting (Garvels, 2000), as a particle model.

In each stage, paths run until they reach the next level or end. A pilot chooses the levels and the effort at each. With
those fixed, the product of the stages' weighted shares of successes is unbiased, and independent repetitions of it give
an interval.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare.families.markov.samplers.following import Weighed
from jaxrare.families.markov.samplers.importance import Importance
from jaxrare.hardware.backends import Columns, CrossLane, on_backend, row_of
from jaxrare.hardware.clock import Clock
from jaxrare.hardware.devices import is_cpu
from jaxrare.methods.repetitions import Repetition
from jaxrare.methods.sources import Populations
from jaxrare.numerics.arrays import Count, Leaf, Scalar
from jaxrare.numerics.logs import ZERO, log_sum
from jaxrare.numerics.streams import Stream, splitmix
from jaxrare.paths.lanes import Lanes, Observer, has_native_step, run_jobs, start_lanes
from jaxrare.paths.runner import InvalidPathError, Settings, member
from jaxrare.paths.sampler import Sampler, Step
from jaxrare.paths.status import HIT, INVALID, MISS, RUNNING
from jaxrare.runtime.budget import Budget
from jaxrare.smc.particles import Fault, Population, State, resample
from jaxrare.smc.runner import Runner

# The states that a stage starts from, and the most paths in one call.
ENTRANCES, PARTICLES = 1024, 4096
THRESHOLDS = 7


@dataclass(frozen=True)
class _Tuning:
    # A stage's paths are short, so few lanes are left idle at its end.
    cpu_lanes: int = 64
    # The populations of one call: in turn on a CPU, or side by side on a GPU. Memory grows with the work of their
    # steps together, which has a limit too.
    per_device: int = 64
    most_step_work: float = 2e4
    # The work of a batch beside its paths, in rough nanoseconds.
    batch_work: float = 3e5
    # A level is placed where this share of the paths arrive. There are at most so many.
    surviving: float = 0.15
    most_levels: int = 3000
    # The pilot sends this many paths at a time, until it has seen this many successes.
    pilot_paths: int = 1024
    successes: int = 48
    most_batches: int = 4096
    # A path costs this many steps beside its own. A small repetition aims at the inverse of this relative variance.
    overhead: int = 4
    precision: int = 16


_TUNING = _Tuning()


class Particles(NamedTuple):
    """States of a sampler, and the highest importance that each has had, which is infinite after a hit."""

    state: Any
    best: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stage:
    """A path's first step picks one of the `entrances`. It hits on reaching `level`.

    Most of the work would go to paths that fall back. So it plays Russian roulette at each of the lower `thresholds`:
    it is ended with probability 1/2, and else counts double. Its state has their number, which is -1 before its first
    step.
    """

    inner: Sampler
    importance: Callable[[object], Array]
    entrances: Particles
    level: Scalar
    thresholds: Leaf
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
        # An invalid path stays where it was, so that the state can be named.
        moved = jax.tree.map(partial(jnp.where, step.status == INVALID), now.state, step.state)
        after = jax.tree.map(partial(jnp.where, fresh), picked, Particles(moved, jnp.maximum(now.best, reached)))
        below = jnp.maximum(fallen, sum((reached < self.thresholds[k]).astype(jnp.int32) for k in range(THRESHOLDS)))
        # The lowest bits of the draw have no say in the step.
        lost = (stream.bits().astype(jnp.int32) & ((1 << (below - fallen)) - 1)) != 0
        status = jnp.where(lost & (step.status == RUNNING), MISS, step.status)
        status = jnp.where(after.best >= self.level, HIT, jnp.where(fresh, RUNNING, status))
        return Step((after, jnp.where(fresh, 0, below)), 0.0, (status / self.one).astype(jnp.int32))


class _Batch(NamedTuple):
    """Where each path ended, its status, its steps, and the thresholds that it fell below."""

    ended: Particles
    status: Array
    steps: Array
    fallen: Array


def _run_batch(stage: Stage, bits: Array, count: Array, max_steps: Array, lanes: int) -> _Batch:
    """Of `count` paths, on the path engine. The other places miss."""
    blank, tree = jax.tree.flatten(stage.entrances)

    def at_end(lanes: Lanes, step: Step) -> Columns:
        return step.status, lanes.steps, step.state[1], *jax.tree.leaves(step.state[0])

    def forward(cross_lane: CrossLane, *arguments: Any) -> Columns:
        stage, seeds, count, max_steps = arguments
        columns = (jnp.zeros((PARTICLES, *leaf.shape[1:]), leaf.dtype) for leaf in blank)
        observer = Observer((*[jnp.zeros(PARTICLES, jnp.int32)] * 3, *columns), at_end)
        return run_jobs(cross_lane, stage, lambda job: (row_of(seeds, job), ()), count, observer, lanes, max_steps)[0]

    seeds, is_present = splitmix(bits, jnp.arange(PARTICLES)), jnp.arange(PARTICLES) < count
    status, steps, fallen, *leaves = on_backend(forward, stage, seeds, count, max_steps, native=has_native_step(stage))
    ended = jax.tree.unflatten(tree, leaves)
    ended = ended._replace(best=jnp.where(is_present, ended.best, -jnp.inf))
    # A path's first step only picks its entrance.
    return _Batch(ended, jnp.where(is_present, status, MISS), jnp.where(is_present, steps - 1, 0), fallen)


class Levels(NamedTuple):
    """An entry for each. In the pilot, the share `chance` of the paths from the level before arrived, and a path took
    `steps`. A repetition sends `effort` paths toward it. The last `importance` is infinite, a hit.
    """

    importance: Any
    chance: Any
    steps: Any
    effort: Any


class Task(NamedTuple):
    """A pilot fills its `levels` in, and gives up once it has taken the `most_steps`."""

    levels: Levels
    is_pilot: Any
    most_steps: Any


class _Crossing(NamedTuple):
    """The batches of one stage so far. `arrivals` stand for all that `arrived`, whose weights add up to `weight`.

    A pilot that `seeks_level` sets no level, and sees how far paths get. It counts those that `passed` the last level.
    """

    seeks_level: Array
    level: Array
    batches: Array
    sent: Array
    steps: Array
    arrived: Array
    weight: Array
    arrivals: Particles
    passed: Array
    least_passed: Array


class Progress(NamedTuple):
    """`number` counts the levels that are behind."""

    task: Task
    number: Any
    thresholds: Any
    crossing: _Crossing
    steps: Any
    truncated: Any
    fault: Fault


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FixedEffort:
    """The particles are the entrances of a stage, and a step sends one batch of paths from them."""

    sampler: Sampler
    importance: Importance
    max_steps: Count
    lanes: int = field(metadata={"static": True})
    one: Scalar = 1.0
    has_long_paths, stays_full = False, True

    def init(self, stream: Stream, size: int, task: Task) -> Population:
        entrances, zero = Particles(start_lanes(self.sampler, size), jnp.full(size, -jnp.inf, float)), jnp.int64(0)
        crossing = _next_crossing(entrances, task.is_pilot, task.levels.importance[0])
        thresholds, fault = jnp.full(THRESHOLDS, -jnp.inf, float), Fault(member(entrances.state, 0))
        progress = Progress(task, zero, thresholds, crossing, zero, zero, fault)
        return Population(_transposed(entrances), jnp.full(size, -math.log(size), float), progress)

    def move(self, stream: Stream, population: Population) -> tuple[Population, Array]:
        entrances, log_weights, progress = _transposed(population.particles), *population[1:]
        (levels, is_pilot, most_steps), number, crossing = progress.task, progress.number, progress.crossing
        last_level = jnp.where(number > 0, levels.importance[number - 1], -jnp.inf)
        count = jnp.where(is_pilot, _TUNING.pilot_paths, jnp.minimum(levels.effort[number] - crossing.sent, PARTICLES))
        stage = Stage(self.sampler, self.importance, entrances, crossing.level, progress.thresholds, self.one)
        batch = _run_batch(stage, stream.bits(), jnp.int32(count), jnp.int32(self.max_steps + 1), self.lanes)
        crossing = _with_batch(crossing, batch, count, last_level, stream.uniform(1))
        progress = _tallied(progress, batch)

        has_enough = jnp.where(
            crossing.seeks_level, crossing.passed >= _TUNING.successes // 8, crossing.arrived >= _TUNING.successes
        )
        is_endless = 2 * jnp.sum(batch.status == RUNNING) > count
        gives_up = (crossing.batches >= _TUNING.most_batches) | (progress.steps > most_steps) | is_endless
        is_over = jnp.where(is_pilot, has_enough | gives_up, crossing.sent >= levels.effort[number])
        has_crossed = is_over & ~crossing.seeks_level
        is_stuck = is_over & (jnp.where(crossing.seeks_level, crossing.passed, crossing.arrived) == 0)

        progress = lax.switch(
            is_over.astype(jnp.int32) + has_crossed,
            [
                lambda: progress._replace(crossing=crossing),
                lambda: progress._replace(crossing=_next_crossing(entrances, False, _chosen_level(crossing, batch))),
                lambda: _crossed(progress, crossing, last_level),
            ],
        )
        entrances = jax.tree.map(partial(jnp.where, has_crossed), crossing.arrivals, entrances)
        log_weights += jnp.where(has_crossed, jnp.log(crossing.weight / crossing.sent), 0.0)
        has_hit = has_crossed & (crossing.level == jnp.inf)
        is_lost = (
            (progress.number >= _TUNING.most_levels)
            | (is_pilot & (progress.steps > most_steps))
            | progress.fault.was_invalid
        )
        going_on = jnp.where(has_hit | is_stuck | is_lost, -jnp.inf, log_weights)
        return Population(_transposed(entrances), going_on, progress), jnp.where(has_hit, log_weights, -jnp.inf)

    def log_potential(self, population: Population) -> Array:
        return jnp.zeros_like(population.log_weights)


def _transposed(particles: Particles) -> Particles:
    """The path engine has its paths on the first axis, and a population on the last."""
    return jax.tree.map(jnp.transpose, particles)


def _next_crossing(arrivals: Particles, seeks_level: Array | bool, level: Array) -> _Crossing:
    zero, level = jnp.int64(0), jnp.where(seeks_level, jnp.inf, level)
    return _Crossing(
        jnp.bool_(seeks_level), level, zero, zero, zero, zero, jnp.float64(0), arrivals, zero, jnp.float64(jnp.inf)
    )


def _with_batch(crossing: _Crossing, batch: _Batch, count: Array, last_level: Array, uniform: Array) -> _Crossing:
    has_arrived, has_passed = batch.status == HIT, batch.ended.best > last_level
    new = jnp.where(has_arrived, batch.fallen * math.log(2), -jnp.inf)
    log_weights = jnp.concatenate([jnp.full(ENTRANCES, jnp.log(crossing.weight / ENTRANCES)), new])
    picked, _ = resample(log_weights, jnp.zeros_like(log_weights), ENTRANCES, uniform)
    return crossing._replace(
        batches=crossing.batches + 1,
        sent=crossing.sent + count,
        steps=crossing.steps + batch.steps.sum(),
        arrived=crossing.arrived + has_arrived.sum(),
        weight=crossing.weight + jnp.sum(jnp.where(has_arrived, 1 << batch.fallen, 0)),
        arrivals=jax.tree.map(lambda old, new: jnp.concatenate([old, new])[picked], crossing.arrivals, batch.ended),
        passed=crossing.passed + has_passed.sum(),
        least_passed=jnp.minimum(crossing.least_passed, jnp.where(has_passed, batch.ended.best, jnp.inf).min()),
    )


def _tallied(progress: Progress, batch: _Batch) -> Progress:
    return progress._replace(
        steps=progress.steps + batch.steps.sum(),
        truncated=progress.truncated + jnp.sum(batch.status == RUNNING),
        fault=progress.fault.after(batch.status == INVALID, _transposed(batch.ended).state),
    )


def _chosen_level(crossing: _Crossing, batch: _Batch) -> Array:
    """The quantile of where paths get to, or the next value up if most get nowhere."""
    quantile = jnp.sort(batch.ended.best[: _TUNING.pilot_paths])[int((1 - _TUNING.surviving) * _TUNING.pilot_paths)]
    return jnp.maximum(quantile, crossing.least_passed)


def _crossed(progress: Progress, crossing: _Crossing, last_level: Array) -> Progress:
    """Below a level, a path should survive with about the root of the chance of climbing to the next.

    The level that it starts from is no threshold, since it will often dip below that.
    """
    task, number = progress.task, progress.number
    seen = Levels(crossing.level, crossing.arrived / crossing.sent, crossing.steps / crossing.sent, jnp.int64(0))
    levels = jax.tree.map(
        lambda column, new: column.at[number].set(jnp.where(task.is_pilot, new, column[number])), task.levels, seen
    )
    halvings = jnp.clip(jnp.round(-jnp.log2(levels.chance[number]) / 2), 1, THRESHOLDS).astype(jnp.int32)
    thresholds = lax.dynamic_slice_in_dim(
        jnp.append(progress.thresholds, jnp.full(THRESHOLDS, last_level)), halvings, THRESHOLDS
    )
    following = _next_crossing(crossing.arrivals, task.is_pilot, levels.importance[number + 1])
    return progress._replace(
        task=task._replace(levels=levels), number=number + 1, thresholds=thresholds, crossing=following
    )


def with_efforts(levels: Levels) -> Levels:
    """Those of a small repetition. Cheap stages get more paths."""
    variance, cost = np.maximum(1 - levels.chance, 0.05) / levels.chance, levels.steps + _TUNING.overhead
    # The least cost for a relative variance of 1, if the stages were independent.
    unit = np.sqrt(variance / cost) * np.sum(np.sqrt(variance * cost))
    return levels._replace(effort=np.ceil(np.maximum(unit * _TUNING.precision, _TUNING.successes / 2 / levels.chance)))


class Splitter:
    """Runs up to `width` repetitions at a time. `step_work` is that of the sampler's step. Needs float64."""

    def __init__(self, sampler: Sampler, step_work: float, settings: Settings, clock: Clock) -> None:
        self._sampler, self._step_work, self._settings = sampler, step_work, settings
        per_device = int(np.clip(_TUNING.most_step_work / step_work, 1, _TUNING.per_device))
        self._runner = Runner(ENTRANCES, settings.local_devices, clock, per_device, is_large=True, block=1)
        self.width = self._runner.width

    def choose_levels(self, importance: Importance, key_data: np.ndarray, budget: Budget) -> Levels:
        """The last is infinite, a hit, unless the pilot got stuck."""
        task = Task(_padded(Levels(*np.zeros((4, 0)))), np.True_, np.float64(budget.work / self._step_work))
        (state,) = self._run(importance, key_data[None], task, budget.deadline)
        progress = state.population.shared
        levels = jax.tree.map(lambda column: column[: progress.number], progress.task.levels)
        return member(levels, levels.chance > 0)

    def repeat(self, importance: Importance, levels: Levels, deadline: float, keys: np.ndarray) -> list[Repetition]:
        task = self.source(importance, levels).task(keys)
        return [self._repetition_of(state) for state in self._run(importance, keys, task, deadline)]

    def source(self, importance: Importance, levels: Levels) -> Populations:
        task = Task(_padded(levels), np.False_, np.float64(np.inf))
        return Populations(self._model(importance), ENTRANCES, lambda key_data: task, self._step_work)

    def _model(self, importance: Importance) -> FixedEffort:
        lanes = _TUNING.cpu_lanes if is_cpu(self._settings.local_devices[0]) else PARTICLES
        return FixedEffort(self._sampler, importance, np.int32(self._settings.max_steps), lanes)

    def _run(self, importance: Importance, keys: np.ndarray, task: Task, deadline: float) -> list[State]:
        states = self._runner.run(self._model(importance), keys, [task] * len(keys), deadline)
        for progress in (state.population.shared for state in states):
            if progress.fault.was_invalid:
                raise InvalidPathError(progress.fault.state)
        return states

    def _repetition_of(self, state: State) -> Repetition:
        progress, log_estimate = state.population.shared, float(state.log_estimate)
        if isinstance(self._sampler, Weighed) and log_estimate > ZERO:
            _, log_weights = progress.crossing.arrivals.state
            log_estimate += float(log_sum(log_weights)) - math.log(ENTRANCES)
        work = int(progress.steps) * self._step_work + int(state.steps) * _TUNING.batch_work
        return Repetition(log_estimate, int(progress.steps), int(progress.truncated + state.is_alive), work)


def _padded(levels: Levels) -> Levels:
    importance, chance, steps, effort = (
        np.pad(column, (0, _TUNING.most_levels + 1 - len(column))) for column in levels
    )
    return Levels(importance, chance, steps, effort.astype(np.int64))
