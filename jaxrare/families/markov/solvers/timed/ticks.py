"""A CTMC at the ticks of a clock that is faster than every state. It is stepped, or if small and slow to mix, squared.

In squaring, each power's rows are rescaled to sum to 1, which keeps rounding from doubling each time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jaxrare.families.markov.models.chain import Chain, exit_rates
from jaxrare.families.markov.models.problem import Problem
from jaxrare.numerics.logs import ZERO, log, log_group_sum, log_matmul, log_sum
from jaxrare.numerics.poisson import log_poisson
from jaxrare.paths.status import HIT, MISS
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError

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
