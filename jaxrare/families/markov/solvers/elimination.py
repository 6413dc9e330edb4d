"""Direct solution: sparse rounds that remove many states at once, and a dense recursion for the rest."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxrare.numerics.logs import ZERO, log, log_group_sum, log_matmul, log_sum
from jaxrare.runtime.budget import Budget

# The linear system x = A x + b with no negative entry, held in logarithms.

RIGHT, EXCESS, EXIT = range(3)


class DivergesError(ArithmeticError):
    """The series of powers of A does not converge."""


@dataclass(frozen=True)
class System:
    """A's entries are `value` at (`row`, `column`). `side` has the columns RIGHT (b), EXCESS and EXIT.

    Each row satisfies sum(A) + exit = 1 + excess, and elimination keeps that true. So 1 - A[i, i] can be
    had by adding up the rest of the row (Grassmann, Taksar and Heyman). A Markov chain has no excess,
    and is solved without one subtraction.
    """

    row: np.ndarray
    column: np.ndarray
    value: np.ndarray
    side: np.ndarray

    @property
    def size(self) -> int:
        return len(self.side)

    def without_loops(self) -> "System":
        """The same solution from a matrix with no diagonal and no repeated entry."""
        cells, cell = np.unique(self.row * self.size + self.column, return_inverse=True)
        value = log_group_sum(self.value, cell, len(cells))
        row, column = np.divmod(cells, self.size)
        loop, other = np.full(self.size, ZERO), row != column
        loop[row[~other]] = value[~other]
        row, column, value = row[other], column[other], value[other]
        leaving = np.logaddexp(log_group_sum(value, row, self.size), self.side[:, EXIT])
        pivot = log_pivot(loop, leaving, self.side[:, EXCESS])
        return System(row, column, value - pivot[row], self.side - pivot[:, None])


def log_pivot(loop: np.ndarray, leaving: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """1 - loop, which is also leaving - excess, from whichever form cancels less."""
    by_row = excess < loop
    larger = np.where(by_row, leaving, 0.0)
    gap = np.where(by_row, excess, loop) - np.where(larger == ZERO, 0.0, larger)
    if np.any((gap > -1e-13) | (larger == ZERO)):
        raise DivergesError
    return larger + log(-np.expm1(gap))


_FEWEST_FOR_LEVELS, _MOST_LEVELS = 1000, 10_000


@dataclass(frozen=True)
class Round:
    """The rows that one round removed, kept to find their unknowns afterwards."""

    removed: np.ndarray
    rows: System

    def substitute(self, kept: np.ndarray) -> np.ndarray:
        solution = np.empty(len(self.removed))
        solution[~self.removed] = kept
        rows = self.rows
        onward = log_group_sum(rows.value + kept[rows.column], rows.row, rows.size)
        solution[self.removed] = np.logaddexp(rows.side[:, RIGHT], onward)
        return solution


def cheap_states(system: System) -> tuple[np.ndarray, int]:
    """A mask of states with little fill and no transition between them, and the entries they would make."""
    fill = np.bincount(system.row, minlength=system.size) * np.bincount(system.column, minlength=system.size)
    # Scrambled ties: in index order, a birth-and-death chain would lose one state a round.
    scramble = np.arange(system.size, dtype=np.uint32) * np.uint32(2654435761)
    rank = np.argsort(np.lexsort((scramble, fill)))
    chosen, open_ = np.zeros(system.size, bool), fill <= np.median(fill)
    source, target = system.row, system.column
    for _ in range(3):
        both = open_[source] & open_[target]
        source, target = source[both], target[both]
        winners = open_.copy()
        winners[np.where(rank[source] > rank[target], source, target)] = False
        chosen |= winners
        open_ &= ~winners
        open_[target[winners[source]]] = open_[source[winners[target]]] = False
    return chosen, int(fill[chosen].sum())


def remove(system: System, removed: np.ndarray) -> tuple[System, Round]:
    """Route every path through a removed state around it. `system` has no loops, and is sorted by row."""
    number = np.where(removed, np.cumsum(removed), np.cumsum(~removed)) - 1
    row, column, value = number[system.row], number[system.column], system.value
    outward, inward = removed[system.row], removed[system.column]
    gone = System(row[outward], column[outward], value[outward], system.side[removed])
    source, via, weight = row[inward], column[inward], value[inward]

    side = system.side[~removed]
    for part in (RIGHT, EXCESS, EXIT):
        side[:, part] = np.logaddexp(side[:, part], log_group_sum(weight + gone.side[via, part], source, len(side)))

    offsets = np.searchsorted(gone.row, np.arange(gone.size + 1))
    fan = np.diff(offsets)[via]
    first = np.repeat(np.arange(len(via)), fan)
    second = np.arange(len(first)) + (offsets[via] - np.cumsum(fan) + fan)[first]
    direct = ~outward & ~inward
    rest = System(
        np.concatenate([row[direct], source[first]]),
        np.concatenate([column[direct], gone.column[second]]),
        np.concatenate([value[direct], weight[first] + gone.value[second]]),
        side,
    )
    return rest.without_loops(), Round(removed, gone)


def solve_acyclic(system: System, budget: Budget) -> np.ndarray | None:
    """Substitute backward, a level at a time. None if there is a cycle, or so many levels that elimination wins."""
    if system.size < _FEWEST_FOR_LEVELS:
        return None
    inward = sparse.csr_array((system.value, (system.column, system.row)), shape=(system.size,) * 2)
    # The routine would skip an entry whose logarithm is 0, so it gets the pattern alone.
    pattern = sparse.csr_array((np.ones(inward.nnz), inward.indices, inward.indptr), shape=inward.shape)
    if connected_components(pattern, connection="strong", return_labels=False) < system.size:
        return None
    solution, pending = system.side[:, RIGHT].copy(), np.bincount(system.row, minlength=system.size)
    level = np.flatnonzero(pending == 0)
    for _ in range(_MOST_LEVELS):
        fan = inward.indptr[level + 1] - inward.indptr[level]
        if not fan.any():
            return solution
        entries = np.arange(fan.sum()) + np.repeat(inward.indptr[level] - np.cumsum(fan) + fan, fan)
        budget.spend(50_000 + 60 * len(entries))
        rows, slot = np.unique(inward.indices[entries], return_inverse=True)
        added = log_group_sum(inward.data[entries] + np.repeat(solution[level], fan), slot, len(rows))
        solution[rows] = np.logaddexp(solution[rows], added)
        pending[rows] -= np.bincount(slot)
        level = rows[pending[rows] == 0]
    return None


def dense_work(size: int) -> float:
    return 0.04 * size**3 + 250.0 * size**2


def solve_dense(system: System, budget: Budget) -> np.ndarray:
    budget.spend(dense_work(system.size))
    table = np.full((system.size, system.size + 3), ZERO)
    table[system.row, system.column] = system.value
    table[:, system.size :] = system.side
    return _absorb(table, budget)[:, RIGHT]


def _absorb(table: np.ndarray, budget: Budget) -> np.ndarray:
    """(I - A)^-1 R for the table [A | R], where R is states outside A and then the three side columns."""
    size = len(table)
    if size == 1:
        budget.spend(0)
        leaving = np.logaddexp(log_sum(table[:, 1:-3]), table[:, EXIT - 3])
        return table[:, 1:] - log_pivot(table[:, 0], leaving, table[:, EXCESS - 3])
    half = size // 2
    upper = _absorb(table[:half], budget)
    lower = _absorb(np.logaddexp(table[half:, half:], log_matmul(table[half:, :half], upper)), budget)
    rest = size - half
    return np.vstack([np.logaddexp(upper[:, rest:], log_matmul(upper[:, :rest], lower)), lower])
