"""Learning a guide: explore, fit, and explore again under what was fitted, until it settles."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxrare.families.markov.projection.fitting import Solution, WayData, explore, thinned
from jaxrare.families.markov.projection.guide import Guide
from jaxrare.families.markov.projection.population import Mover
from jaxrare.families.markov.projection.starts import Payoffs, Starts
from jaxrare.numerics.logs import ZERO
from jaxrare.runtime.peers import now, passed, time_left
from jaxrare.runtime.progress import Show

# The fields of a guide that are fitted.
TABLES = ("log_values", "climbing", "basin", "slopes", "straying")
_LEAST_PROGRESS = 0.1
# The most that a path which hits may stray, in steps on average.
_STRAYS = 0.25
_PATHS, _PATHS_FOR_A_WAY, _MOST_STEPS = 1024, 128, 20_000
# The visits that are fitted, and the most of their transitions.
_VISITS, _TRANSITIONS = 30_000, 1_500_000
# A way with less roughness needs no correction. Residuals that last for many steps make far more variance than that.
_SMOOTH = 1e-3
# In nats of log v: the change that counts as settled, and the most for one step and one round.
_SETTLED, _LARGEST_STEP, _LARGEST_ROUND = 0.25, 1.0, 3.0
# A step is halved if it makes the residuals much larger. It may make them smoother over time, though larger.
_NEWTON_STEPS, _HALVINGS, _ROUGHER = 5, 3, 1.2
# From this round on, a way that gets no further is left as it is.
_LAST_CHANCE, _MOST_EFFORT = 2, 4


class Learnt(NamedTuple):
    """`log_chances` has a rough value for each way. It is minus infinity for one on which no hit was seen."""

    guide: Guide
    log_chances: np.ndarray


def learn_guide(
    blank: Guide,
    mover: Callable[[Guide], Mover],
    starts: Starts,
    horizon: float | None,
    rounds: int,
    deadline: float,
    show: Show,
    payoffs: Callable[[Mover], Payoffs | None] | None = None,
) -> Learnt:
    """The time `horizon` is in steps if the guide's is. Without `payoffs`, every hit is worth the same."""
    ways = blank.ahead.ways
    discount = np.full(ways, 0.0 if horizon is None else 1 / horizon)
    tables = {name: getattr(blank, name).copy() for name in TABLES}
    guide, fits = replace(blank, discount=discount, **tables), dict[int, tuple[WayData, Solution]]()
    unsettled, log_chances = np.ones(ways, bool), np.full(ways, ZERO)
    for number in range(rounds):
        begun, move = now(), mover(replace(guide, least_progress=np.float64(_LEAST_PROGRESS)))
        # A way that has had no hit may only have had too few paths.
        effort = np.where(log_chances > ZERO, 1, min(2**number, _MOST_EFFORT))
        paths = starts.rough(unsettled * effort * max(_PATHS // unsettled.sum(), _PATHS_FOR_A_WAY), move.random)
        show(f"learning: round {number + 1}", None)
        visits, log_hits = explore(move, paths, _MOST_STEPS, deadline)
        visits = thinned(visits, min(_VISITS, _TRANSITIONS // blank.ahead.rules.structure.transitions), move.random)
        log_chances = np.where(log_hits > ZERO, log_hits, log_chances)
        for way in np.flatnonzero(unsettled).tolist():
            own, change = visits.take(np.flatnonzero(visits.way == way)), 0.0
            before = fits[way][0] if way in fits else None
            # A round that fell short of an earlier one has nothing to add.
            if len(own.way) and (before is None or own.level.min() <= before.levels[0] + 1):
                data = WayData(guide, own, way)
                solved, change = _fit(guide, way, data, horizon, is_first=before is None or not before.reaches_target)
                fits[way] = data, solved
            elif number >= _LAST_CHANCE:
                unsettled[way] = False
                continue
            unsettled[way] = change > _SETTLED or log_hits[way] == ZERO
        if not unsettled.any() or passed(deadline) or now() - begun > 2 * time_left(deadline):
            break
    for way, (_, solved) in fits.items():
        guide.straying[way] = _STRAYS / max(solved.steps, 1)
    guide = replace(guide, discount=blank.discount, timed=np.bool_(horizon is not None and not guide.in_steps))
    if horizon is None:
        return Learnt(guide, log_chances)
    seen = log_chances > ZERO
    log_chances = _tabulate(guide, fits, horizon, np.ones(len(guide.edges)))
    if payoffs is not None and seen.any() and (found := payoffs(mover(guide))) is not None:
        log_chances = _tabulate(guide, fits, horizon, found.of_rows) + found.log_of_ways
    return Learnt(guide, np.where(seen, log_chances, ZERO))


def _tabulate(
    guide: Guide, fits: dict[int, tuple[WayData, Solution]], horizon: float, payoffs: np.ndarray
) -> np.ndarray:
    """Rewrite the guide's values over time, and give each way's at the start."""
    at_start = np.full(guide.ahead.ways, ZERO)
    for way, (data, solved) in fits.items():
        rows = solved.chain.over_time(horizon, guide.in_steps, payoffs)
        pairs = zip(rows, np.log(payoffs), strict=True)
        guide.log_values[way] = [data.table_row(row - top, solved.offsets, guide.levels) + top for row, top in pairs]
        at_start[way] = rows[-1, data.start]
    return at_start


def _fit(guide: Guide, way: int, data: WayData, horizon: float | None, is_first: bool) -> tuple[Solution, float]:
    """Rewrite the way's part of the guide, and tell by how much its correction changed."""
    slopes, rate = guide.slopes[way].astype(np.float64), 0.0
    if horizon is not None:
        rate = data.solve(slopes, 0.5 / horizon).chain.rate_for(horizon, data.start)
    solved, changed = data.solve(slopes, rate), 0.0
    if is_first:
        climbing = -np.expm1(np.minimum(solved.log_values[data.basin] - solved.log_values, 0))
        guide.climbing[way] = np.interp(np.arange(guide.levels), data.levels, climbing)
        guide.basin[way] = data.levels[data.basin]
        data.set_shapes(guide.climbing[way], guide.basin[way])
    for _ in range(_NEWTON_STEPS):
        if solved.roughness < _SMOOTH or changed >= _LARGEST_ROUND:
            break
        change, size = data.newton_step(slopes, solved)
        if not np.isfinite(size):
            break
        step = min(size, _LARGEST_STEP)
        for _ in range(_HALVINGS):
            tried = slopes + change * step / max(size, 1e-9)
            if (better := data.solve(tried, rate)).roughness < _ROUGHER * solved.roughness:
                break
            step /= 2
        else:
            break
        slopes, solved, changed = tried, better, changed + step
        if size < _SETTLED / 2:
            break
    guide.slopes[way], guide.discount[way] = slopes, rate
    guide.log_values[way] = data.table_row(solved.log_values, solved.offsets, guide.levels)
    return solved, changed
