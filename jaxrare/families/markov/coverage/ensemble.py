"""A weighted ensemble (Huber and Kim, 1996) as a particle model: an unbiased estimate that needs no luck.

Each particle takes one of its likely transitions, and some also send a copy through an unlikely one. The potential
then keeps the copies that have reached a rare level of any margin, even if they are no nearer to the target.
On the way the population records how near it came to each condition, and which margins its gains are due to.
"""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrare.families.markov.coverage.potential import (
    MOMENTS,
    TINY,
    Focus,
    Rarest,
    Tables,
    Weighing,
    empty_tables,
    potential_of,
)
from jaxrare.families.markov.coverage.space import FORCED_EVERY, Dynamics, Position, Question, Step
from jaxrare.numerics.arrays import quick_log
from jaxrare.numerics.streams import Stream, streams
from jaxrare.smc.particles import Fault, Population

# Weights are added up in this unit, which tells those down to about 1e-550 apart.
LOG_UNIT = 600.0
ORDERS = 8


@dataclass(frozen=True)
class _Tuning:
    # A cell that holds less than this share of the answer gets fewer particles in proportion.
    negligible: float = 0.02
    # A sum has no bound on what a path may earn. One is allowed for that earns this many times the most of any step.
    most_earned: float = 1e6
    # A population plays Russian roulette once its weight would fill less than this share of a cell.
    drained: float = 0.03
    # The time left is cut into this many periods for the distance's cells.
    periods: int = 8


_TUNING = _Tuning()


class Particles(NamedTuple):
    """`rarest` is over a particle's whole path. Its `ancestor` is a place in an earlier population."""

    states: Array
    time_left: Array
    rarest: Rarest
    ancestor: Array
    log_potential: Array


class Approach(NamedTuple):
    """For each side of a condition: the least `gap` to it, and the `count` and the `weight` of the visits there."""

    gap: Any
    count: Any
    weight: Any


class Record(NamedTuple):
    """What was gained, by its `ancestors` and by its `causes`. Those have a row for each margin, whose column k is
    for the paths whose rarest level is that margin's and has about 10^-k visits.

    """

    causes: Any
    ancestors: Any
    largest_gain: Any
    approach: Approach
    fault: Fault
    is_first: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ensemble:
    """Earlier repetitions may have shown that a weight under the `floor` cannot matter. One that `explores` records
    its approach, and goes on while any cell is full. Another ends once its value has drained.
    """

    dynamics: Dynamics
    question: Question
    focus: Focus
    floor: Any
    explores: Any
    has_long_paths = stays_full = True

    def init(self, stream: Stream, size: int, task: tuple[Array, Array]) -> Population:
        states, log_weights = task
        position = jax.eval_shape(lambda: self.dynamics.position(jnp, states))
        numbers, places, sides = jnp.zeros(size), jnp.arange(size, dtype=jnp.int32), jnp.zeros(len(position.gaps))
        particles = Particles(states, numbers + self._horizon, Rarest(numbers + 1, 0 * places), places, numbers)
        approach = Approach(sides.astype(jnp.float32) + jnp.inf, sides, sides)
        causes = jnp.zeros((len(position.levels), ORDERS))
        record = Record(causes, numbers, jnp.float64(0), approach, Fault(states[:, 0]), jnp.bool_(True))
        return Population(particles, log_weights, (empty_tables(position), record, stream.bits()))

    def move(self, stream: Stream, population: Population) -> tuple[Population, Array]:
        tables, record, salt = population.shared
        particles, log_weights, forced = _with_copies(population, stream.uniform(1))
        own = streams(stream.bits(), len(forced))
        step = self.dynamics.step(particles.states, own, forced, record.is_first)
        earned, in_time, time_left = self._stay(step, particles.time_left, own.uniform(1))

        # A stay earns once, whichever transition ends it.
        gains = jnp.where(forced, 0.0, earned) + jnp.where(step.chance > 0, in_time * step.chance * step.gain, 0.0)
        is_alive = log_weights > -jnp.inf
        log_gains = jnp.where(is_alive & (gains > 0), log_weights + quick_log(gains), -jnp.inf)
        is_invalid = is_alive & step.invalid & (step.chance != 0)
        record = _recorded(record, particles, log_gains, jnp.where(is_alive, step.gain + earned, 0.0), is_invalid)
        log_weights += quick_log(in_time * step.chance)

        def nearer() -> Approach:
            return _nearer(
                record.approach, self.dynamics.position(jnp, step.after).gaps, jnp.exp(log_weights + LOG_UNIT)
            )

        record = record._replace(approach=lax.cond(self.explores, nearer, lambda: record.approach))
        goes_on = step.goes_on & ~record.fault.was_invalid & (record.largest_gain < jnp.inf)
        log_weights = jnp.where(goes_on & is_alive, log_weights, -jnp.inf)
        particles = particles._replace(states=step.after, time_left=time_left)
        return self._weighed(particles, log_weights, tables, record, salt, stream.uniform(2)), log_gains

    def log_potential(self, population: Population) -> Array:
        return population.particles.log_potential

    @property
    def _horizon(self) -> Any:
        return 1.0 if self.question.horizon is None else self.question.horizon

    def negligible_share(self, xp: ModuleType, record: Record) -> Any:
        """Of the answer: a weight under this cannot matter. For a sum it is 0 until something has been earned."""
        if self.question.is_probability:
            return _TUNING.negligible
        return _TUNING.negligible / xp.where(
            record.largest_gain > 0, _TUNING.most_earned * record.largest_gain, math.inf
        )

    def features(self, xp: ModuleType, position: Position, time_left: Any) -> Any:
        """What the value is a function of, a row for each."""
        moment = (time_left / (self._horizon + 1e-300) * MOMENTS).astype("int32")
        return xp.concatenate([moment[None], position.distances, position.levels, position.others])

    def _stay(self, step: Step, time_left: Array, uniform: Array) -> tuple[Array, Array, Array]:
        """What the stay is expected to earn, the chance that it ends in time, and the time left given that it does."""
        question, nothing = self.question, jnp.zeros_like(time_left)
        if question.schedule is not None and step.readings is not None:
            terms = question.schedule.terms(jnp, time_left, step.readings)
            if question.is_discrete:
                stay = jnp.where(step.rate > 0, 1.0, jnp.inf)
                return terms.earned(jnp, stay), 1.0 * ~terms.ends(stay), jnp.maximum(time_left - 1, 0)
            earned, in_time = terms.mean_earned(jnp, step.rate)
        elif question.horizon is not None:
            exposure = step.rate * time_left
            earned, in_time = jnp.exp(-exposure) if question.weak else nothing, -jnp.expm1(-exposure)
        else:
            return nothing, nothing + 1, time_left
        # The logarithm of 1 − share would lose a small one.
        share = uniform * in_time
        delay = jnp.where(share < 1e-8, share, -quick_log(1 - share)) / jnp.maximum(step.rate, 1e-300)
        return earned, in_time, jnp.maximum(time_left - delay, 0)

    def _weighed(
        self, particles: Particles, log_weights: Array, tables: Tables, record: Record, salt: Array, uniform: Array
    ) -> Population:
        """With the particles' potentials."""
        is_lasting, weights = self.question.is_about_lasting, jnp.exp(log_weights + LOG_UNIT)
        position = self.dynamics.position(jnp, particles.states)
        features = self.features(jnp, position, particles.time_left)
        period = features[0] if is_lasting else features[0] // (MOMENTS // _TUNING.periods)
        floor = jnp.maximum(self.floor, self.negligible_share(jnp, record) * record.causes.sum()) + TINY
        weighing = Weighing(weights, floor, salt, remembers=not is_lasting)
        tables, wanted = potential_of(tables, position, period, features, self.focus, weighing)

        is_rarer = wanted.rarest.visits < particles.rarest.visits
        rarest = jax.tree.map(lambda new, old: jnp.where(is_rarer, new, old), wanted.rarest, particles.rarest)
        particles = particles._replace(rarest=rarest, log_potential=quick_log(wanted.potential))

        # Resampling keeps the population full, so it would never end while any path goes on.
        fullness = jnp.where(self.explores, wanted.fullness, wanted.importance_left)
        survival = jnp.clip(fullness / _TUNING.drained, 1e-3, 1)
        log_weights = jnp.where(uniform < survival, log_weights - jnp.log(survival), -jnp.inf)
        return Population(particles, log_weights, (tables, record, salt))


