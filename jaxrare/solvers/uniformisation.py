"""The probability of a hit within a time, for every row and many times, by uniformisation.

With N the Poisson number of ticks of a clock faster than every state, μ(t) = Σ P(N = n) uₙ, where uₙ is the
probability of a hit within n ticks. No term is negative, so tiny values keep their relative accuracy, and the
sum is cut only where its tail is small beside the sum so far. Once the chance of ending at the next tick is the
same from every state, the remaining terms are a geometric series, however long the horizon.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import pdtrc

from jaxrare.models.chains.problem import Problem
from jaxrare.models.status import HIT, MISS
from jaxrare.numerics.logs import ZERO, log, log_group_sum, log_matmul, log_sum
from jaxrare.numerics.poisson import log_poisson, log_tail_bound
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError

TOLERANCE = 1e-11
_TINY, _SAFE = 1e-300, math.log(1e-260)
_LONG, _LARGEST_DENSE, _SERIES_TERMS = 3000, 2500, 25
_SOLVING = "Solving the chain over time"


@dataclass(frozen=True)
class _Ticks:
    """The chain at the clock's ticks, without the row that draws the start."""

    matrix: sparse.csr_array
    hit: np.ndarray
    miss: np.ndarray
    rate: float
    start: np.ndarray
    at_once: float
    weak: bool

    def from_start(self, logs: np.ndarray, with_hits: bool = True) -> float:
        rows = np.flatnonzero(self.start)
        return float(log_sum(np.append(log(self.start[rows]) + logs[rows], log(self.at_once * with_hits))))


def _ticks(problem: Problem) -> _Ticks:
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
    rate, inner = 1.02 * max(leaving.max(initial=0), _TINY), moving & (successor >= 0)
    matrix = sparse.csr_array((rates[inner] / rate, (row[inner], successor[inner] - drawn)), shape=(size, size))
    start, first = np.zeros(size), (row < 0) & (successor >= 0)
    start[successor[first] - 1 if drawn else 0] = problem.probability[first] if drawn else 1
    at_once = problem.probability[(row < 0) & (successor == -HIT)].sum()
    matrix = sparse.csr_array(matrix + sparse.diags_array(1 - leaving / rate))
    return _Ticks(matrix, hit / rate, miss / rate, rate, start, at_once, problem.timing.weak)


def log_timed(problem: Problem, times: np.ndarray, budget: Budget) -> np.ndarray:
    """A row for each of the rising `times`. The accuracy is that of the start, at the last time."""
    if problem.rows == problem.random_start:
        return np.full((len(times), 1), log(problem.probability[problem.successor == -HIT].sum()))
    ticks = _ticks(problem)
    size, mean = len(ticks.hit), ticks.rate * times[-1]
    dense_work = (_SERIES_TERMS + math.log2(mean + 2)) * (0.1 * size**3 + 60 * size**2 + 2e5)
    if size > _LARGEST_DENSE or mean < 10 * size or dense_work > budget.work:
        logs = _by_ticks(ticks, ticks.rate * times, budget)
    else:
        try:
            logs = _by_ticks(ticks, ticks.rate * times, Budget(dense_work / 2, budget.deadline))
        except LimitError:
            budget.spend(dense_work, _SOLVING)
            logs = _by_squaring(ticks, ticks.rate * times, budget)
    if problem.random_start:
        logs = np.column_stack([[ticks.from_start(row) for row in logs], logs])
    return np.minimum(logs, 0, out=logs)


class _Floats:
    def __init__(self, matrix: sparse.csr_array) -> None:
        self.advance, self.add, self.to_log = matrix.__matmul__, np.add, log
        self.work = matrix.nnz + 3 * matrix.shape[0] + 8000

    def of(self, values: np.ndarray) -> np.ndarray:
        return values

    def mix(self, table: np.ndarray, log_weights: np.ndarray, block: np.ndarray) -> np.ndarray:
        return table + np.exp(log_weights) @ block


