"""Partitions of a weighted ensemble's particles. Each cell gets about as many particles, however little weight it has.

Cells are hashed into slots. Two that share one by chance cost variance, but bias nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

TINY = 1e-290
_SLOT_BITS = 11
# The weight in a cell is averaged over about this many steps.
_MEMORY = 8
# A partition with more cells than this gets no more particles for them.
_MOST_CELLS = 100


class Table(NamedTuple):
    """A row for each partition. A slot has its `recent` weight, the most that this has been, and the weight of all
    its `visits`. Of a partition's `cells`, one that has drained or is negligible counts as a fraction.
    """

    recent: Array
    peak: Array
    visits: Array
    cells: Array


class Weighing(NamedTuple):
    """A cell that has never held the weight `floor` gets fewer particles in proportion. So does one that has drained,
    if the table `remembers`.
    """

    weights: Array
    floor: Array
    salt: Array
    remembers: bool


class Seen(NamedTuple):
    """For each particle, the peak weight and the visits of its cell."""

    peak: Array
    visits: Array


class Shares(NamedTuple):
    """The weights times the `potential` add up to about 1. `fullness` is the most cells that a partition has now."""

    table: Table
    potential: Array
    fullness: Array


def empty_table(rows: int) -> Table:
    slots = jnp.zeros((rows, 2**_SLOT_BITS))
    return Table(slots, slots, slots, jnp.zeros(rows))


def counted(table: Table, row: Array, keys: Array, weighing: Weighing) -> tuple[Table, Seen, Array]:
    """The table with one partition's step added, what the particles see there, and the cells that it has now.

    Each array is read only after it is written, so that XLA need not copy it.
    """

    def with_row(rows: Array, new: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, new, row, 0)

    slots = (mixed(weighing.salt, keys) >> (32 - _SLOT_BITS)).astype(jnp.int32)
    unchecked: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    held = jnp.zeros(2**_SLOT_BITS).at[slots].add(weighing.weights, **unchecked)
    recent = with_row(table.recent, table.recent[row] * (1 - 1 / _MEMORY) + held / _MEMORY)
    peak = with_row(table.peak, jnp.maximum(recent[row], table.peak[row] if weighing.remembers else 0.0) + TINY)
    visits = with_row(table.visits, table.visits[row] + held)
    now = jnp.sum(held / jnp.maximum(peak[row], weighing.floor))
    cells = with_row(table.cells, table.cells[row] * (1 - 1 / _MEMORY) + now / _MEMORY)
    seen = Seen(*(rows.ravel().at[slots + (row << _SLOT_BITS)].get(**unchecked) for rows in (peak, visits)))
    return Table(recent, peak, visits, cells), seen, now


def shared_out(
    table: Table,
    rows: Array,
    count: Array | int,
    keys_of: Callable[[Array], Array],
    weighing: Weighing,
    note: Callable[[Any, Array, Seen], Any] = lambda notes, row, seen: notes,
    notes: Any = None,
) -> tuple[Shares, Any]:
    """For the first `count` of these `rows`, one after another. `note` may keep what the particles see in each.

    Only the rows in use cost time, and no new kernel is needed when those change.
    """

    def add_partition(place: Array, carry: tuple[Shares, Array, Any]) -> tuple[Shares, Array, Any]:
        (table, potential, fullness), total, notes = carry
        row = rows[place]
        table, seen, now = counted(table, row, keys_of(row), weighing)
        factor = 1 / jnp.maximum(table.cells[row], _MOST_CELLS)
        shares = Shares(table, potential + factor / jnp.maximum(seen.peak, weighing.floor), jnp.maximum(fullness, now))
        return shares, total + factor * table.cells[row], note(notes, row, seen)

    first = Shares(table, jnp.zeros_like(weighing.weights), jnp.float64(0))
    shares, total, notes = lax.fori_loop(0, count, add_partition, (first, jnp.float64(1e-9), notes))
    return shares._replace(potential=shares.potential / total), notes


def mixed(*parts: Array) -> Array:
    """A hash of whole numbers."""
    value = jnp.uint32(1)
    for part in parts:
        value = (value + part.astype(jnp.uint32)) * np.uint32(0x9E3779B1)
        value ^= value >> 15
    return value
