"""Fixed selections and sums of an array's rows, in NumPy or JAX. Any further axes hold paths."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

# Up to this many terms are added one by one, which XLA fuses with what makes them.
_UNROLLED = 4


def rows_at(values: Any, index: np.ndarray) -> Any:
    """`values[index]` for a vector that is known before tracing. A slice costs less than a gather, so it is preferred."""
    first, strides = int(index[0]), np.diff(index)
    stride = int(strides[0]) if len(strides) else 1
    if stride > 0 and np.all(strides == stride):
        return values[first : int(index[-1]) + 1 : stride]
    if isinstance(values, np.ndarray):
        return values.take(index, axis=0)
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def column(values: Any, like: Any) -> Any:
    """A vector with an entry for each row of an array `like` this, shaped to broadcast with it."""
    return values.reshape(len(values), *[1] * (like.ndim - 1))


def folded(xp: ModuleType, op: str, values: Any, table: np.ndarray) -> Any:
    """For each row of `table`, the rows of `values` that it lists, joined by one of + & | min max."""
    pair, many = {
        "+": (xp.add, xp.sum),
        "&": (xp.logical_and, xp.all),
        "|": (xp.logical_or, xp.any),
        "min": (xp.minimum, xp.min),
        "max": (xp.maximum, xp.max),
    }[op]
    count, terms = table.shape
    if terms > _UNROLLED:
        chosen = rows_at(values, table.ravel()).reshape(count, terms, *values.shape[1:])
        return many(chosen, axis=1, **({"dtype": values.dtype} if op == "+" else {}))
    total = rows_at(values, table[:, 0])
    for term in range(1, terms):
        total = pair(total, rows_at(values, table[:, term]))
    return total


def in_order(xp: ModuleType, pieces: Sequence[Any], order: np.ndarray) -> Any:
    """Row `order[i]` of the joined pieces, for each i."""
    joined = pieces[0] if len(pieces) == 1 else xp.concatenate(pieces)
    return rows_at(joined, order)


class RowSums:
    """Adds row i of an array to row `owner[i]` of one with `size` rows, without a scatter."""

    def __init__(self, owner: Sequence[int], size: int) -> None:
        self.owner, self.size = np.array(owner, np.int32), size
        by_owner, counts = np.argsort(self.owner, kind="stable"), np.bincount(self.owner, minlength=size)
        first = np.cumsum(counts) - counts
        # Owners with equally many rows share a table. Those with none share one row of zeros, which comes last.
        self._tables, self._order, done = list[np.ndarray](), np.full(size, np.count_nonzero(counts), np.int32), 0
        for count in np.unique(counts[counts > 0]):
            owners = np.flatnonzero(counts == count)
            self._tables.append(by_owner[first[owners, None] + np.arange(count)].astype(np.int32))
            self._order[owners], done = done + np.arange(len(owners)), done + len(owners)
        self._has_empty = done < size

    def __call__(self, xp: ModuleType, values: Any) -> Any:
        pieces = [folded(xp, "+", values, table) for table in self._tables]
        return in_order(xp, pieces + [xp.zeros((1, *values.shape[1:]), values.dtype)] * self._has_empty, self._order)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RowSums) and self.size == other.size and np.array_equal(self.owner, other.owner)

    def __hash__(self) -> int:
        return hash((self.size, self.owner.tobytes()))
