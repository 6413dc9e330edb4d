"""A study's runs as they come in: arrays of their final size, and which cells are filled."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

# Some runs, with an entry for each in every column. "point" and "replication" say which they are.
Block = dict[str, np.ndarray]
# One run's results, of which a learning curve is a list.
Record = dict[str, Any]


def block_of(row: int, numbers: np.ndarray, records: Sequence[Record]) -> Block:
    block = {"point": np.full(len(numbers), row), "replication": numbers}
    for name, first in records[0].items():
        column = [record[name] for record in records]
        if isinstance(first, list):
            longest = max(map(len, column))
            column = [curve + [math.nan] * (longest - len(curve)) for curve in column]
        block[name] = np.array(column)
    return block


def joined(blocks: Sequence[Block]) -> Block:
    def stacked(columns: list[np.ndarray]) -> np.ndarray:
        if columns[0].ndim > 1:
            columns = [_padded(column, max(each.shape[1] for each in columns)) for column in columns]
        return np.concatenate(columns)

    return {name: stacked([block[name] for block in blocks]) for name in blocks[0]}


def _padded(curves: np.ndarray, length: int) -> np.ndarray:
    return np.pad(curves, [*[(0, 0)] * (curves.ndim - 1), (0, length - curves.shape[-1])], constant_values=math.nan)


class Runs:
    """A learning curve is padded with NaN to the longest."""

    def __init__(self, points: int, replications: int) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.done = np.zeros((points, replications), bool)

    def add(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells."""
        cells = block["point"], block["replication"]
        for name, column in block.items():
            if name not in ("point", "replication"):
                place: Any = (*cells, *map(slice, column.shape[1:]))
                self._fitting(name, column)[place] = column
        # Last, so that an interrupt leaves no cell half filled.
        self.done[cells] = True
        return cells

    def _fitting(self, name: str, column: np.ndarray) -> np.ndarray:
        if (array := self.arrays.get(name)) is None:
            array = np.zeros((*self.done.shape, *[0] * (column.ndim - 1)), column.dtype)
        if column.ndim > 1 and column.shape[1] > array.shape[2]:
            array = _padded(array, column.shape[1])
        self.arrays[name] = array.astype(np.promote_types(array.dtype, column.dtype), copy=False)
        return self.arrays[name]


def block_in(arrays: dict[str, np.ndarray], chosen: np.ndarray) -> Block:
    rows, numbers = np.nonzero(chosen)
    results = {name: array[chosen] for name, array in arrays.items() if array.ndim > 1}
    return {"point": rows, "replication": numbers} | results
