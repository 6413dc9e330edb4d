"""Learning a guide: explore, fit, and explore again under what was fitted, until it settles."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxrare.families.markov.projection.fitting import DisjunctData, Solution, explore, thinned
from jaxrare.families.markov.projection.guide import Guide
from jaxrare.families.markov.projection.population import Propagator
from jaxrare.families.markov.projection.starts import Payoffs, Starts
from jaxrare.numerics.logs import ZERO
from jaxrare.runtime.peers import now, passed, time_left
from jaxrare.runtime.progress import Show

# The fields of a guide that are fitted.
TABLES = ("log_values", "climbing", "basin", "slopes", "defensive_share")
_LEAST_PROGRESS = 0.1
# The most steps, on average, that a path which hits takes from the defensive mixture.
_DEFENSIVE_STEPS = 0.25
_PATHS, _PATHS_FOR_A_DISJUNCT, _MOST_STEPS = 1024, 128, 20_000
# The visits that are fitted, and the most of their transitions.
_VISITS, _TRANSITIONS = 30_000, 1_500_000
# A disjunct with less roughness needs no correction. Residuals that last for many steps make far more variance than
# that.
_SMOOTH = 1e-3
# In nats of log v: the change that counts as settled, and the most for one step and one round.
_SETTLED, _LARGEST_STEP, _LARGEST_ROUND = 0.25, 1.0, 3.0
# A step is halved if it makes the residuals much larger. It may make them smoother over time, though larger.
_NEWTON_STEPS, _HALVINGS, _ROUGHER = 5, 3, 1.2
# From this round on, a disjunct that gets no further is left as it is.
_LAST_CHANCE, _MOST_EFFORT = 2, 4


class Learnt(NamedTuple):
    """`log_chances` has a rough value for each disjunct. It is minus infinity for one on which no hit was seen."""

    guide: Guide
    log_chances: np.ndarray


def learn_guide(
    blank: Guide,
    propagator: Callable[[Guide], Propagator],
    starts: Starts,
    horizon: float | None,
    rounds: int,
    deadline: float,
    show: Show,
    payoffs: Callable[[Propagator], Payoffs | None] | None = None,
) -> Learnt:
    """The time `horizon` is in steps if the guide's is. Without `payoffs`, every hit is worth the same."""
    disjuncts = blank.ahead.disjuncts
    discount = np.full(disjuncts, 0.0 if horizon is None else 1 / horizon)
    tables = {name: getattr(blank, name).copy() for name in TABLES}
    guide, fits = replace(blank, discount=discount, **tables), dict[int, tuple[DisjunctData, Solution]]()
    unsettled, log_chances = np.ones(disjuncts, bool), np.full(disjuncts, ZERO)
    for number in range(rounds):
        begun, move = now(), propagator(replace(guide, least_progress=np.float64(_LEAST_PROGRESS)))
        # A disjunct that has had no hit may only have had too few paths.
        effort = np.where(log_chances > ZERO, 1, min(2**number, _MOST_EFFORT))
        paths = starts.rough(unsettled * effort * max(_PATHS // unsettled.sum(), _PATHS_FOR_A_DISJUNCT), move.random)
        show(f"learning: round {number + 1}", None)
        visits, log_hits = explore(move, paths, _MOST_STEPS, deadline)
        visits = thinned(visits, min(_VISITS, _TRANSITIONS // blank.ahead.rules.structure.transitions), move.random)
        log_chances = np.where(log_hits > ZERO, log_hits, log_chances)
        for disjunct in np.flatnonzero(unsettled).tolist():
            own, change = visits.take(np.flatnonzero(visits.disjunct == disjunct)), 0.0
            before = fits[disjunct][0] if disjunct in fits else None
            # A round that fell short of an earlier one has nothing to add.
            if len(own.disjunct) and (before is None or own.level.min() <= before.levels[0] + 1):
                data = DisjunctData(guide, own, disjunct)
                solved, change = _fit(
                    guide, disjunct, data, horizon, is_first=before is None or not before.reaches_target
                )
                fits[disjunct] = data, solved
            elif number >= _LAST_CHANCE:
                unsettled[disjunct] = False
                continue
            unsettled[disjunct] = change > _SETTLED or log_hits[disjunct] == ZERO
        if not unsettled.any() or passed(deadline) or now() - begun > 2 * time_left(deadline):
            break
    for disjunct, (_, solved) in fits.items():
        guide.defensive_share[disjunct] = _DEFENSIVE_STEPS / max(solved.steps, 1)
    guide = replace(guide, discount=blank.discount, timed=np.bool_(horizon is not None and not guide.in_steps))
    if horizon is None:
        return Learnt(guide, log_chances)
    seen = log_chances > ZERO
    log_chances = _tabulate(guide, fits, horizon, np.ones(len(guide.edges)))
    if payoffs is not None and seen.any() and (found := payoffs(propagator(guide))) is not None:
        log_chances = _tabulate(guide, fits, horizon, found.of_rows) + found.log_of_disjuncts
    return Learnt(guide, np.where(seen, log_chances, ZERO))


def _tabulate(
    guide: Guide, fits: dict[int, tuple[DisjunctData, Solution]], horizon: float, payoffs: np.ndarray
) -> np.ndarray:
    """Rewrite the guide's values over time, and give each disjunct's at the start."""
    at_start = np.full(guide.ahead.disjuncts, ZERO)
    for disjunct, (data, solved) in fits.items():
        rows = solved.chain.over_time(horizon, guide.in_steps, payoffs)
        pairs = zip(rows, np.log(payoffs), strict=True)
        guide.log_values[disjunct] = [
            data.table_row(row - top, solved.offsets, guide.levels) + top for row, top in pairs
        ]
        at_start[disjunct] = rows[-1, data.start]
    return at_start


def _fit(
    guide: Guide, disjunct: int, data: DisjunctData, horizon: float | None, is_first: bool
) -> tuple[Solution, float]:
    """Rewrite the disjunct's part of the guide, and tell by how much its correction changed."""
    slopes, rate = guide.slopes[disjunct].astype(np.float64), 0.0
    if horizon is not None:
        rate = data.solve(slopes, 0.5 / horizon).chain.rate_for(horizon, data.start)
    solved, changed = data.solve(slopes, rate), 0.0
    if is_first:
        climbing = -np.expm1(np.minimum(solved.log_values[data.basin] - solved.log_values, 0))
        guide.climbing[disjunct] = np.interp(np.arange(guide.levels), data.levels, climbing)
        guide.basin[disjunct] = data.levels[data.basin]
        data.set_shapes(guide.climbing[disjunct], guide.basin[disjunct])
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
    guide.slopes[disjunct], guide.discount[disjunct] = slopes, rate
    guide.log_values[disjunct] = data.table_row(solved.log_values, solved.offsets, guide.levels)
    return solved, changed
