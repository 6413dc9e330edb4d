"""The probability of a hit within a time, for every row and many times, by uniformisation.

With N the Poisson number of ticks of a clock faster than every state, μ(t) = Σ P(N = n) uₙ, where uₙ is the
probability of a hit within n ticks. No term is negative, so tiny values keep their relative accuracy, and the
sum is cut only where its tail is small beside the sum so far. Once the chance of ending at the next tick is the
same from every state, the remaining terms are a geometric series, however long the horizon.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import pdtrc

from jaxrare.families.markov.models.problem import Problem
from jaxrare.families.markov.solvers.timed.ticks import (
    SAFE,
    SOLVING,
    TINY,
    TOLERANCE,
    Floats,
    Logs,
    Ticks,
    stepped_or_squared,
    ticks_of,
)
from jaxrare.numerics.logs import ZERO, log
from jaxrare.numerics.poisson import log_poisson, log_tail_bound
from jaxrare.paths.status import HIT
from jaxrare.runtime.budget import Budget

# From this many ticks on, it pays to look for an early end.
LONG = 3000
# A subtraction that takes away at most this share, or leaves at least this share, costs no digit that matters.
_FEW = 0.05


def log_timed(problem: Problem, times: np.ndarray, budget: Budget, floor: float | None = None) -> np.ndarray:
    """A row for each of the rising `times`. The accuracy is that of the start, at the last time.

    With a `floor`, it is that of every row whose log is above it.
    """
    if problem.rows == problem.random_start:
        return np.full((len(times), 1), log(problem.probability[problem.successor == -HIT].sum()))
    ticks = ticks_of(problem)
    if floor is not None:
        ticks = replace(ticks, wanted=np.arange(len(ticks.hit)), floor=floor)
    logs = log_hit_chances(ticks, times, budget)
    if problem.random_start:
        logs = np.column_stack([[ticks.from_start(row) for row in logs], logs])
    return np.minimum(logs, 0, out=logs)


def log_hit_chances(ticks: Ticks, times: np.ndarray, budget: Budget) -> np.ndarray:
    means, log_final = ticks.rate * times, log(np.full(len(ticks.hit), float(ticks.weak)))
    return stepped_or_squared(partial(_by_ticks, ticks, means), ticks, means, log_final, budget)


def _by_ticks(ticks: Ticks, means: np.ndarray, budget: Budget) -> np.ndarray:
    logs = _tick_by_tick(ticks, means, Floats(ticks.matrix), budget)
    return logs if ticks.watched(logs[-1]).min() > SAFE else _tick_by_tick(ticks, means, Logs(ticks.matrix), budget)


def _tick_by_tick(ticks: Ticks, means: np.ndarray, numbers: Floats | Logs, budget: Budget) -> np.ndarray:
    size, long, floats = len(ticks.hit), means[-1] > LONG, isinstance(numbers, Floats)
    # From each state: the chance of a hit at the next tick, of no end so far, and of a miss at the next tick.
    wanted = (ticks.hit, np.ones(size), ticks.miss)[: 2 + ticks.miss.any() if long else 1 + ticks.weak]
    columns, reached = [numbers.of(column.copy()) for column in wanted], numbers.of(np.zeros(size))
    table, block = numbers.of(np.zeros((len(means), size))), np.empty((int(np.clip(4e6 // size, 4, 128)), size))
    count, next_look, least_alive = 0, 256.0, None
    while True:
        log_weights = log_poisson(count + np.arange(len(block)), means[:, None])
        active = np.flatnonzero(log_weights.max(axis=1) > (math.log(TINY) if floats else ZERO))
        coasts = floats and long and not len(active) and np.all(sum(columns[::2]) * len(block) <= _FEW * columns[1])
        least_alive = _FEW * columns[1] if coasts and least_alive is None else least_alive
        if coasts and np.all(columns[1] >= least_alive):
            budget.spend(len(block) * (len(columns) - 1) * numbers.work, SOLVING)
            _coast(columns, reached, numbers, len(block))
        else:
            budget.spend(len(block) * len(columns) * numbers.work, SOLVING)
            for index in range(len(block)):
                if len(active):
                    block[index] = numbers.add(reached, columns[1]) if ticks.weak else reached
                numbers.add(reached, columns[0], out=reached)
                columns = [numbers.advance(column) for column in columns]
        count += len(block)
        if len(active):
            span = slice(active[0], active[-1] + 1)
            budget.spend(len(active) * size * (4 if floats else 60), SOLVING)
            table[span] = numbers.mix(table[span], log_weights[span], block)
        for column in columns if floats else ():
            column[column < TINY] = 0  # Subnormal numbers are slow.
        so_far = ticks.watched(numbers.to_log(table[-1]), with_hits=False).min() if count > means[-1] else ZERO
        if log_tail_bound(count, means[-1]) < max(so_far + math.log(TOLERANCE), math.log(TINY) if floats else ZERO):
            return numbers.to_log(table)
        if long and count >= next_look:
            next_look = 1.05 * count
            logs = [numbers.to_log(x) for x in (reached, *columns)]
            if (rest := _remainder(ticks, means, count, numbers.to_log(table[-1]), floats, *logs)) is not None:
                return np.logaddexp(numbers.to_log(table), rest)


def _coast(columns: list[np.ndarray], reached: np.ndarray, numbers: Floats | Logs, ticks: int) -> None:
    """While few paths end, the chance of no end so far can be had by subtracting them, which saves its products."""
    for which in range(0, len(columns), 2):
        ended = np.zeros(len(reached))
        for _ in range(ticks):
            ended += columns[which]
            columns[which] = numbers.advance(columns[which])
        columns[1] -= ended
        reached += ended * (which == 0)


def _remainder(
    ticks: Ticks, means: np.ndarray, count: int, so_far: np.ndarray, floats: bool, *logs: np.ndarray
) -> np.ndarray | None:
    """The terms from `count` on, if they are pinned down. The chance of a hit, or an end, at any later tick of a
    path still under way lies between the least and the most that it is now, over the states.
    """
    reached, hit, alive, *miss = logs
    live = alive > (SAFE if floats else ZERO)
    hazard = (hit[live] - alive[live]) if live.any() else np.array([ZERO])
    ending = np.exp(np.logaddexp(hazard, miss[0][live] - alive[live]) if miss and live.any() else hazard).clip(
        TINY, 0.99
    )
    ahead = means[-1] * (1 - ending.max() * ticks.weak)
    if count > ahead - 12 * math.sqrt(ahead):
        return None

    def rest(hazard: float, ending: float, means: np.ndarray) -> np.ndarray:
        beyond = pdtrc(count - 1, means)
        # Exact far from the mean, where the answer needs it; near it this only shapes a proposal.
        left = np.maximum(means * pdtrc(count - 2, means) - count * beyond, 0) / np.maximum(beyond, TINY)
        log_alive = np.where(beyond == 1, -means * ending - count * math.log1p(-ending), -left * ending)
        share = hazard + log(-np.expm1(np.minimum(log_alive, 0))) - math.log(ending)
        share = np.logaddexp(share, log_alive) if ticks.weak else share
        return log(beyond)[:, None] + np.logaddexp(reached, alive + np.minimum(share, 0)[:, None])

    low, high = (
        ticks.watched(np.logaddexp(so_far, rest(*ends, means[-1:])[0]), with_hits=False)
        for ends in ((hazard.min(), ending.max()), (hazard.max(), ending.min()))
    )
    pinned = (floats & (high < SAFE)) | (high <= low + 10 * TOLERANCE)
    return rest(hazard.min(), ending.max(), means) if pinned.all() else None
