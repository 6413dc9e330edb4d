"""The probability of a hit within a time, for every row and many times, by uniformisation.

With N the Poisson number of ticks of a clock faster than every state, μ(t) = Σ P(N = n) uₙ, where uₙ is the
probability of a hit within n ticks. No term is negative, so tiny values keep their relative accuracy, and the
sum is cut only where its tail is small beside the sum so far. Once the chance of ending at the next tick is the
same from every state, the remaining terms are a geometric series, however long the horizon.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.special import pdtrc

from jaxrare.families.markov.models.chain import Chain, exit_rates
from jaxrare.families.markov.models.problem import Problem
from jaxrare.numerics.logs import ZERO, log, log_group_sum, log_matmul, log_poisson, log_sum, log_tail_bound
from jaxrare.paths.status import HIT, MISS
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError

# A CTMC at the ticks of a clock that is faster than every state. It is stepped, or if small and slow to mix, squared.
#
# In squaring, each power's rows are rescaled to sum to 1, which keeps rounding from doubling each time.

TOLERANCE = 1e-11
# Floats below the first are dropped, which does not matter to a value above the second.
TINY, SAFE = 1e-300, math.log(1e-260)
SOLVING = "Solving the chain over time"

_LARGEST_DENSE, _SERIES_TERMS = 2500, 25


@dataclass(frozen=True)
class Ticks:
    """Without the row that draws the start.

    The value from the `start` must be accurate; or else that of each of the `wanted` rows, if it is above `floor`.
    """

    matrix: sparse.csr_array
    hit: np.ndarray
    miss: np.ndarray
    rate: float
    start: np.ndarray
    at_once: float = 0.0
    weak: bool = False
    wanted: np.ndarray | None = None
    floor: float = ZERO

    def from_start(self, logs: np.ndarray, with_hits: bool = True) -> float:
        rows = np.flatnonzero(self.start)
        return float(log_sum(np.append(log(self.start[rows]) + logs[rows], log(self.at_once * with_hits))))

    def watched(self, logs: np.ndarray, with_hits: bool = True) -> np.ndarray:
        """The values that must be accurate."""
        if self.wanted is None:
            return np.array([self.from_start(logs, with_hits)])
        return np.maximum(logs[self.wanted], self.floor)


def ticks_of(problem: Problem) -> Ticks:
    assert problem.timing is not None
    drawn, successor = int(problem.random_start), problem.successor
    size, row = problem.rows - drawn, problem.row - drawn
    moving = (row >= 0) & (successor != problem.row)
    rates = np.where(moving, problem.probability * problem.timing.rate[problem.row], 0.0)
    hit, miss, leaving = (
        np.bincount(row[x], rates[x], size)
        for x in (moving & (successor == -HIT), moving & (successor == -MISS), moving)
    )
    # A little faster than the fastest state, so that staying is never the difference of two close numbers.
    rate, inner = 1.02 * max(leaving.max(initial=0), TINY), moving & (successor >= 0)
    matrix = sparse.csr_array((rates[inner] / rate, (row[inner], successor[inner] - drawn)), shape=(size, size))
    start, first = np.zeros(size), (row < 0) & (successor >= 0)
    start[successor[first] - 1 if drawn else 0] = problem.probability[first] if drawn else 1
    at_once = problem.probability[(row < 0) & (successor == -HIT)].sum()
    matrix = sparse.csr_array(matrix + sparse.diags_array(1 - leaving / rate))
    return Ticks(matrix, hit / rate, miss / rate, rate, start, at_once, problem.timing.weak)


def ticks_among(chain: Chain, kept: np.ndarray, wanted: np.ndarray, horizon: float) -> Ticks:
    """A row for each of the `kept` states. Leaving them is a miss, and nothing is a hit. Both sets are masks."""
    rates, entries = exit_rates(chain), chain.matrix.tocoo()
    assert rates is not None
    moving = kept[entries.row] & (entries.row != entries.col)
    row_of, size = np.cumsum(kept) - 1, int(kept.sum())
    source, destination = row_of[entries.row[moving]], entries.col[moving]
    flows, inner = (entries.data * rates[entries.row])[moving], kept[destination]
    leaving, miss = np.bincount(source, flows, size), np.bincount(source[~inner], flows[~inner], size)
    rate = max(1.02 * leaving.max(), 1 / horizon)
    matrix = sparse.csr_array((flows[inner] / rate, (source[inner], row_of[destination[inner]])), shape=(size, size))
    matrix = sparse.csr_array(matrix + sparse.diags_array(1 - leaving / rate))
    return Ticks(matrix, np.zeros(size), miss / rate, rate, np.zeros(size), wanted=np.flatnonzero(wanted[kept]))


class Floats:
    def __init__(self, matrix: sparse.csr_array) -> None:
        if matrix.nnz < 2**31:
            # Products are quicker with short indices.
            indices = (each.astype(np.int32) for each in (matrix.indices, matrix.indptr))
            matrix = sparse.csr_array((matrix.data, *indices), matrix.shape)
        self.advance, self.add, self.to_log, self.from_log = matrix.__matmul__, np.add, log, np.exp
        self.work = matrix.nnz + 3 * matrix.shape[0] + 8000

    def of(self, values: np.ndarray) -> np.ndarray:
        return values

    def mix(self, table: np.ndarray, log_weights: np.ndarray, block: np.ndarray) -> np.ndarray:
        return table + np.exp(log_weights) @ block


class Logs:
    """Twenty times slower, for values below the range of float64."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._entries, self.add, self.of = matrix.tocoo(), np.logaddexp, log
        self._logs, self.work = log(self._entries.data), 25 * matrix.nnz + 40_000

    def advance(self, vector: np.ndarray) -> np.ndarray:
        return log_group_sum(self._logs + vector[self._entries.col], self._entries.row, len(vector))

    def to_log(self, values: np.ndarray) -> np.ndarray:
        return values

    from_log = to_log

    def mix(self, table: np.ndarray, log_weights: np.ndarray, block: np.ndarray) -> np.ndarray:
        return np.logaddexp(table, log_matmul(log_weights, block))


