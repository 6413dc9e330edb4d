"""Following a guide with weight windows (Booth and Hendricks, 1984), as a particle model.

The estimate is unbiased, however poor the guide is. Paths follow p·v. If v were exact, a path's weight times v would
never change. Where it has drifted out of a window around the mean, the path is split, or ended at random. So this is
importance sampling where v is good, and splitting where it is not. Each disjunct has its own paths and its own window.

v cannot know what a step is worth that learning never saw. So a defensive mixture sends a few paths there, and the
weight that this costs them is no reason to end them.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.families.markov.projection.guide import (
    CPU_LANES,
    FOLLOW,
    WINDOW,
    AfterHit,
    Guide,
    Paths,
    advance,
    fault_after,
    in_window,
    raise_fault,
    started,
    step_work,
)
from jaxrare.families.markov.projection.starts import Drawn, LongRunLaw
from jaxrare.hardware.clock import Clock
from jaxrare.hardware.devices import is_cpu
from jaxrare.methods.repetitions import Repetition
from jaxrare.methods.sources import Populations
from jaxrare.numerics.arrays import quick_log
from jaxrare.numerics.logs import ZERO
from jaxrare.numerics.streams import Stream, streams
from jaxrare.paths.runner import Settings
from jaxrare.paths.status import HIT, RUNNING
from jaxrare.runtime.budget import Budget
from jaxrare.smc.particles import Fault, Population, State, log_totals
from jaxrare.smc.runner import Runner


@dataclass(frozen=True)
class _Tuning:
    # A path that outgrows the middle of the window by this factor waits to be split. Segments suit the bulk, and within
    # one a rare path could gain so much that a sample seldom holds it.
    ceiling: float = 4.0
    # Paths get fewer as their weight turns into hits. Hits count for less here, in case v is too low for the rest.
    trust_in_v: float = 0.25
    # Segments are lengthened until the log of weight times v has about this variance over one.
    drift: float = 0.25
    longest_segment: int = 128
    # However little hope a path has left after its hit, it survives with this chance.
    least_survival: float = 1e-4
    # The work of a segment for each place of the population, in rough nanoseconds.
    segment_work: int = 80
    # A population has so many places for each path, and at least so many, so that one kernel serves the usual sizes.
    room: float = 1.5
    capacity: int = 6144
    # The populations of one call on a CPU, and the most values of variables that they hold. A GPU takes more.
    in_turn: int = 8
    most_numbers: int = 2**21
    gpu_factor: int = 8


_TUNING = _Tuning()


class Task(NamedTuple):
    """Each disjunct keeps up to about its share of paths. A population gives up at the `most_steps` of a path, or the
    `most_taken` by all. A pilot that `measures_payoffs` gives each hit a random time, to find out what hits go on to
    earn.
    """

    shares: Any
    most_steps: Any
    most_taken: Any
    measures_payoffs: Any


class _Roulette(NamedTuple):
    """For a path that has hit: the log of v at the hit, and its chance of having `survived` since. In a pilot it
    counts toward a `cell`, which stands for a disjunct and a row of the guide.
    """

    log_payoff: Array
    survived: Array
    cell: Array


class _Particles(NamedTuple):
    paths: Paths
    log_value: Array
    log_potential: Array
    roulette: _Roulette | None


class Progress(NamedTuple):
    """`gained` is the log of each disjunct's hits times v. The estimate is unbiased unless some paths were
    `unfinished`.

    For each cell of a pilot, there is the weight that was `followed`, and what it `earned`.
    """

    task: Task
    steps: Any
    segment: Any
    taken: Any
    gained: Any
    unfinished: Any
    followed: Any
    earned: Any
    fault: Fault


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Windows:
    """Paths start where the rules do, or by a long-run `law`. A step of the population is a segment of its paths."""

    guide: Guide
    law: LongRunLaw | None
    lanes: int = field(metadata={"static": True})
    has_long_paths = stays_full = False

    def init(self, stream: Stream, size: int, task: Task) -> Population:
        ahead, zeros, zero = self.guide.ahead, jnp.zeros(size), jnp.int64(0)
        drawn = Drawn(jnp.repeat(ahead.rules.start[:, None], size, axis=1), zeros, zero, Fault(ahead.rules.start))
        drawn = drawn if self.law is None else self.law.exits(ahead, stream, size)
        ends, places = jnp.cumsum(task.shares), jnp.arange(size)
        disjunct = jnp.sum(places >= ends[:-1, None], axis=0, dtype=jnp.int32)
        log_weights = jnp.where(places < ends[-1], drawn.log_weights - jnp.log(task.shares)[disjunct], -jnp.inf)

        paths = started(self.guide, drawn.states, disjunct, log_weights)
        roulette = None if self.guide.afterward is None else _Roulette(zeros, zeros + 1, 0 * disjunct)
        cells = jnp.zeros(ahead.disjuncts * len(self.guide.edges))
        progress = Progress(
            task,
            steps=zero,
            segment=zero + 1,
            taken=drawn.steps,
            gained=jnp.full(ahead.disjuncts, -jnp.inf, float),
            unfinished=zero,
            followed=cells,
            earned=cells,
            fault=drawn.fault,
        )
        return Population(_Particles(paths, jnp.float32(zeros), zeros, roulette), log_weights, progress)

    def move(self, stream: Stream, population: Population) -> tuple[Population, Array]:
        before, log_weights, progress = population
        task, roulette = progress.task, before.roulette
        segment = jnp.minimum(progress.segment, task.most_steps - progress.steps)
        paths = before.paths._replace(log_weight=log_weights)
        paths, info, taken = advance(self.guide, paths, stream.bits(), segment, self.lanes)
        fault = fault_after(progress.fault, paths)

        has_hit = (paths.status == HIT) & (info.credit > 0)
        paths = paths._replace(log_weight=paths.log_weight + quick_log(jnp.where(has_hit, info.credit, 1.0)))
        window = _window_of(paths, info.log_value, has_hit, progress)
        paths = paths._replace(ceiling=window.ceiling)
        changes = (paths.log_weight + info.log_value) - (log_weights + before.log_value)
        progress = progress._replace(
            steps=progress.steps + segment,
            segment=jnp.where(progress.steps > 0, _next_segment(segment, changes, window.is_steered), 1),
            taken=progress.taken + taken,
            gained=window.gained,
            fault=fault,
        )

        if paths.later is None:
            log_gains, copies = jnp.where(has_hit, paths.log_weight, -jnp.inf), window.copies
        else:
            log_gains = jnp.where(paths.later.earned > 0, paths.log_weight + quick_log(paths.later.earned), -jnp.inf)
            survival, roulette = _played(roulette, info.log_value, has_hit, self.guide.schedule is not None)
            copies = jnp.where(window.is_steered, window.copies, (paths.status == RUNNING) * survival)
            copies = jnp.where(has_hit, jnp.maximum(in_window(window.importance), 1), copies)
            paths = paths._replace(later=_going_on(paths.later, has_hit))
        if self.guide.afterward == FOLLOW:
            measuring = self._at_random_times(stream, paths, roulette, progress, has_hit, window.importance, log_gains)
            usual = paths, roulette, progress
            paths, roulette, progress = jax.tree.map(partial(jnp.where, task.measures_payoffs), measuring, usual)

        goes_on = (copies > 0) & (paths.log_weight > -jnp.inf)
        gives_up = (progress.steps >= task.most_steps) | (progress.taken >= task.most_taken) | fault.was_invalid
        particles = _Particles(paths, info.log_value, quick_log(copies) - paths.log_weight, roulette)
        progress = progress._replace(unfinished=goes_on.sum() * gives_up)
        return Population(particles, jnp.where(goes_on & ~gives_up, paths.log_weight, -jnp.inf), progress), log_gains

    def log_potential(self, population: Population) -> Array:
        return population.particles.log_potential

    def _at_random_times(
        self,
        stream: Stream,
        paths: Paths,
        roulette: _Roulette,
        progress: Progress,
        has_hit: Array,
        importance: Array,
        log_gains: Array,
    ) -> tuple[Paths, _Roulette, Progress]:
        """Each new hit goes on from a time in a random row, with its weight in units of its window's middle."""
        edges, own = jnp.append(self.guide.edges, self.guide.horizon), streams(stream.bits(1), len(has_hit))
        row = (own.uniform() * len(self.guide.edges)).astype(jnp.int32)
        left = edges[row] + own.uniform(1) * (edges[row + 1] - edges[row])
        paths = paths._replace(
            left=jnp.where(has_hit, jnp.floor(left) if self.guide.in_steps else left, paths.left),
            log_weight=jnp.where(has_hit, quick_log(importance), paths.log_weight),
        )
        cell = jnp.where(has_hit, paths.disjunct * len(self.guide.edges) + row, roulette.cell)
        followed = progress.followed.at[cell].add(jnp.where(has_hit, importance, 0.0))
        earned = progress.earned.at[cell].add(jnp.exp(log_gains))
        # v still takes every hit to pay 1.
        roulette = roulette._replace(cell=cell, log_payoff=jnp.zeros_like(importance))
        return paths, roulette, progress._replace(followed=followed, earned=earned)


