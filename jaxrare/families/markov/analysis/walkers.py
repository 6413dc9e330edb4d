"""Short simulations in NumPy. They tell whether a model is too large to list, its event is rare, and it drifts."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrare.families.markov.analysis.arrays import array_rules
from jaxrare.families.markov.analysis.distance import progress_distance
from jaxrare.families.markov.expressions.program import compile_program
from jaxrare.families.markov.models.chain import Reach
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.models.transitions import fault_in
from jaxrare.families.markov.questions.events import CLOCK
from jaxrare.runtime.budget import TimeLimit
from jaxrare.runtime.peers import passed

# The spread of the logs of a walker's tilts for the transitions.
_WILFULNESS = 1.0

_SCOUTS, _SCOUTING_STEPS = 256, 256
_FEW_PATHS, _MANY_PATHS = 512, 16_384
# As a share of the distance at the start.
_NEAR = 0.4
# In rough nanoseconds: for paths that may be long, and for any other look.
_LONG_WORK, _SHORT_WORK = 8e8, 3e8
# Walkers that meet mostly share a few states in a row, so none that are shared may well mean this many.
_UNSEEN_MEETINGS = 4


class Move(NamedTuple):
    """`rate` is that of leaving the state before, and 1 in a DTMC. An `invalid` walker has stayed where it was."""

    after: np.ndarray
    rate: np.ndarray
    moving: np.ndarray
    invalid: np.ndarray
    weights: np.ndarray


def _running_sums(rows: np.ndarray) -> np.ndarray:
    """`cumsum` is slow along the first axis of an array with long rows."""
    if rows.shape[1] < 128:
        return np.cumsum(rows, axis=0)
    sums = np.array(rows)
    for row in range(1, len(sums)):
        sums[row] += sums[row - 1]
    return sums


class Stage(NamedTuple):
    """The walkers that go on, their `numbers`, and how many have just hit."""

    states: np.ndarray
    numbers: np.ndarray
    hits: int


class Walkers:
    """States have a column for each walker. `reach` holds expressions."""

    def __init__(self, rules: Rules, reach: Reach | None, random: np.random.Generator) -> None:
        self.rules, self.reach, self.random, self.arrays = rules, reach, random, array_rules(rules, reach)

    def start(self, count: int) -> np.ndarray:
        return np.repeat(self.arrays.start[:, None], count, axis=1)

    def work(self, count: int) -> float:
        """Of one step, in rough nanoseconds."""
        program = self.arrays.structure.program
        return 100_000 + 10_000 * len(program.stacks) + count * (80 + program.lines / 2)

    def tilts(self, count: int) -> np.ndarray:
        """Walkers that choose by these, and not by the model's weights, take rare steps and spread far apart."""
        return np.exp(_WILFULNESS * self.random.standard_normal((self.arrays.structure.transitions, count)))

    def move(self, states: np.ndarray, tilts: np.ndarray | None = None) -> Move:
        values = self.arrays.values(np, states)
        weights = values.rows("weights", "float64")
        through = _running_sums(weights if tilts is None else tilts * (weights > 0))
        chosen = np.sum(through <= self.random.random(states.shape[1]) * through[-1], axis=0)
        after, outside = self.arrays.after(values, chosen)
        invalid = outside | values.rows("faulty", "bool")[0] | ~np.isfinite(through[-1])
        rate = through[-1] if self.rules.type == "ctmc" else np.ones(len(chosen))
        return Move(np.where(invalid, states, after), rate, values.rows("moving", "bool")[0], invalid, weights)

    def checked_move(self, states: np.ndarray) -> Move:
        """As in the model, whose faults are raised."""
        move = self.move(states)
        for walker in np.flatnonzero(move.invalid)[:1]:
            raise fault_in(self.rules, states[:, walker].tolist())
        return move

    def delays(self, move: Move) -> np.ndarray:
        return self.random.exponential(size=len(move.rate)) / np.maximum(move.rate, 1e-300)

    def paths(self, count: int) -> Iterator[Stage]:
        """A stage for each step, until all have ended as the question has it. One that breaks a rule just ends."""
        assert self.reach is not None
        horizon = math.inf if self.reach.time is None else self.reach.time
        states, numbers, left = self.start(count), np.arange(count), np.full(count, horizon)
        while len(numbers):
            move = self.move(states)
            hit, stop, settled, _ = self.arrays.ending(np, move.after)
            left = left - self.delays(move) if horizon < math.inf else left
            hit = np.where(left > 0, np.where(move.moving, hit, settled), self.reach.weak) & ~move.invalid
            going = (left > 0) & move.moving & ~(hit | stop | move.invalid)
            states = move.after
            if not going.all():
                states, numbers, left = states[:, going], numbers[going], left[going]
            yield Stage(states, numbers, int(hit.sum()))


class Size(NamedTuple):
    """Estimates of the number of states, which is rather too low, and of the transitions of each."""

    states: float
    transitions: float


