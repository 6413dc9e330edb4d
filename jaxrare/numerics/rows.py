"""The rows of an array: fixed selections and sums of them in NumPy or JAX, and telling them apart. Any further axes
hold paths.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

# Up to this many terms are joined one by one, which XLA fuses with what makes them.
_UNROLLED = 4
# For each operator: its function of two arrays, and of an axis.
_JOINS = {
    "+": ("add", "sum"),
    "&": ("logical_and", "all"),
    "|": ("logical_or", "any"),
    "min": ("minimum", "min"),
    "max": ("maximum", "max"),
}


class Rows:
    """Takes the rows at an `index` that is known before tracing: as a slice if it can, which costs less."""

    def __init__(self, index: Sequence[int] | np.ndarray) -> None:
        self.index = np.array(index, np.int32)
        stride = int(self.index[1] - self.index[0]) if len(self.index) > 1 else 1
        is_even = len(self.index) and stride > 0 and np.all(np.diff(self.index) == stride)
        self._slice = slice(int(self.index[0]), int(self.index[-1]) + 1, stride) if is_even else None

    def __call__(self, values: Any) -> Any:
        if self._slice is not None:
            return values[self._slice]
        if isinstance(values, np.ndarray):
            return values.take(self.index, axis=0)
        return values.at[self.index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def column(values: Any, like: Any) -> Any:
    """A vector with an entry for each row of an array `like` this, shaped to broadcast with it."""
    return values.reshape(len(values), *[1] * (like.ndim - 1))


class Fold:
    """For each row of `table`, the rows of an array that it lists, joined by `op`. One column needs no operator."""

    def __init__(self, op: str, table: np.ndarray) -> None:
        self._op, self._shape = op, table.shape
        self._terms = [Rows(table.ravel())] if table.shape[1] > _UNROLLED else [Rows(each) for each in table.T]

    def __call__(self, xp: ModuleType, values: Any) -> Any:
        total = self._terms[0](values)
        if self._shape[1] > _UNROLLED:
            options = {"dtype": values.dtype} if self._op == "+" else {}
            return getattr(xp, _JOINS[self._op][1])(total.reshape(*self._shape, *values.shape[1:]), axis=1, **options)
        for term in self._terms[1:]:
            total = getattr(xp, _JOINS[self._op][0])(total, term(values))
        return total


def in_order(xp: ModuleType, pieces: Sequence[Any], order: Rows) -> Any:
    return order(pieces[0] if len(pieces) == 1 else xp.concatenate(pieces))


class RowSums:
    """Adds row i of an array to row `owner[i]` of one with `size` rows, without a scatter. `spread` is the reverse."""

    def __init__(self, owner: Sequence[int], size: int) -> None:
        self.owner, self.size, self.spread = np.array(owner, np.int32), size, Rows(owner)
        by_owner, counts = np.argsort(self.owner, kind="stable"), np.bincount(self.owner, minlength=size)
        first = np.cumsum(counts) - counts
        # Owners with equally many rows share a table. Those with none share one row of zeros, which comes last.
        self._folds, order, done = list[Fold](), np.full(size, np.count_nonzero(counts)), 0
        for count in np.unique(counts[counts > 0]):
            owners = np.flatnonzero(counts == count)
            self._folds.append(Fold("+", by_owner[first[owners, None] + np.arange(count)]))
            order[owners], done = done + np.arange(len(owners)), done + len(owners)
        self._order, self._has_empty = Rows(order), done < size

    def __call__(self, xp: ModuleType, values: Any) -> Any:
        pieces = [fold(xp, values) for fold in self._folds]
        if self._has_empty:
            pieces.append(xp.zeros((1, *values.shape[1:]), values.dtype))
        return in_order(xp, pieces, self._order)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RowSums) and self.size == other.size and np.array_equal(self.owner, other.owner)

    def __hash__(self) -> int:
        return hash((self.size, self.owner.tobytes()))


def row_keys(table: np.ndarray) -> np.ndarray:
    """The bytes of each row as one item, which sorts far faster than the row does."""
    return np.ascontiguousarray(table).view(f"V{table.itemsize * table.shape[1]}").ravel()


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And the place of each row among them."""
    _, first, places = np.unique(row_keys(table), return_index=True, return_inverse=True)
    return table[first], places
