"""Learning a guide: explore, fit, and explore again under what was fitted, until it settles."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxrare.families.markov.projection.exploring import Explorer
from jaxrare.families.markov.projection.fitting import DisjunctData, Solution
from jaxrare.families.markov.projection.guide import FOLLOW, Guide
from jaxrare.families.markov.projection.starts import first_paths
from jaxrare.families.markov.projection.windows import WindowRunner, repetition_of
from jaxrare.families.markov.recurrence import Recurrent
from jaxrare.hardware.clock import Clock
from jaxrare.hardware.devices import Device
from jaxrare.numerics.logs import ZERO
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.progress import Show

# The fields of a guide that are fitted.
TABLES = ("log_values", "climbing", "basin", "slopes", "defensive_share")


@dataclass(frozen=True)
class _Tuning:
    # The most steps, on average, that a path which hits takes from the defensive mixture.
    defensive_steps: float = 0.25
    # A round explores with so many paths, and at least so many for each disjunct.
    paths: int = 1024
    paths_for_a_disjunct: int = 128
    # The work of fitting one transition of a visit, in rough nanoseconds.
    fitting_work: int = 2000
    # The visits that are fitted, and the most of their transitions.
    visits: int = 30_000
    transitions: int = 1_500_000
    # A disjunct with less roughness needs no correction. Residuals that last for many steps make far more variance than
    # that.
    smooth: float = 1e-3
    # In nats of log v: the change that counts as settled, and the most for one step and one round.
    settled: float = 0.25
    largest_step: float = 1.0
    largest_round: float = 3.0
    # A step is halved if it makes the residuals much larger. It may make them smoother over time, though larger.
    newton_steps: int = 5
    halvings: int = 3
    rougher: float = 1.2
    # From this round on, a disjunct that gets no further is left as it is.
    last_chance: int = 2
    most_effort: int = 4
    # The paths of a pilot that measures payoffs. Beside those that it saw, this share of their mean goes to all times.
    payoff_paths: int = 2048
    defensive: float = 0.25


_TUNING = _Tuning()


class Learnt(NamedTuple):
    """`log_chances` has a rough value for each disjunct. It is minus infinity for one on which no hit was seen."""

    guide: Guide
    log_chances: np.ndarray


def explorer_for(blank: Guide, device: Device, clock: Clock) -> Explorer:
    return Explorer(
        max(_TUNING.most_effort * _TUNING.paths, 2 * _TUNING.paths_for_a_disjunct * blank.ahead.disjuncts),
        device,
        clock,
    )


def learn_guide(
    blank: Guide,
    explorer: Explorer,
    runner: WindowRunner,
    recurrent: Recurrent | None,
    rounds: int,
    random: np.random.Generator,
    budget: Budget,
    show: Show,
) -> Learnt:
    """Paths start where the rules do, unless they start on leaving a `recurrent` set."""
    disjuncts, transitions = blank.ahead.disjuncts, blank.ahead.rules.structure.transitions
    horizon = float(blank.horizon) if blank.timed or blank.in_steps else None
    for_payoffs = replace(budget)
    discount = np.full(disjuncts, 0.0 if horizon is None else 1 / horizon)
    tables = {name: getattr(blank, name).copy() for name in TABLES}
    guide, fits = replace(blank, discount=discount, **tables), dict[int, tuple[DisjunctData, Solution]]()
    unsettled, log_chances = np.ones(disjuncts, bool), np.full(disjuncts, ZERO)
    for number in range(rounds):
        show(f"learning: round {number + 1}", None)
        # A disjunct that has had no hit may only have had too few paths.
        effort, work_before = np.where(log_chances > ZERO, 1, min(2**number, _TUNING.most_effort)), budget.work
        shares = unsettled * effort * max(_TUNING.paths // unsettled.sum(), _TUNING.paths_for_a_disjunct)
        first = first_paths(blank.ahead, recurrent, shares // math.ceil(shares.sum() / explorer.capacity), random)
        visits, log_hits = explorer.explore(
            guide, first, min(_TUNING.visits, _TUNING.transitions // transitions), random, budget
        )
        budget.work -= _TUNING.fitting_work * transitions * len(visits.level)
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
            elif number >= _TUNING.last_chance:
                unsettled[disjunct] = False
                continue
            unsettled[disjunct] = change > _TUNING.settled or log_hits[disjunct] == ZERO
        if not unsettled.any() or budget.is_spent or work_before - budget.work > 2 * budget.work:
            break
    for disjunct, (_, solved) in fits.items():
        guide.defensive_share[disjunct] = _TUNING.defensive_steps / max(solved.steps, 1)
    guide = replace(guide, discount=blank.discount)
    if horizon is None:
        return Learnt(guide, log_chances)
    seen = log_chances > ZERO
    log_chances = _tabulate(guide, fits, horizon, np.ones(len(guide.edges)))
    if guide.afterward == FOLLOW and seen.any() and (found := _payoffs(guide, runner, random, for_payoffs)):
        log_chances = _tabulate(guide, fits, horizon, found.of_rows) + found.log_of_disjuncts
    return Learnt(guide, np.where(seen, log_chances, ZERO))


class _Payoffs(NamedTuple):
    """A hit's is its row's, which is at most 1, times its disjunct's."""

    of_rows: np.ndarray
    log_of_disjuncts: np.ndarray


