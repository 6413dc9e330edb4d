"""Subset simulation (Au and Beck, 2001) along one branch, as a particle model.

Particles are standard normal scores. At each stage Metropolis moves spread them out, and those beyond a level of the
distance are dropped, until the distance is 0. Scores may start with an inflated deviation, to cross a plateau or meet
a far region. Tempering (Del Moral, Doucet and Jasra, 2006) then brings the model's own law, and any payoff, in.

A pilot chooses its stages as it goes. A population that is given a pilot's schedule is unbiased.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp

from jaxrare.families.static.coverage.branches import Branch
from jaxrare.families.static.coverage.function import Evaluation
from jaxrare.hardware.backends import stored
from jaxrare.hardware.clock import Clock
from jaxrare.hardware.devices import Device, is_cpu
from jaxrare.numerics.arrays import quick_sine
from jaxrare.numerics.streams import Stream, hashed, normals, splitmix, uniforms
from jaxrare.smc.particles import Population, State
from jaxrare.smc.runner import Runner

MOST_MOVES = 12
MOST_STAGES = 1024
# The distance where the function has no value.
_FAR = 1e6
RUNNING, ARRIVED, NEGLIGIBLE, STALLED = range(4)
# In place of a branch's number: the inputs at which the function is not valid.
INVALID = -2


@dataclass(frozen=True)
class _Tuning:
    # The share of the particles that pass a level, and the deviation of the log weights in a step of tempering.
    surviving: float = 0.25
    spread: float = 0.7
    # Strides are adapted until this share of the moves is accepted. A move of only some scores has the long one.
    accepted: float = 0.35
    long_stride: float = 0.8
    # A pilot has stalled if no particle comes nearer in so many stages, or only this share of them.
    patience: int = 3
    lucky_few: float = 0.02
    # The populations of one call, at least: on a CPU, and side by side on a GPU.
    in_turn: int = 4
    side_by_side: int = 64


_TUNING = _Tuning()


class Tracked(Protocol):
    """A function of so many normal scores, as a pytree. A static model's `Function` is one."""

    @property
    def size(self) -> int: ...

    @property
    def is_probability(self) -> bool: ...

    def tracked(self, branch: Branch, scores: Array) -> tuple[Evaluation, object]: ...


class Stage(NamedTuple):
    """Distances are at most the `level`, and tempering has come this `far`, from 0 to 1. A pilot's next moves have two
    `strides`: that of a move of every score, and the share of the scores that the other move changes.
    """

    level: Any
    far: Any
    strides: Any


class Task(NamedTuple):
    """The branch's shortfall has the scale `unit`. A `schedule` has a row for each stage, or NaN: the stride of each
    move, and then the next level and how far the tempering goes.
    """

    branch: Branch
    unit: Any
    inflation: Any
    schedule: Any


class Particles(NamedTuple):
    scores: Array
    distance: Array
    log_payoff: Array


class Progress(NamedTuple):
    """`last` has the particles with which the population came to its `end`. `was_invalid` says whether any move met
    a point at which the function is not valid.
    """

    task: Task
    stage: Stage
    number: Any
    waited: Any
    end: Any
    last: Any
    was_invalid: Any


def pilot_task(branch: Branch, unit: float = 1.0, inflation: float = 1.0) -> Task:
    typed = Branch(np.int32(branch.number), np.int32(branch.another), np.float64(branch.threshold))
    return Task(typed, np.float64(unit), np.float64(inflation), np.full((MOST_STAGES, MOST_MOVES + 2), np.nan))


def distance_of(xp: Any, found: Evaluation, unit: Any, is_probability: bool) -> Any:
    """0 just where the branch is taken and the event happens, or something is paid."""
    shortfall = xp.maximum(found.shortfall, 0 if is_probability else 1e-100 * (found.shortfall == 0)) / unit
    shortfall = xp.where(is_probability | (found.shortfall >= 0), shortfall, 0.0)
    return xp.where(xp.isnan(found.violation), _FAR, found.violation) + xp.where(
        xp.isnan(found.shortfall), _FAR, shortfall
    )