class _Logs:
    """Twenty times slower, for values below the range of float64."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._entries, self.add, self.of = matrix.tocoo(), np.logaddexp, log
        self._logs, self.work = log(self._entries.data), 25 * matrix.nnz + 40_000

    def advance(self, vector: np.ndarray) -> np.ndarray:
        return log_group_sum(self._logs + vector[self._entries.col], self._entries.row, len(vector))

    def to_log(self, values: np.ndarray) -> np.ndarray:
        return values

    def mix(self, table: np.ndarray, log_weights: np.ndarray, block: np.ndarray) -> np.ndarray:
        return np.logaddexp(table, log_matmul(log_weights, block))


def _by_ticks(ticks: _Ticks, means: np.ndarray, budget: Budget) -> np.ndarray:
    logs = _sweep(ticks, means, _Floats(ticks.matrix), budget)
    return logs if ticks.from_start(logs[-1]) > _SAFE else _sweep(ticks, means, _Logs(ticks.matrix), budget)


def _sweep(ticks: _Ticks, means: np.ndarray, numbers: _Floats | _Logs, budget: Budget) -> np.ndarray:
    size, long, floats = len(ticks.hit), means[-1] > _LONG, isinstance(numbers, _Floats)
    # From each state: the chance of a hit at the next tick, of no end so far, and of a miss at the next tick.
    wanted = (ticks.hit, np.ones(size), ticks.miss)[: 2 + ticks.miss.any() if long else 1 + ticks.weak]
    columns, reached = [numbers.of(column.copy()) for column in wanted], numbers.of(np.zeros(size))
    table, block = numbers.of(np.zeros((len(means), size))), np.empty((int(np.clip(4e6 // size, 4, 128)), size))
    count, next_look = 0, 256.0
    while True:
        budget.spend(len(block) * len(columns) * numbers.work, _SOLVING)
        log_weights = log_poisson(count + np.arange(len(block)), means[:, None])
        active = np.flatnonzero(log_weights.max(axis=1) > (math.log(_TINY) if floats else ZERO))
        for index in range(len(block)):
            if len(active):
                block[index] = numbers.add(reached, columns[1]) if ticks.weak else reached
            numbers.add(reached, columns[0], out=reached)
            columns = [numbers.advance(column) for column in columns]
        count += len(block)
        if len(active):
            span = slice(active[0], active[-1] + 1)
            budget.spend(len(active) * size * (4 if floats else 60), _SOLVING)
            table[span] = numbers.mix(table[span], log_weights[span], block)
        for column in columns if floats else ():
            column[column < _TINY] = 0  # Subnormal numbers are slow.
        so_far = ticks.from_start(numbers.to_log(table[-1]), with_hits=False) if count > means[-1] else ZERO
        if log_tail_bound(count, means[-1]) < max(so_far + math.log(TOLERANCE), math.log(_TINY) if floats else ZERO):
            return numbers.to_log(table)
        if long and count >= next_look:
            next_look = 1.05 * count
            logs = [numbers.to_log(x) for x in (reached, *columns)]
            if (rest := _remainder(ticks, means, count, numbers.to_log(table[-1]), floats, *logs)) is not None:
                return np.logaddexp(numbers.to_log(table), rest)


def _remainder(
    ticks: _Ticks, means: np.ndarray, count: int, so_far: np.ndarray, floats: bool, *logs: np.ndarray
) -> np.ndarray | None:
    """The terms from `count` on, if they are pinned down. The chance of a hit, or an end, at any later tick of a
    path still under way lies between the least and the most that it is now, over the states.
    """
    reached, hit, alive, *miss = logs
    live = alive > (_SAFE if floats else ZERO)
    hazard = (hit[live] - alive[live]) if live.any() else np.array([ZERO])
    ending = np.exp(np.logaddexp(hazard, miss[0][live] - alive[live]) if miss and live.any() else hazard).clip(
        _TINY, 0.99
    )
    ahead = means[-1] * (1 - ending.max() * ticks.weak)
    if count > ahead - 12 * math.sqrt(ahead):
        return None

    def rest(hazard: float, ending: float, means: np.ndarray) -> np.ndarray:
        beyond = pdtrc(count - 1, means)
        # Exact far from the mean, where the answer needs it; near it this only shapes a proposal.
        left = np.maximum(means * pdtrc(count - 2, means) - count * beyond, 0) / np.maximum(beyond, _TINY)
        log_alive = np.where(beyond == 1, -means * ending - count * math.log1p(-ending), -left * ending)
        share = hazard + log(-np.expm1(np.minimum(log_alive, 0))) - math.log(ending)
        share = np.logaddexp(share, log_alive) if ticks.weak else share
        return log(beyond)[:, None] + np.logaddexp(reached, alive + np.minimum(share, 0)[:, None])

    low, high = (
        ticks.from_start(np.logaddexp(so_far, rest(*ends, means[-1:])[0]), with_hits=False)
        for ends in ((hazard.min(), ending.max()), (hazard.max(), ending.min()))
    )
    pinned = high < _SAFE if floats and high < _SAFE else high - low <= 10 * TOLERANCE
    return rest(hazard.min(), ending.max(), means) if pinned else None


def _by_squaring(ticks: _Ticks, means: np.ndarray, budget: Budget) -> np.ndarray:
    """For a small chain that mixes slowly. Rescaling the rows to sum to 1 keeps rounding from doubling each time."""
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
    final = log(np.append(np.full(size, float(ticks.weak)), [1, 0]))
    table, power = over(part * unit, np.tile(final[:, None], len(means))), over(np.array(unit), log(np.eye(size + 2)))
    for level in range(levels + 1):
        budget.spend(0, _SOLVING)
        power = power if level == 0 else log_matmul(power, power)
        power -= log_sum(power)[:, None]
        whole, due = np.divmod(whole, 2)
        if due.any():
            table[:, due > 0] = log_matmul(power, table[:, due > 0])
    return table[:size].T
