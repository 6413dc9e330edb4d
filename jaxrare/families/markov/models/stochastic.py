"""Checks that turn a user's arrays into probabilities."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from jaxrare.runtime.errors import InputError, LimitError, whole_number

MAX_STATES = 10**8
MAX_TRANSITIONS = 10**9
# Enough for float32, and for thirds written with six digits. Rows within it are rescaled to sum to 1.
SUM_TOLERANCE = 1.001e-6
# Rescaling such a row would be a guess at where more goes than its rare transitions carry.
SHORT_OF_ONE = "More is missing than the smallest one holds, so say where it goes, or write more digits"
SMALLEST_PROBABILITY = float(np.finfo(np.float64).tiny)


class RowSumError(InputError):
    """Carries the row, so that a file reader can add its line."""

    def __init__(self, what: str, row: int, total: float, why: str = "") -> None:
        super().__init__(f"Row {row} of {what} sums to {total:.14g}, not to 1.{why}")
        self.row = row


def _real_array(values: Any, what: str) -> Any:
    try:
        array = values if sparse.issparse(values) else np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError
        return array.astype(np.float64)
    except (TypeError, ValueError):
        raise InputError(f"Expected an array of real numbers for {what}.") from None


def not_probabilities(values: np.ndarray) -> np.ndarray:
    """XLA reads a subnormal number as 0, so those are refused too."""
    return np.flatnonzero(~((values == 0) | ((values >= SMALLEST_PROBABILITY) & np.isfinite(values))))


def _square(matrix: object, what: str) -> sparse.coo_array:
    shape = getattr(matrix, "shape", None) or (0,)
    if shape[0] > MAX_STATES or getattr(matrix, "nnz", 0) > MAX_TRANSITIONS:
        raise LimitError(f"The limit for {what} is {MAX_STATES:,} states and {MAX_TRANSITIONS:,} transitions.")
    matrix = _real_array(matrix, what)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise InputError(f"The shape of {what} is {matrix.shape}; it must be square and not empty.")
    return sparse.coo_array(matrix)


def _checked(entries: sparse.coo_array, what: str) -> sparse.csr_array:
    for bad in not_probabilities(entries.data)[:1]:
        raise InputError(
            f"Entry ({entries.row[bad]}, {entries.col[bad]}) of {what} is {describe_bad(entries.data[bad])}."
        )
    table = entries.tocsr()
    table.eliminate_zeros()
    table.sum_duplicates()
    return table


def jump_chain(matrix: object) -> tuple[sparse.csr_array, np.ndarray]:
    """From a matrix of rates or a generator: the jump chain, and the exit rates."""
    entries = _square(matrix, "the matrix of rates")
    diagonal = np.where((entries.row == entries.col) & (entries.data < 0), entries.data, 0.0)
    entries.data = np.where(diagonal < 0, 0.0, entries.data)
    table = _checked(entries, "the matrix of rates")
    with np.errstate(over="ignore"):
        rates, stated = table.sum(axis=1), -np.bincount(entries.row, diagonal, table.shape[0])
    for row in np.flatnonzero((rates == np.inf) | ((stated > 0) & ~np.isclose(stated, rates, SUM_TOLERANCE, 0)))[:1]:
        raise InputError(f"The rates of row {row} sum to {rates[row]:.12g}, but its diagonal is {-stated[row]:.12g}.")
    table.data = np.maximum(table.data / np.repeat(rates, np.diff(table.indptr)), SMALLEST_PROBABILITY)
    return table + sparse.diags_array((rates == 0).astype(float)), rates


def stochastic_matrix(matrix: object, what: str) -> sparse.csr_array:
    """A canonical copy without stored zeros, each row summing to 1."""
    table = _checked(_square(matrix, what), what)
    totals = table.sum(axis=1)
    for row in np.flatnonzero(np.abs(totals - 1) > SUM_TOLERANCE)[:1]:
        raise RowSumError(what, int(row), totals[row])
    rounding = 4 * np.finfo(np.float32).eps if getattr(matrix, "dtype", None) == np.float32 else 1e-14
    smallest = np.minimum.reduceat(table.data, table.indptr[:-1])
    for row in np.flatnonzero(1 - totals > smallest + rounding * np.sqrt(np.diff(table.indptr)))[:1]:
        raise RowSumError(what, int(row), totals[row], f" {SHORT_OF_ONE}.")
    table.data /= np.repeat(totals, np.diff(table.indptr))
    return table


def describe_bad(value: float) -> str:
    if np.isnan(value):
        return "NaN"
    if value < 0:
        return f"negative ({value:g})"
    return "infinite" if np.isinf(value) else f"below {SMALLEST_PROBABILITY:.1e}, the smallest float64"


def distribution(start: Any, states: int, what: str) -> np.ndarray:
    """One state, {state: probability}, or a probability for each state, as a vector."""
    if not isinstance(start, Mapping) and np.ndim(start) == 0:
        start = {np.asarray(start).item(): 1}
    if isinstance(start, Mapping):
        vector = np.zeros(states)
        chosen = [whole_number(f"A state of {what}", state, 0, states - 1) for state in start]
        vector[chosen] = _real_array(list(start.values()), what)
    else:
        vector = _real_array(start, what)
    if vector.shape != (states,):
        raise InputError(f"Give {what} as one state, or as {states} probabilities; its shape is {vector.shape}.")
    for bad in not_probabilities(vector)[:1]:
        raise InputError(f"Entry {bad} of {what} is {describe_bad(float(vector[bad]))}.")
    if abs(vector.sum() - 1) > SUM_TOLERANCE:
        raise InputError(f"The probabilities of {what} sum to {vector.sum():.12g}, not to 1.")
    return vector / vector.sum()
