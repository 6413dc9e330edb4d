"""What a few walkers can tell: whether a model is too large to list, its event is rare, and it drifts."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxrare.models.chains.chain import Reach
from jaxrare.models.program import compile_program
from jaxrare.models.rules.distance import progress_distance
from jaxrare.models.rules.events import CLOCK
from jaxrare.models.rules.walkers import Walkers
from jaxrare.runtime.peers import passed

_SCOUTS, _SCOUTING_STEPS = 256, 256
_FEW_PATHS, _MANY_PATHS = 512, 16_384
# As a share of the distance at the start.
_NEAR = 0.4
# In rough nanoseconds: for paths that may be long, and for any other look.
_LONG_WORK, _SHORT_WORK = 8e8, 3e8
# Walkers that meet mostly share a few states in a row, so none that are shared may well mean this many.
_UNSEEN_MEETINGS = 4


class Size(NamedTuple):
    """Estimates of the number of states, which is rather too low, and of the transitions of each."""

    states: float
    transitions: float


def size_of(walkers: Walkers, enough: float) -> Size:
    """Of the part that comes before the question ends a path. It stops looking once there are `enough` states.

    Walkers that seldom meet show that there are many. Chao's (1987) estimator takes the numbers of states that just
    one walker and just two have visited. It is a lower bound on average, however unevenly they visit them.
    """
    states, likings = walkers.start(_SCOUTS), walkers.likings(_SCOUTS)
    variables = len(states) - _has_clock(walkers)
    mixer, size = walkers.random.integers(2**62, size=variables), Size(0, 0)
    visits, offered = list[np.ndarray](), list[np.ndarray]()
    for step in range(1, min(_SCOUTING_STEPS, max(int(2 * _SHORT_WORK / walkers.work(_SCOUTS)), 128)) + 1):
        move = walkers.move(states, likings)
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


def crude_trial(walkers: Walkers, reach: Reach, deadline: float) -> CrudeTrial:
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
                if work > _LONG_WORK or passed(deadline):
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
