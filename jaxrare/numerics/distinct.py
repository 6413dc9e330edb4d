"""Telling the rows of a table of whole numbers apart."""

import numpy as np


def row_keys(table: np.ndarray) -> np.ndarray:
    """The bytes of each row as one item, which sorts far faster than the row does."""
    return np.ascontiguousarray(table).view(f"V{table.itemsize * table.shape[1]}").ravel()


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And the place of each row among them."""
    _, first, places = np.unique(row_keys(table), return_index=True, return_inverse=True)
    return table[first], places