def squaring_work(ticks: Ticks, mean: float, budget: Budget) -> float | None:
    """None if the chain is too large for it, or the ticks too few."""
    size = len(ticks.hit)
    work = (_SERIES_TERMS + math.log2(mean + 2)) * (0.1 * size**3 + 60 * size**2 + 2e5)
    return None if size > _LARGEST_DENSE or mean < 10 * size or work > budget.work else work


def stepped_or_squared(
    stepping: Callable[[Budget], np.ndarray], ticks: Ticks, means: np.ndarray, log_final: np.ndarray, budget: Budget
) -> np.ndarray:
    """The `stepping` goes tick by tick, and may end early. Where squaring can be had, it gets half of that work."""
    if (dense_work := squaring_work(ticks, means[-1], budget)) is None:
        return stepping(budget)
    try:
        return stepping(Budget(dense_work / 2, budget.deadline))
    except LimitError:
        budget.spend(dense_work, SOLVING)
        return by_squaring(ticks, means, log_final, budget)


def by_squaring(ticks: Ticks, means: np.ndarray, log_final: np.ndarray, budget: Budget) -> np.ndarray:
    """A row for each mean number of ticks. A path that is still under way after them gets its row's `log_final`."""
    size, levels = len(ticks.hit), math.ceil(math.log2(means[-1])) + 1
    unit = means[-1] / 2**levels
    one_tick = log(
        np.block([[ticks.matrix.toarray(), ticks.hit[:, None], ticks.miss[:, None]], [np.eye(size + 2)[-2:]]])
    )

    def over(ticks_expected: np.ndarray, columns: np.ndarray) -> np.ndarray:
        total = np.full(columns.shape, ZERO)
        for count in range(_SERIES_TERMS):
            total = np.logaddexp(total, columns + log_poisson(np.array(count), ticks_expected))
            columns = log_matmul(one_tick, columns)
        return total

    whole, part = np.divmod(means / means[-1] * 2.0**levels, 1)
    final = np.append(log_final, [0, ZERO])
    table, power = over(part * unit, np.tile(final[:, None], len(means))), over(np.array(unit), log(np.eye(size + 2)))
    for level in range(levels + 1):
        budget.spend(0, SOLVING)
        power = power if level == 0 else log_matmul(power, power)
        power -= log_sum(power)[:, None]
        whole, due = np.divmod(whole, 2)
        if due.any():
            table[:, due > 0] = log_matmul(power, table[:, due > 0])
    return table[:size].T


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