def size_of(walkers: Walkers, enough: float) -> Size:
    """Of the part that comes before the question ends a path. It stops looking once there are `enough` states.

    Walkers that seldom meet show that there are many. Chao's (1987) estimator takes the numbers of states that just
    one walker and just two have visited. It is a lower bound on average, however unevenly they visit them.
    """
    states, tilts = walkers.start(_SCOUTS), walkers.tilts(_SCOUTS)
    variables = len(states) - _has_clock(walkers)
    mixer, size = walkers.random.integers(2**62, size=variables), Size(0, 0)
    visits, offered = list[np.ndarray](), list[np.ndarray]()
    for step in range(1, min(_SCOUTING_STEPS, max(int(2 * _SHORT_WORK / walkers.work(_SCOUTS)), 128)) + 1):
        move = walkers.move(states, tilts)
        # A hash of the state, above the walker's number.
        visits.append((mixer @ states[:variables]) * _SCOUTS + np.arange(_SCOUTS))
        offered.append(np.count_nonzero(move.weights, axis=0))
        # A walker stays short of where its path would end.
        hit, stop, _, _ = walkers.arrays.ending(np, move.after)
        states = np.where(hit | stop, states, move.after)
        if step >= 32 and step.bit_count() == 1:
            # Near the start all walkers meet, which would only loosen the bound.
            found = _chao(np.concatenate(visits[step // 2 :]), np.concatenate(offered[step // 2 :]))
            size = max(size, Size(found, float(offered[-1].mean())))
            if size.states >= enough or found < step * _SCOUTS / 10:
                break
    return size


def _chao(visits: np.ndarray, offered: np.ndarray) -> float:
    """States on a boundary offer fewer transitions and are met more often, so each number of those is taken apart."""
    visits, first = np.unique(visits, return_index=True)
    _, state, visitors = np.unique(visits // _SCOUTS, return_index=True, return_counts=True)
    once, twice = (np.bincount(offered[first[state]], visitors == count) for count in (1, 2))
    return len(state) + float(np.sum(once * (once - 1) / (2 * (twice + _UNSEEN_MEETINGS))))


class CrudeTrial(NamedTuple):
    """If paths were too long, and are `unfinished`, it tells whether some `came_near` the target."""

    paths: int
    hits: int
    steps: int
    unfinished: int = 0
    came_near: bool = False


def crude_trial(walkers: Walkers, reach: Reach, limit: TimeLimit) -> CrudeTrial:
    distance, constants = compile_program([progress_distance(walkers.rules, reach.target)])

    def nearest(states: np.ndarray) -> float:
        variables = dict(zip(walkers.arrays.structure.names, states, strict=True))
        return float(distance.column(constants, variables, states.shape[1]).min(initial=math.inf))

    def followed(count: int) -> tuple[CrudeTrial, float]:
        hits, steps, going, work, least = 0, 0, count, 0.0, math.inf
        for number, stage in enumerate(walkers.paths(count), 1):
            hits, steps, work, going = hits + stage.hits, steps + going, work + walkers.work(going), len(stage.numbers)
            if number % 16 == 0:
                least = min(least, nearest(stage.states))
                if work > limit.work(0.1, _LONG_WORK) or passed(limit.deadline):
                    came_near = reach.weak or least < _NEAR * nearest(walkers.start(1))
                    return CrudeTrial(count, hits, steps, going, came_near), work
        return CrudeTrial(count, hits, steps), work

    few, work = followed(_FEW_PATHS)
    work_of_a_path = few.steps / few.paths * (walkers.work(1) - walkers.work(0))
    count = int(min(_MANY_PATHS, _SHORT_WORK / work_of_a_path, 2**24 / walkers.arrays.structure.transitions))
    if few.hits >= 30 or count < _FEW_PATHS or work > _SHORT_WORK:
        return few
    many = followed(count)[0]
    return CrudeTrial(
        few.paths + many.paths, few.hits + many.hits, few.steps + many.steps, few.unfinished + many.unfinished
    )


def drifts(walkers: Walkers, reach: Reach) -> bool:
    """Whether some variable is still on its way in the second half of a usual path, as opposed to coming and going."""
    if not reach.avoid.is_constant:
        return False
    most, tape = max(int(_SHORT_WORK / walkers.work(_SCOUTS)), 16), []
    for stage in itertools.islice(walkers.paths(_SCOUTS), most):
        if len(stage.numbers) < _SCOUTS / 2:
            break
        tape.append(stage)
    if len(tape) < 8:
        return False
    # Two steps at each end, since a chain may alternate between two sets of states.
    earlier, later = (
        np.hstack([stage.states for stage in tape[end - 2 : end]])[: len(walkers.arrays.start) - _has_clock(walkers)]
        for end in (len(tape) // 2, len(tape))
    )
    spread = np.sqrt(earlier.var(axis=1) + later.var(axis=1))
    return bool(np.any(np.abs(later.mean(axis=1) - earlier.mean(axis=1)) > 0.35 * spread))


def _has_clock(walkers: Walkers) -> bool:
    return CLOCK in walkers.arrays.structure.names
