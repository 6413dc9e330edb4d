"""Where a weighted ensemble wants its particles. It shares them out in several ways at once:

- as the model's own law has them;
- by their distance to each disjunct of the target, and the time left;
- by the level of each margin, and the distance;
- by the same and their context, which says which margins are at rare levels. So one margin is followed afresh after
  another has flipped, and a chain of conditions is climbed link by link;
- by the level of each margin that drifts, and the time left, which keeps a count that has risen early;
- by their value, once that has been learned.

Each cell of such a partition gets about as many particles, however little weight it has. Cells are hashed into slots.
Two that share one by chance cost variance, but bias nothing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare.families.markov.coverage.space import Position
from jaxrare.families.markov.coverage.value_tree import ValueTree, values_at
from jaxrare.numerics.arrays import quick_log

TINY = 1e-290
# The time bound is cut into so many.
MOMENTS = 64


@dataclass(frozen=True)
class _Tuning:
    # A partition has about as many slots as a population has particles.
    slot_bits: int = 11
    # The weight in a cell is averaged over about this many steps.
    memory: int = 8
    # A partition with more cells than this gets no more particles for them.
    most_cells: int = 100
    # Of the particles that do not follow the value, in the order above.
    shares: tuple[float, ...] = 0.1, 0.25, 0.35, 0.3
    # If a margin drifts, it first gets this share of them. Its cells are so many levels by the moments.
    drift_share: float = 0.5
    drift_levels: int = 32
    # Beside a margin, this many levels of the distance count as one.
    coarse: int = 4
    # A level enters the context once for each time that it is this much rarer than its distance.
    rare: int = 100


_TUNING = _Tuning()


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
    slots = jnp.zeros((rows, 2**_TUNING.slot_bits))
    return Table(slots, slots, slots, jnp.zeros(rows))


def counted(table: Table, row: Array, keys: Array, weighing: Weighing) -> tuple[Table, Seen, Array]:
    """The table with one partition's step added, what the particles see there, and the cells that it has now.

    Each array is read only after it is written, so that XLA need not copy it.
    """

    def with_row(rows: Array, new: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, new, row, 0)

    slots = (mixed(weighing.salt, keys) >> (32 - _TUNING.slot_bits)).astype(jnp.int32)
    unchecked: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    held = jnp.zeros(2**_TUNING.slot_bits).at[slots].add(weighing.weights, **unchecked)
    recent = with_row(table.recent, table.recent[row] * (1 - 1 / _TUNING.memory) + held / _TUNING.memory)
    peak = with_row(table.peak, jnp.maximum(recent[row], table.peak[row] if weighing.remembers else 0.0) + TINY)
    visits = with_row(table.visits, table.visits[row] + held)
    now = jnp.sum(held / jnp.maximum(peak[row], weighing.floor))
    cells = with_row(table.cells, table.cells[row] * (1 - 1 / _TUNING.memory) + now / _TUNING.memory)
    seen = Seen(*(rows.ravel().at[slots + (row << _TUNING.slot_bits)].get(**unchecked) for rows in (peak, visits)))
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
        factor = 1 / jnp.maximum(table.cells[row], _TUNING.most_cells)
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


class Focus(NamedTuple):
    """The first `count` of the `margins` are followed, and the `value` gets this `share` of the particles."""

    margins: Any
    count: Any
    value: ValueTree
    share: Any


class Tables(NamedTuple):
    """`weight` is the most that the particles have had together, and `importance` the same times their values."""

    by_distance: Table
    by_alternative: Table
    by_margin: Table
    in_context: Table
    weight: Array
    importance: Array


class Rarest(NamedTuple):
    """For each particle, the `margin` whose level has the fewest `visits`, for one path at the same distance."""

    visits: Array
    margin: Array


class Wanted(NamedTuple):
    """`fullness` is the most cells that a partition has now, and `importance_left` the importance as a share of its
    peak.
    """

    potential: Array
    rarest: Rarest
    fullness: Array
    importance_left: Array


def empty_tables(position: Position) -> Tables:
    ways, margins = empty_table(len(position.distances)), empty_table(len(position.levels))
    return Tables(empty_table(1), ways, margins, margins, jnp.float64(0), jnp.float64(0))


def potential_of(
    tables: Tables, position: Position, period: Array, features: Array, focus: Focus, weighing: Weighing
) -> tuple[Tables, Wanted]:
    distance, ways = position.distances.min(axis=0) // _TUNING.coarse, len(position.distances)
    by_distance, as_far, _ = counted(tables.by_distance, jnp.int32(0), distance, weighing)

    def near_alternative(row: Array) -> Array:
        return mixed(position.distances[row], period)

    def at_level(row: Array) -> Array:
        return mixed(position.levels[row], distance)

    def note_rarity(notes: tuple[Rarest, Array], row: Array, seen: Seen) -> tuple[Rarest, Array]:
        rarest, context = notes
        visits = seen.visits / as_far.peak
        rarest = Rarest(jnp.minimum(visits, rarest.visits), jnp.where(visits < rarest.visits, row, rarest.margin))
        rarity = (quick_log(as_far.peak / seen.peak) / math.log(_TUNING.rare)).astype(jnp.int32)
        return rarest, context + jnp.where(rarity > 0, mixed(row, rarity), 0)

    notes = Rarest(jnp.ones_like(weighing.weights), jnp.zeros_like(distance)), jnp.zeros_like(distance, jnp.uint32)
    followed = focus.margins, focus.count
    by_alternative, _ = shared_out(
        tables.by_alternative, jnp.arange(ways, dtype=jnp.int32), ways, near_alternative, weighing
    )
    by_margin, (rarest, context) = shared_out(tables.by_margin, *followed, at_level, weighing, note_rarity, notes)
    in_context, _ = shared_out(tables.in_context, *followed, lambda row: at_level(row) + context, weighing)

    values = values_at(focus.value, features)
    importance_now = jnp.sum(weighing.weights * values) + TINY
    importance = jnp.maximum(tables.importance, importance_now)
    weight = jnp.maximum(tables.weight * weighing.remembers, weighing.weights.sum() + TINY)
    exploring = 1 / weight, by_alternative.potential, by_margin.potential, in_context.potential
    potential = sum(share * part for share, part in zip(_TUNING.shares, exploring, strict=True))
    is_usual = as_far.peak > as_far.peak.max() / _TUNING.rare
    by_pace, has_drift = _by_pace(position, features[0], focus, weighing._replace(weights=is_usual * weighing.weights))
    potential += has_drift * _TUNING.drift_share * (is_usual * by_pace - potential)
    potential = (1 - focus.share) * potential + focus.share * values / importance

    tables = Tables(by_distance, by_alternative.table, by_margin.table, in_context.table, weight, importance)
    fullness = jnp.maximum(by_alternative.fullness, by_margin.fullness)
    return tables, Wanted(potential, rarest, fullness, importance_now / importance)


def _by_pace(position: Position, moment: Array, focus: Focus, weighing: Weighing) -> tuple[Array, Array]:
    """The potential for the followed margins that drift, and whether there are any.

    Such a margin passes through far more cells than a table has slots, so only this step's weights count.
    """
    drifts = jnp.broadcast_to(position.drift, len(focus.margins))[focus.margins]
    drifts &= jnp.arange(len(drifts)) < focus.count
    rows = jnp.asarray(focus.margins)[jnp.nonzero(drifts, size=len(drifts))[0]]

    def add_partition(place: Array, potential: Array) -> Array:
        cells = position.levels[rows[place]] % _TUNING.drift_levels * MOMENTS + jnp.clip(moment, 0, MOMENTS - 1)
        held = jnp.zeros(_TUNING.drift_levels * MOMENTS).at[cells].add(weighing.weights)
        return potential + 1 / jnp.maximum(held[cells], weighing.floor)

    potential = lax.fori_loop(0, drifts.sum(), add_partition, jnp.zeros_like(weighing.weights))
    return potential / (jnp.sum(potential * weighing.weights) + 1e-9), drifts.any()