def is_invalid(xp: Any, found: Evaluation, is_probability: bool) -> Any:
    if is_probability:
        return xp.isnan(found.shortfall)
    return ~((found.shortfall <= 0) & (found.shortfall > -np.inf))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Subset:
    """Each stage has so many `moves`. A pilot gives up at a probability under exp(`log_floor`)."""

    function: Tracked
    log_floor: Any
    moves: int = field(metadata={"static": True})
    has_long_paths, stays_full = False, True

    def init(self, stream: Stream, size: int, task: Task) -> Population:
        scores = task.inflation * normals(stream.bits(), (self.function.size, size))
        # Nothing is evaluated yet. The first moves keep the law, and all of them are accepted.
        particles = Particles(scores, jnp.full(size, jnp.inf), jnp.zeros(size))
        stage, zero = Stage(jnp.float64(jnp.inf), jnp.float64(0), jnp.full(2, 0.6)), jnp.int32(0)
        progress = Progress(task, stage, zero, zero, zero + RUNNING, scores, jnp.bool_(False))
        return Population(particles, jnp.full(size, -math.log(size)), progress)

    def move(self, stream: Stream, population: Population) -> tuple[Population, Array]:
        particles, log_weights, progress = population
        task, stage = progress.task, progress.stage
        planned = task.schedule[progress.number]
        particles, used, strides, was_invalid = self._spread_out(stream, particles, task, stage, planned[: self.moves])

        is_pilot, log_gain = jnp.isnan(planned[0]), self._log_gain(particles, task)
        chosen = _next_stage(stage, particles.distance, log_gain, task.inflation)
        row = jnp.where(is_pilot, jnp.hstack([used, jnp.zeros(MOST_MOVES - self.moves), *chosen]), planned)
        following = Stage(row[-2], row[-1], strides)
        tempered = jnp.where(following.far > stage.far, (following.far - stage.far) * log_gain, 0.0)
        passed = jnp.where(particles.distance <= following.level, log_weights + tempered, -jnp.inf)

        waited = jnp.where((following.level == stage.level) & (stage.level > 0), progress.waited + 1, 0)
        is_negligible = is_pilot & (following.level > 0) & (logsumexp(passed) < self.log_floor)
        has_stalled = (is_pilot & (waited >= _TUNING.patience)) | (progress.number == MOST_STAGES - 1)
        end = jnp.select([stage.far == 1, is_negligible, has_stalled], [ARRIVED, NEGLIGIBLE, STALLED], RUNNING)

        task = task._replace(schedule=task.schedule.at[progress.number].set(row))
        later = Progress(
            task,
            following,
            progress.number + 1,
            waited,
            end.astype(jnp.int32),
            particles.scores,
            progress.was_invalid | was_invalid,
        )
        progress = jax.tree.map(lambda new, old: jnp.where(progress.end == RUNNING, new, old), later, progress)
        gains = jnp.where(end == ARRIVED, log_weights, -jnp.inf)
        return Population(particles, jnp.where(end == RUNNING, passed, -jnp.inf), progress), gains

    def log_potential(self, population: Population) -> Array:
        return jnp.zeros_like(population.log_weights)

    def _log_gain(self, particles: Particles, task: Task) -> Array:
        """Of each particle, over the whole of the tempering."""
        squares = jnp.sum(particles.scores**2, axis=0)
        return (
            self.function.size * jnp.log(task.inflation) - (1 - task.inflation**-2) * squares / 2 + particles.log_payoff
        )

    def _evaluated(self, scores: Array, task: Task) -> tuple[Particles, Array]:
        """The particles at these scores, and which of them are not valid."""
        function = self.function
        found = jax.vmap(lambda each: function.tracked(task.branch, each)[0], 1)(scores)
        invalid = is_invalid(jnp, found, function.is_probability) & (found.violation == 0)
        distance = jnp.where(invalid, _FAR, distance_of(jnp, found, task.unit, function.is_probability))
        seeks_invalid = task.branch.number == INVALID
        distance = jnp.where(seeks_invalid, 1.0 * ~invalid, distance)
        has_payoff = (distance == 0) & ~seeks_invalid & (not function.is_probability)
        return Particles(scores, distance, jnp.where(has_payoff, jnp.log(-found.shortfall), 0.0)), invalid

    def _spread_out(
        self, stream: Stream, particles: Particles, task: Task, stage: Stage, planned: Array
    ) -> tuple[Particles, Array, Array, Array]:
        """Crank and Nicolson's moves, which keep a normal law: in turn of every score a little, and of some a lot.

        Also the stride of each move, the two strides that a pilot would go on with, and whether a point was not valid.
        """
        deviation, shape = lax.rsqrt((1 - stage.far) / task.inflation**2 + stage.far), particles.scores.shape

        def one_move(carry: tuple[Particles, Array], number: Array) -> tuple[tuple[Particles, Array], Any]:
            (particles, strides), kind = carry, number % 2
            bits, test = (splitmix(stream.bits(draw), number) for draw in range(2))
            noise, choice = _noise(bits, shape)
            stride = jnp.where(jnp.isnan(planned[number]), strides[kind], planned[number])
            length, share = jnp.where(kind == 0, stride, _TUNING.long_stride), jnp.where(kind == 0, 1, stride)
            stepped = jnp.sqrt(1 - length**2) * particles.scores + (length * deviation) * noise
            scores = stored(jnp.where(choice < share.astype(choice.dtype), stepped, particles.scores))

            proposed, invalid = self._evaluated(scores, task)
            is_accepted = proposed.distance <= stage.level
            if not self.function.is_probability:
                is_accepted &= uniforms(test, shape[1:]) < jnp.exp(
                    stage.far * (proposed.log_payoff - particles.log_payoff)
                )
            # XLA would evaluate the function again for each score that this selects.
            is_accepted = stored(is_accepted)
            moved = jax.tree.map(lambda new, old: jnp.where(is_accepted, new, old), proposed, particles)

            # In a thin region the share that is accepted is inversely proportional to the stride.
            factor = jnp.clip(is_accepted.mean(dtype=float) / _TUNING.accepted, 0.1, 1.5)
            least = jnp.where(kind == 0, 1e-15, 0.5 / shape[0])
            strides = jnp.where(jnp.arange(2) == kind, jnp.clip(stride * factor, least, 1), strides)
            return (moved, strides), (stride, invalid.any())

        (particles, strides), (used, invalid) = lax.scan(one_move, (particles, stage.strides), jnp.arange(self.moves))
        return particles, used, strides, invalid.any()