class _Window(NamedTuple):
    """A path's `importance` is its weight times v, over that in the middle of its window. One that `is_steered` gets so
    many `copies`, and a `ceiling`. `gained` is as in `Progress`.
    """

    is_steered: Array
    importance: Array
    copies: Array
    ceiling: Array
    gained: Array


def _window_of(paths: Paths, log_value: Array, has_hit: Array, progress: Progress) -> _Window:
    is_steered = paths.status == RUNNING
    if paths.later is not None:
        is_steered &= ~paths.later.has_hit
    # At the target, v is the payoff of a hit at that time.
    log_importance, shares = paths.log_weight + log_value, progress.task.shares

    def log_total(counts: Array) -> Array:
        return log_totals(jnp.where(counts, log_importance, -jnp.inf), paths.disjunct, len(shares))

    gained = jnp.logaddexp(progress.gained, log_total(has_hit))
    held = jnp.logaddexp(log_total(is_steered), gained + math.log(_TUNING.trust_in_v))
    middle = (held - jnp.log(shares))[paths.disjunct]
    importance, spared = (
        jnp.exp(log_importance - middle),
        jnp.exp(jnp.minimum(log_importance + paths.log_boost - middle, 0)),
    )
    copies = jnp.where(is_steered, in_window(jnp.maximum(importance, spared)), 0.0)
    return _Window(
        is_steered, importance, copies, jnp.where(is_steered, middle + math.log(_TUNING.ceiling), jnp.inf), gained
    )