def _with_copies(population: Population, uniform: Array) -> tuple[Particles, Array, Array]:
    """The particles and an evenly spread choice of them once more, their weights, and which are those copies."""
    size = len(population.log_weights)
    copied = jnp.arange(0, size, FORCED_EVERY) + (uniform * FORCED_EVERY).astype(jnp.int32)
    places = jnp.concatenate([jnp.arange(size), copied]).astype(jnp.int32)
    particles, log_weights = jax.tree.map(
        lambda leaf: leaf.at[..., places].get(mode="promise_in_bounds"), population[:2]
    )
    forced = jnp.arange(len(places)) >= size
    return particles, log_weights + forced * math.log(FORCED_EVERY), forced


def _recorded(record: Record, particles: Particles, log_gains: Array, gains: Array, is_invalid: Array) -> Record:
    order = jnp.clip(-quick_log(particles.rarest.visits) / math.log(10), 0, ORDERS - 1).astype(jnp.int32)
    gained = jnp.exp(log_gains + LOG_UNIT)
    causes = record.causes.ravel().at[particles.rarest.margin * ORDERS + order].add(gained)
    return record._replace(
        causes=causes.reshape(record.causes.shape),
        ancestors=record.ancestors.at[particles.ancestor].add(gained),
        largest_gain=jnp.maximum(record.largest_gain, gains.max()),
        fault=record.fault.after(is_invalid, particles.states),
        is_first=jnp.bool_(False),
    )


def _nearer(before: Approach, gaps: Array, weights: Array) -> Approach:
    gaps = jnp.where((weights > 0) & (gaps >= 0), gaps, jnp.inf)
    gap = jnp.minimum(before.gap, gaps.min(axis=1))
    is_nearest, still_counts = (gaps == gap[:, None]) & (weights > 0), gap == before.gap
    count, weight = is_nearest.sum(axis=1, dtype=jnp.int32), jnp.where(is_nearest, weights, 0.0).sum(axis=1)
    return Approach(gap, still_counts * before.count + count, still_counts * before.weight + weight)
