"""Visiting every level of every disjunct of the target, as a particle model.

Paths are split and ended so that each band of levels holds about as many. Progress that is too rare for that is pushed.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.families.markov.projection.guide import (
    CPU_LANES,
    Guide,
    PathInfo,
    Paths,
    advance,
    blank_info,
    fault_after,
    in_window,
    raise_fault,
    started,
    step_work,
)
from jaxrare.families.markov.projection.starts import FirstPaths
from jaxrare.hardware.clock import Clock
from jaxrare.hardware.devices import Device, is_cpu
from jaxrare.numerics.arrays import quick_log
from jaxrare.numerics.logs import ZERO, log_group_sum
from jaxrare.numerics.streams import Stream
from jaxrare.paths.status import HIT, RUNNING
from jaxrare.runtime.budget import Budget
from jaxrare.smc.particles import Fault, Population, State, log_totals
from jaxrare.smc.runner import Runner


@dataclass(frozen=True)
class _Tuning:
    # The levels of a disjunct are pooled into about so many bands.
    bands: int = 64
    # No band gets more than this share of the paths, so that they die out when their weight has drained away.
    fullest_band: float = 1 / 2
    # In steps. A disjunct that has had no hit gets more `patience`.
    first_look: int = 128
    patience: int = 1500
    longest_segment: int = 8
    most_steps: int = 20_000
    # The most values of variables that the host keeps, and that one call gives it, in at most so many segments.
    tape: int = 2 * 10**7
    numbers_in_a_call: int = 2**23
    segments_in_a_call: int = 144


_TUNING = _Tuning()


class Visits(NamedTuple):
    """States, with the logs of their expected numbers of visits under the model, and of v when they were met."""

    state: np.ndarray
    disjunct: np.ndarray
    level: Any
    log_visits: Any
    log_value: np.ndarray

    def take(self, index: np.ndarray) -> "Visits":
        return Visits(*(each.take(index, axis=-1) for each in self))


def thinned(visits: Sequence[Visits], count: int, random: np.random.Generator) -> Visits:
    """At most about `count` of them all, shared equally by the levels. A state is kept by its visits times v."""
    joined = Visits(*(np.concatenate(parts, -1) for parts in zip(*visits, strict=True)))
    cells, cell = np.unique(joined.disjunct.astype(np.int64) << 16 | joined.level, return_inverse=True)
    order, importance = np.argsort(cell, kind="stable"), joined.log_visits + joined.log_value
    shares = np.exp(importance - log_group_sum(importance, cell, len(cells))[cell])
    chances = np.minimum(shares * max(count / max(len(cells), 1), 4), 1)
    through = np.floor(np.cumsum(chances[order]) + random.random())
    kept = order[np.diff(through, prepend=0) > 0]
    return joined.take(kept)._replace(log_visits=joined.log_visits[kept] - np.log(chances[kept]))


class _Particles(NamedTuple):
    paths: Paths
    info: PathInfo
    log_potential: Array


class _Reached(NamedTuple):
    """For each disjunct: the lowest level so far, and the log of the weight that has hit."""

    lowest: Array
    log_hits: Array


class _Progress(NamedTuple):
    """`peak` is the most weight times v that each band has held. What was reached `before` is compared at the
    `next_look`.
    """

    size: Array
    steps: Array
    has_begun: Array
    taken: Array
    peak: Array
    reached: _Reached
    before: _Reached
    next_look: Array
    fault: Fault

    @property
    def longest_segment(self) -> Array:
        return jnp.minimum(1 + self.steps // 16, _TUNING.longest_segment)

    @property
    def has_levelled_off(self) -> Array:
        """No disjunct has lately reached a new level, and no disjunct's rate of hits still soars."""
        (lowest, log_hits), before = self.reached, self.before
        # Half as many steps again, so a steady rate makes a factor of 1.5, and one that began late somewhat more.
        is_steady = jnp.all(lowest == before.lowest) & jnp.all(log_hits <= before.log_hits + math.log(4))
        return is_steady & ((self.steps > _TUNING.patience) | jnp.all(log_hits > -jnp.inf))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Exploration:
    """A task has the first states, their disjuncts and the logs of their weights. A step is a segment of the paths."""

    guide: Guide
    lanes: int = field(metadata={"static": True})
    has_long_paths = stays_full = False

    def init(self, stream: Stream, size: int, task: tuple[Array, Array, Array]) -> Population:
        paths, disjuncts, zero = started(self.guide, *task), self.guide.ahead.disjuncts, jnp.int64(0)
        particles = _Particles(paths, blank_info(size), jnp.zeros(size))
        reached = _Reached(jnp.full(disjuncts, 2**30, jnp.int32), jnp.full(disjuncts, -jnp.inf, float))
        progress = _Progress(
            size=jnp.sum(paths.log_weight > -jnp.inf),
            steps=zero,
            has_begun=jnp.bool_(False),
            taken=zero,
            peak=jnp.full(disjuncts * self.guide.levels, -jnp.inf, float),
            reached=reached,
            before=reached,
            next_look=zero + _TUNING.first_look,
            fault=Fault(self.guide.ahead.rules.start),
        )
        return Population(particles, paths.log_weight, progress)

    def move(self, stream: Stream, population: Population) -> tuple[Population, Array]:
        guide, progress = self.guide, population.shared
        # Of random length, so that a periodic chain is seen in all of its phases. The first only looks at the starts.
        segment = progress.has_begun * (1 + (stream.uniform(1) * progress.longest_segment).astype(jnp.int64))
        paths = population.particles.paths._replace(log_weight=population.log_weights)
        paths, info, taken = advance(guide, paths, stream.bits(), segment, self.lanes)
        log_gains = jnp.where((paths.status == HIT) & (info.credit > 0), paths.log_weight, -jnp.inf)
        log_weights = jnp.where(paths.status == RUNNING, paths.log_weight, -jnp.inf)

        width = jnp.ceil(guide.ahead.first_gaps / _TUNING.bands).astype(jnp.int32)
        band, importance = (
            paths.disjunct * guide.levels + info.level // width[paths.disjunct],
            log_weights + info.log_value,
        )
        peak = jnp.maximum(progress.peak, log_totals(importance, band, len(progress.peak)))
        copies = jnp.where(importance > -jnp.inf, jnp.exp(importance - peak[band]), 0.0)
        copies *= progress.size * jnp.minimum(1 / jnp.maximum(copies.sum(), 1e-9), _TUNING.fullest_band)

        reached = _Reached(
            progress.reached.lowest.at[paths.disjunct].min(jnp.where(log_weights > -jnp.inf, info.level, 2**30)),
            jnp.logaddexp(progress.reached.log_hits, log_totals(log_gains, paths.disjunct, guide.ahead.disjuncts)),
        )
        progress = progress._replace(
            steps=progress.steps + segment,
            has_begun=jnp.bool_(True),
            taken=progress.taken + taken,
            peak=peak,
            reached=reached,
            fault=fault_after(progress.fault, paths),
        )
        looks = progress.steps >= progress.next_look
        is_over = (
            (looks & progress.has_levelled_off) | (progress.steps >= _TUNING.most_steps) | progress.fault.was_invalid
        )
        progress = progress._replace(
            before=jax.tree.map(partial(jnp.where, looks), reached, progress.before),
            next_look=jnp.where(looks, progress.steps * 3 // 2, progress.next_look),
        )
        particles = _Particles(paths, info, quick_log(in_window(copies)) - log_weights)
        return Population(particles, jnp.where(is_over, -jnp.inf, log_weights), progress), log_gains

    def log_potential(self, population: Population) -> Array:
        return population.particles.log_potential


def _visits_at(before: State, after: State) -> tuple[State, Visits]:
    """They stand for each step of the segment that follows."""
    (paths, info, _), log_weights, progress = after.population
    log_visits = log_weights + jnp.log((progress.longest_segment + 1) / 2)
    return after, Visits(paths.state, paths.disjunct, jnp.maximum(info.level, 1), log_visits, info.log_value)


class Explorer:
    """Explores with up to `capacity` paths on one device, under guides of one shape."""

    def __init__(self, capacity: int, device: Device, clock: Clock) -> None:
        self.capacity, self._lanes = capacity, CPU_LANES if is_cpu(device) else capacity
        self._runner = Runner(capacity, [device], clock, is_large=True, block=1, observer=_visits_at)

    def explore(
        self, guide: Guide, first: FirstPaths, count: int, random: np.random.Generator, budget: Budget
    ) -> tuple[Visits, np.ndarray]:
        """About `count` visits; and for each disjunct, the log of the weight that hit."""
        model = Exploration(replace(guide, timed=False, explores=True, afterward=None, schedule=None), self._lanes)
        empty = self.capacity - len(first.disjunct)
        states, disjunct = (np.pad(each, [(0, 0)] * (each.ndim - 1) + [(0, empty)], "edge") for each in first[:2])
        task = states.astype(np.int32), disjunct.astype(np.int32), np.append(first.log_weights, [ZERO] * empty)
        population = self._runner.start(model, random.integers(2**32, size=(1, 2), dtype=np.uint32), [task])

        segments = int(np.clip(_TUNING.numbers_in_a_call // states.size, 1, _TUNING.segments_in_a_call))
        tape, work = list[Visits](), budget.work
        for done in itertools.count(0, segments):
            population, seen = self._runner.advance(model, population, range(done + 1, done + 1 + segments))
            (state,), (visits,) = self._runner.each_of(population, 1), self._runner.each_of(seen, 1)
            progress = state.population.shared
            raise_fault(progress.fault, guide.ahead)
            is_visit = visits.log_visits > ZERO
            tape.append(Visits(np.moveaxis(visits.state, 1, 0)[:, is_visit], *(x[is_visit] for x in visits[1:])))
            if sum(each.state.size for each in tape) > _TUNING.tape:
                tape = [thinned(tape, _TUNING.tape // len(states) // 4, random)]
            budget.work = work - int(progress.taken) * step_work(guide)
            if not state.is_alive or budget.is_spent:
                break
        return thinned(tape, count, random), progress.reached.log_hits