def _next_segment(segment: Array, changes: Array, is_steered: Array) -> Array:
    """From the `changes` in the logs of the paths' importance over this one."""
    changes = jnp.maximum(changes, -3)
    drift = jnp.where(is_steered.any(), jnp.var(jnp.where(is_steered, changes, 0.0), where=is_steered), 0.0)
    longer, shorter = jnp.minimum(2 * segment, _TUNING.longest_segment), jnp.maximum(segment // 2, 1)
    return jnp.select([drift < _TUNING.drift / 2, drift > 2 * _TUNING.drift], [longer, shorter], segment)


def _played(roulette: _Roulette, log_value: Array, has_hit: Array, has_payoffs: bool) -> tuple[Array, _Roulette]:
    """As v falls below the payoff of the hit, so does the hope of earning more, and ever more paths end at random."""
    log_payoff = jnp.where(has_hit & has_payoffs, log_value, roulette.log_payoff)
    # The root allows for a v that is far too low.
    hope = jnp.exp(jnp.minimum(log_value - log_payoff, 0) / 2)
    survived = jnp.where(
        has_hit, 1.0, jnp.minimum(jnp.maximum(hope * WINDOW, _TUNING.least_survival), roulette.survived)
    )
    return survived / roulette.survived, _Roulette(log_payoff, survived, roulette.cell)


def _going_on(later: AfterHit, has_hit: Array) -> AfterHit:
    """What was earned has been counted, and the new hits join those that earn."""
    return AfterHit(later.has_hit | has_hit, later.age, later.inside | has_hit, jnp.zeros_like(later.earned))


class WindowRunner:
    """Runs repetitions under guides of one shape. It compiles for the usual sizes while the caller goes on to learn."""

    def __init__(self, blank: Guide, law: LongRunLaw | None, size: int, settings: Settings, clock: Clock) -> None:
        self._blank, self._law, self._settings, self._clock = blank, law, settings, clock
        self._runners: dict[int, Runner] = {}
        runner = self.runner_for(size)
        runner.compile_ahead(self._model(blank, runner.size), self._task(np.ones(blank.ahead.disjuncts, int), 1, False))

    def runner_for(self, size: int) -> Runner:
        capacity = _TUNING.capacity * math.ceil(_TUNING.room * size / _TUNING.capacity)
        devices = self._settings.local_devices
        if capacity not in self._runners:
            fitting = max(_TUNING.most_numbers // (capacity * len(self._blank.ahead.rules.start)), 1)
            per_device = min(fitting, _TUNING.in_turn) * (1 if is_cpu(devices[0]) else _TUNING.gpu_factor)
            self._runners[capacity] = Runner(capacity, devices, self._clock, per_device, is_large=True, block=1)
        return self._runners[capacity]

    def run(
        self, guide: Guide, shares: np.ndarray, budget: Budget, keys: np.ndarray, measures_payoffs: bool = False
    ) -> list[State]:
        """A population for each key, which may use the whole `budget`."""
        runner, task = (
            self.runner_for(shares.sum()),
            self._task(shares, budget.work / step_work(guide), measures_payoffs),
        )
        states = runner.run(self._model(guide, runner.size), keys, [task] * len(keys), budget.deadline)
        for state in states:
            raise_fault(state.population.shared.fault, guide.ahead)
        return states

    def source(self, guide: Guide, shares: np.ndarray) -> Populations:
        """With no more room than its paths need, since whoever draws from it looks at every place."""
        size, task = CPU_LANES * math.ceil(_TUNING.room * shares.sum() / CPU_LANES), self._task(shares, math.inf, False)
        return Populations(self._model(guide, size), size, lambda key_data: task, step_work(guide))

    def _model(self, guide: Guide, size: int) -> Windows:
        return Windows(guide, self._law, CPU_LANES if is_cpu(self._settings.local_devices[0]) else size)

    def _task(self, shares: np.ndarray, most_taken: float, measures_payoffs: bool) -> Task:
        return Task(
            shares.astype(np.int64),
            np.int64(self._settings.max_steps),
            np.float64(most_taken),
            np.bool_(measures_payoffs),
        )


def repetition_of(state: State, guide: Guide) -> Repetition:
    _, log_weights, progress = state.population
    unfinished = int(progress.unfinished) + int(np.sum(log_weights > ZERO))
    work = int(progress.taken) * step_work(guide) + int(state.steps) * len(log_weights) * _TUNING.segment_work
    return Repetition(float(state.log_estimate), int(progress.taken), unfinished, work)