def _payoffs(guide: Guide, runner: WindowRunner, random: np.random.Generator, budget: Budget) -> _Payoffs | None:
    """What a hit goes on to earn, or None if too little was seen.

    A target that is soon left again counts at a fixed time only if it was entered just before. With these, the guide
    steers its paths to arrive then.
    """
    disjuncts, keys = guide.ahead.disjuncts, random.integers(2**32, size=(1, 2), dtype=np.uint32)
    shares = np.full(disjuncts, max(_TUNING.payoff_paths // disjuncts, _TUNING.paths_for_a_disjunct))
    (state,) = runner.run(guide, shares, budget, keys, measures_payoffs=True)
    measured = state.population.shared
    if repetition_of(state, guide).truncated or not measured.earned.any():
        return None
    earned = (measured.earned / np.maximum(measured.followed, 1)).reshape(disjuncts, -1)
    # A few paths seldom show a small payoff, so each row takes the largest of its neighbours'.
    padded = np.pad(earned / earned.max(), [(0, 0), (1, 1)])
    earned = np.maximum.reduce([padded[:, :-2], padded[:, 1:-1], padded[:, 2:]])
    of_disjuncts = earned @ np.diff(np.append(guide.edges, guide.horizon)) / guide.horizon
    if not (pays := of_disjuncts > 0).any():
        return None
    of_rows = np.mean(earned[pays] / of_disjuncts[pays, None], axis=0)
    of_disjuncts = np.maximum(of_disjuncts, of_disjuncts[pays].min())
    return _Payoffs((of_rows + _TUNING.defensive) / (of_rows.max() + _TUNING.defensive), np.log(of_disjuncts))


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
    for _ in range(_TUNING.newton_steps):
        if solved.roughness < _TUNING.smooth or changed >= _TUNING.largest_round:
            break
        change, size = data.newton_step(slopes, solved)
        if not np.isfinite(size):
            break
        step = min(size, _TUNING.largest_step)
        for _ in range(_TUNING.halvings):
            tried = slopes + change * step / max(size, 1e-9)
            if (better := data.solve(tried, rate)).roughness < _TUNING.rougher * solved.roughness:
                break
            step /= 2
        else:
            break
        slopes, solved, changed = tried, better, changed + step
        if size < _TUNING.settled / 2:
            break
    guide.slopes[disjunct], guide.discount[disjunct] = slopes, rate
    guide.log_values[disjunct] = data.table_row(solved.log_values, solved.offsets, guide.levels)
    return solved, changed