def _noise(bits: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Normal numbers by Box and Muller's method, and uniform ones. Making them is most of a move's time, so they
    are in single precision. That keeps the law to about 1e-6, far finer than any interval.
    """
    places = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    first, second = (hashed(splitmix(bits, jnp.uint32(draw)), places) for draw in range(2))

    def uniform(word: Array, width: int) -> Array:
        return ((word & (2**width - 1)).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-width

    radius = jnp.sqrt(-2 * jnp.log(uniform(first, 31)))
    return radius * quick_sine(math.pi * (uniform(second, 20) - 0.5)), uniform(second >> 20, 12)


def _next_stage(stage: Stage, distance: Array, log_gain: Array, inflation: Array) -> tuple[Array, Array]:
    """The level, and how far to temper. Where many particles tie at the level, the next is the greatest distance below
    it. A step that only a lucky few can take is left to an inflated population.
    """
    quantile, is_below = jnp.sort(distance)[int(_TUNING.surviving * len(distance))], distance < stage.level
    is_stuck = is_below.mean(dtype=float) <= jnp.where(inflation > 1, 0.0, _TUNING.lucky_few)
    level = jnp.where(is_stuck, stage.level, jnp.minimum(quantile, jnp.max(jnp.where(is_below, distance, 0.0))))
    # Payoffs count once every particle has one.
    step = jnp.where(stage.level > 0, 0.0, _TUNING.spread / (jnp.std(log_gain) + 1e-9))
    return level, jnp.minimum(stage.far + step, 1)


class SubsetRun(NamedTuple):
    """How a population of a `task`, whose schedule it has filled, came to its `end`. `scores` has a row for each of its
    last particles, which share the probability exp(`log_estimate`) if it has arrived.
    """

    task: Task
    end: int
    log_estimate: float
    scores: np.ndarray
    evaluations: int
    was_invalid: bool


class SubsetRunner:
    """Runs populations of `size` particles, with so many `moves` at each stage. Needs float64."""

    def __init__(self, size: int, moves: int, devices: Sequence[Device], clock: Clock, per_device: int = 1) -> None:
        per_device = max(per_device, _TUNING.in_turn if is_cpu(devices[0]) else _TUNING.side_by_side)
        self._moves, self.runner = moves, Runner(size, devices, clock, per_device, is_large=True, block=1)

    def run(
        self, function: Tracked, tasks: Sequence[Task], keys: np.ndarray, log_floor: float, deadline: float
    ) -> list[SubsetRun]:
        """One that the time cuts short is still running."""
        states = self.runner.run(Subset(function, np.float64(log_floor), self._moves), keys, tasks, deadline)
        return [self._ended(state) for state in states]

    def _ended(self, state: State) -> SubsetRun:
        task, _, _, _, end, last, was_invalid = state.population.shared
        evaluations = int(state.steps) * self._moves * self.runner.size
        # Copies, since a view would keep the whole batch.
        task, scores = jax.tree.map(np.copy, (task, last))
        return SubsetRun(task, int(end), float(state.log_estimate), scores.T, evaluations, bool(was_invalid))
