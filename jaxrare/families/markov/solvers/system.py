"""The linear system x = A x + b with no negative entry, held in logarithms."""

from dataclasses import dataclass

import numpy as np

from jaxrare.numerics.logs import ZERO, log, log_group_sum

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
