"""A CTMC at the ticks of a clock that is faster than every state, and the numbers in which it is stepped."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jaxrare.models.chains.chain import Chain, exit_rates
from jaxrare.models.chains.problem import Problem
from jaxrare.models.status import HIT, MISS
from jaxrare.numerics.logs import ZERO, log, log_group_sum, log_matmul, log_sum

TOLERANCE = 1e-11
# Floats below the first are dropped, which does not matter to a value above the second.
TINY, SAFE = 1e-300, math.log(1e-260)
SOLVING = "Solving the chain over time"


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
