"""Short simulations of a model's rules. They tell whether it is too large to list, its event is rare, and it drifts.

They all share one kernel, which moves a fixed number of walkers and shows them to the host now and then.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare.families.markov.analysis.arrays import ArrayRules, array_rules
from jaxrare.families.markov.analysis.distance import progress_distance
from jaxrare.families.markov.analysis.lanewise import draw_row, state_after
from jaxrare.families.markov.expressions.expression import constant
from jaxrare.families.markov.expressions.program import compile_program
from jaxrare.families.markov.models.chain import Reach
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.questions.events import CLOCK
from jaxrare.hardware.clock import Clock
from jaxrare.numerics.arrays import quick_log
from jaxrare.numerics.streams import Stream, stream_at
from jaxrare.paths.status import HIT, INVALID, MISS, RUNNING
from jaxrare.runtime.budget import TimeLimit
from jaxrare.runtime.peers import passed

WALKERS = 512


@dataclass(frozen=True)
class _Tuning:
    # The snapshots of one call. The steps between them grow by this factor, until a call has this much work.
    snapshots: int = 32
    growth: int = 4
    call_work: float = 2e8
    # The spread of the logs of a walker's random tilts.
    tilt_spread: float = 1.0
    # The work of a pilot whose paths may be long, and that of any other look.
    long_work: float = 8e8
    short_work: float = 3e8
    # The size of a model is judged by so many walkers and at most so many steps.
    sizing_walkers: int = 256
    sizing_steps: int = 256
    # Walkers that meet mostly share a few states in a row, so none that are shared may well mean this many.
    unseen_meetings: int = 4
    # A crude pilot stops at this many hits. Otherwise each walker takes up to so many more paths.
    enough_hits: int = 30
    more_paths: int = 32
    # A path has come near the target within this share of the distance at the start.
    near: float = 0.4
    # A variable drifts if its mean moves by this many deviations, in the second half of at most so many steps.
    drift: float = 0.35
    drift_steps: int = 1000


_TUNING = _Tuning()


class Snapshot(NamedTuple):
    """Every array has a last axis for the walkers, each of which has some `paths_left` to finish. One that has none
    stays in the state before its last step. `status` and `offered`, the number of transitions, are of that step.
    """

    states: Any
    time_left: Any
    paths_left: Any
    status: Any
    offered: Any
    hits: Any
    steps: Any


class _Task(NamedTuple):
    """If `is_tilted`, walkers choose among the enabled transitions by their `tilts`, and not by the model's weights.
    If it `stays_short`, a walker does not take a step that would end its path.
    """

    horizon: Any
    is_weak: Any
    is_discrete: Any
    tilts: Any
    is_tilted: Any
    stays_short: Any


def _step(rules: ArrayRules, task: _Task, before: Snapshot, stream: Stream) -> Snapshot:
    values = rules.values(jnp, before.states)
    weights = values.rows("weights", "float64")
    chosen, total = draw_row(jnp.where(task.is_tilted & (weights > 0), task.tilts, weights), stream)
    after, status = state_after(rules, values, chosen, total, total > 0)
    # A DTMC steps at the rate 1, which keeps its long-run law and breaks any period.
    stay = -quick_log(stream.uniform(1)) / jnp.where(task.is_discrete, 1.0, total)
    time_left = before.time_left - jnp.where(values.rows("moving", "bool")[0], stay, 0.0)
    status = jnp.where((time_left > 0) | (status == INVALID), status, jnp.where(task.is_weak, HIT, MISS))
    has_ended = (status != RUNNING) & ~task.stays_short
    restarts = has_ended & (before.paths_left > 1)
    moved = Snapshot(
        jnp.where(status == RUNNING, after, jnp.where(restarts, rules.start[:, None], before.states)),
        jnp.where(restarts, task.horizon, time_left),
        before.paths_left - has_ended,
        status.astype(jnp.int32),
        jnp.sum(weights > 0, axis=0, dtype=jnp.int32),
        before.hits + (status == HIT),
        before.steps + 1,
    )
    return jax.tree.map(partial(jnp.where, before.paths_left > 0), moved, before)


@jax.jit
def _snapshots(rules: ArrayRules, task: _Task, first: Snapshot, seeds: Array, stride: Array) -> Snapshot:
    def step(loop: tuple[Array, Snapshot]) -> tuple[Array, Snapshot]:
        done, walkers = loop
        return done + 1, _step(rules, task, walkers, stream_at(seeds, walkers.steps))

    def goes_on(loop: tuple[Array, Snapshot]) -> Array:
        return (loop[0] < stride) & jnp.any(loop[1].paths_left > 0)

    def advance(walkers: Snapshot, _: None) -> tuple[Snapshot, Snapshot]:
        walkers = lax.while_loop(goes_on, step, (jnp.int32(0), walkers))[1]
        return walkers, walkers

    return lax.scan(advance, first, length=_TUNING.snapshots)[1]


class Walkers:
    """`reach` holds expressions, and says where a path ends."""

    def __init__(self, rules: Rules, reach: Reach | None, random: np.random.Generator) -> None:
        self.rules, self.random, self.arrays = rules, random, array_rules(rules, reach)
        self.reach = reach or Reach(constant(False), constant(False))
        structure = self.arrays.structure
        self.variables = len(structure.names) - (CLOCK in structure.names)
        # Of one step of all walkers, in rough nanoseconds.
        self.step_work = WALKERS * (40 + structure.program.lines / 4 + 2 * structure.transitions)

    @property
    def start(self) -> np.ndarray:
        return np.repeat(self.arrays.start[:, None], WALKERS, axis=1)

    def paths(self, each: int = 1, every_step: bool = False) -> Iterator[Snapshot]:
        """Until each walker has finished so many paths of the model. One that breaks a rule just ends."""
        return self._follow(self.start, each, self._task(self.reach.time or math.inf), every_step)

    def spreading(self) -> Iterator[Snapshot]:
        """At every step, without end. Random tilts make walkers take rare steps and spread far apart."""
        task = self._task(math.inf)
        tilts = np.exp(_TUNING.tilt_spread * self.random.standard_normal(task.tilts.shape))
        return self._follow(self.start, 1, task._replace(tilts=tilts, is_tilted=np.True_, stays_short=np.True_), True)

    def lasting(self, states: np.ndarray, time: float) -> Iterator[Snapshot]:
        """From these states, until this time has passed."""
        return self._follow(states, 1, self._task(time), every_step=False)

    def _task(self, horizon: float) -> _Task:
        tilts = np.zeros((self.arrays.structure.transitions, WALKERS))
        is_weak, is_discrete = np.bool_(self.reach.weak), np.bool_(self.rules.type == "dtmc")
        return _Task(np.float64(horizon), is_weak, is_discrete, tilts, np.False_, np.False_)

    def _follow(self, states: np.ndarray, paths: int, task: _Task, every_step: bool) -> Iterator[Snapshot]:
        seeds, zeros = self.random.integers(2**64, size=WALKERS, dtype=np.uint64), np.zeros(WALKERS, np.int32)
        latest = Snapshot(states.astype(np.int32), zeros + task.horizon, zeros + paths, zeros, zeros, zeros, zeros)
        stride, longest = 1, 1 if every_step else _TUNING.call_work / self.step_work / _TUNING.snapshots
        while True:
            with jax.enable_x64():
                arguments = self.arrays, task, latest, seeds, np.int32(stride)
                tape = jax.device_get(Clock().call(_snapshots, *arguments))
            for latest in map(Snapshot._make, zip(*tape, strict=True)):
                yield latest
                if not latest.paths_left.any():
                    return
            # An odd number, since a chain may alternate between two sets of states.
            stride = int(min(_TUNING.growth * stride, longest)) | 1


class Size(NamedTuple):
    """Estimates of the number of states, which is rather too low, and of the transitions of each."""

    states: float
    transitions: float


def size_of(walkers: Walkers, enough: float) -> Size:
    """Of the part that comes before the question ends a path. It stops looking once there are `enough` states.

    Walkers that seldom meet show that there are many. Chao's (1987) estimator takes the numbers of states that just
    one walker and just two have visited. It is a lower bound on average, however unevenly they visit them.
    """
    count, size = _TUNING.sizing_walkers, Size(0, 0)
    mixer = walkers.random.integers(2**62, size=walkers.variables)
    visits, offered, states = list[np.ndarray](), list[np.ndarray](), walkers.start
    for step, snapshot in enumerate(itertools.islice(walkers.spreading(), _TUNING.sizing_steps), 1):
        # A hash of the state, above the walker's number.
        visits.append((mixer @ states[: walkers.variables, :count]) * count + np.arange(count))
        offered.append(snapshot.offered[:count])
        states = snapshot.states
        if step >= 32 and step.bit_count() == 1:
            # Near the start all walkers meet, which would only loosen the bound.
            found = _chao(np.concatenate(visits[step // 2 :]), np.concatenate(offered[step // 2 :]))
            size = max(size, Size(found, float(offered[-1].mean())))
            if size.states >= enough or found < step * count / 10:
                break
    return size


def _chao(visits: np.ndarray, offered: np.ndarray) -> float:
    """States on a boundary offer fewer transitions and are met more often, so each number of those is taken apart."""
    visits, first = np.unique(visits, return_index=True)
    _, state, visitors = np.unique(visits // _TUNING.sizing_walkers, return_index=True, return_counts=True)
    once, twice = (np.bincount(offered[first[state]], visitors == count) for count in (1, 2))
    return len(state) + float(np.sum(once * (once - 1) / (2 * (twice + _TUNING.unseen_meetings))))


class CrudeTrial(NamedTuple):
    """If paths were too long, and are `unfinished`, it tells whether some `came_near` the target."""

    paths: int
    hits: int
    steps: int
    unfinished: int = 0
    came_near: bool = False


def crude_trial(walkers: Walkers, limit: TimeLimit) -> CrudeTrial:
    few = _followed(walkers, 1, limit)
    more = int(min(_TUNING.more_paths, _TUNING.short_work / (walkers.step_work * few.steps / few.paths)))
    if few.hits >= _TUNING.enough_hits or few.unfinished or not more:
        return few
    many = _followed(walkers, more, limit)
    return CrudeTrial(few.paths + many.paths, few.hits + many.hits, few.steps + many.steps, many.unfinished)


def _followed(walkers: Walkers, each: int, limit: TimeLimit) -> CrudeTrial:
    distance, constants = compile_program([progress_distance(walkers.rules, walkers.reach.target)])

    def nearest(states: np.ndarray) -> float:
        variables = dict(zip(walkers.arrays.structure.names, states, strict=True))
        return float(distance.column(constants, variables, WALKERS).min())

    least, most_work = math.inf, limit.work(0.1, _TUNING.long_work)
    for number, snapshot in enumerate(walkers.paths(each), 1):
        if number % _TUNING.snapshots == 0:
            least = min(least, nearest(snapshot.states))
            if snapshot.steps.max() * walkers.step_work > most_work or passed(limit.deadline):
                break
    unfinished = int(np.count_nonzero(snapshot.paths_left))
    started = each * WALKERS - int(snapshot.paths_left.sum()) + unfinished
    came_near = unfinished > 0 and (walkers.reach.weak or least < _TUNING.near * nearest(walkers.start))
    return CrudeTrial(started, int(snapshot.hits.sum()), int(snapshot.steps.sum()), unfinished, came_near)


def drifts(walkers: Walkers) -> bool:
    """Whether some variable is still on its way in the second half of a usual path, as opposed to coming and going."""
    if not walkers.reach.avoid.is_constant:
        return False
    times, tape = list[int](), list[np.ndarray]()
    for snapshot in walkers.paths():
        is_going, time = snapshot.paths_left > 0, int(snapshot.steps.max())
        if is_going.mean() < 0.5 or time > _TUNING.drift_steps:
            break
        times.append(time)
        tape.append(snapshot.states[: walkers.variables, is_going])
    if len(tape) < 8:
        return False
    # Two snapshots at each end, since a chain may alternate between two sets of states.
    middle = int(np.searchsorted(times, times[-1] / 2, side="right"))
    earlier, later = np.hstack(tape[middle - 2 : middle]), np.hstack(tape[-2:])
    spread = np.sqrt(earlier.var(axis=1) + later.var(axis=1))
    return bool(np.any(np.abs(later.mean(axis=1) - earlier.mean(axis=1)) > _TUNING.drift * spread))
