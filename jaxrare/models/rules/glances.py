"""What a few walkers can tell: whether a model is too large to list, whether its event is rare, and whether it drifts."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxrare.models.chains.chain import Reach
from jaxrare.models.rules.events import CLOCK
from jaxrare.models.rules.walkers import Walkers
from jaxrare.runtime.peers import passed

_SCOUTS, _SCOUTING_STEPS = 256, 256
_FEW_PATHS, _MANY_PATHS = 512, 16_384
# In rough nanoseconds: for the few paths, which may be long; for the many; and for any other look.
_LONG_WORK, _MANY_WORK, _SHORT_WORK = 1.6e9, 3e8, 3e8


class Size(NamedTuple):
    """Estimates of the number of states, which is rather too low, and of the transitions of each."""

    states: float
    transitions: float


def size_of(walkers: Walkers, enough: float) -> Size:
    """Of the part that comes before the question ends a path. It stops looking once there are `enough` states.

    Walkers that seldom meet show that there are many. Chao's (1987) estimator takes the numbers of states that just
    one walker and just two have visited. It is a lower bound on average, however unevenly they visit them.
    """
    mixer = walkers.random.integers(2**62, size=len(walkers.arrays.start))
    visits, offered, size = list[np.ndarray](), list[float](), Size(0, 0)
    most = min(_SCOUTING_STEPS, max(int(_SHORT_WORK / walkers.work(_SCOUTS)), 16))
    for step, stage in enumerate(itertools.islice(walkers.paths(_SCOUTS, walkers.likings(_SCOUTS)), most), 1):
        # A hash of the state, above the walker's number.
        visits.append((mixer @ stage.states) * _SCOUTS + stage.numbers)
        offered.append(stage.offered)
        if (step >= 16 and step.bit_count() == 1) or step == most or not len(stage.numbers):
            visitors = np.unique(np.unique(np.concatenate(visits)) // _SCOUTS, return_counts=True)[1]
            once, twice = (int(np.sum(visitors == count)) for count in (1, 2))
            size = Size(
                max(len(visitors) + once * (once - 1) / (2 * (twice + 1)), size.states), float(np.mean(offered))
            )
            if size.states >= enough or (step >= 64 and once < len(visitors) / 10):
                break
    return size


class CrudeTrial(NamedTuple):
    """A path that was not followed to its end counts as a miss."""

    paths: int
    hits: int
    steps: int


def crude_trial(walkers: Walkers, deadline: float) -> CrudeTrial:
    def followed(count: int, most_work: float) -> tuple[CrudeTrial, float]:
        hits, steps, going, work = 0, 0, count, 0.0
        for number, stage in enumerate(walkers.paths(count)):
            hits, steps, work, going = hits + stage.hits, steps + going, work + walkers.work(going), len(stage.numbers)
            if work > most_work or (number % 16 == 15 and passed(deadline)):
                return CrudeTrial(count, hits, steps), math.inf
        return CrudeTrial(count, hits, steps), work

    few, work = followed(_FEW_PATHS, _LONG_WORK)
    work_of_a_path = few.steps / few.paths * (walkers.work(1) - walkers.work(0))
    count = int(min(_MANY_PATHS, _MANY_WORK / work_of_a_path, 2**24 / walkers.arrays.structure.transitions))
    if few.hits >= 30 or count < _FEW_PATHS or work == math.inf:
        return few
    return CrudeTrial(*(sum(pair) for pair in zip(few, followed(count, _LONG_WORK)[0], strict=True)))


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
