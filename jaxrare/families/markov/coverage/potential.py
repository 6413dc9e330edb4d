"""Where a weighted ensemble wants its particles. It shares them out in several ways at once:

- as the model's own law has them;
- by their distance to each disjunct of the target, and the time left;
- by the level of each margin, and the distance;
- by the same and their context, which says which margins are at rare levels. So one margin is followed afresh after
  another has flipped, and a chain of conditions is climbed link by link;
- by the level of each margin that drifts, and the time left, which keeps a count that has risen early;
- by their value, once that has been learned.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrare.families.markov.coverage.cells import TINY, Seen, Table, Weighing, counted, empty_table, mixed, shared_out
from jaxrare.families.markov.coverage.space import Position
from jaxrare.families.markov.coverage.value_tree import ValueTree, values_at
from jaxrare.numerics.vectorised import quick_log

# Of the particles that do not follow the value, in the order above.
_SHARES = 0.1, 0.25, 0.35, 0.3
# If a margin drifts, it first gets this share of them. Its cells are so many levels by so many moments.
_DRIFT_SHARE, _DRIFT_LEVELS, MOMENTS = 0.5, 32, 64
# Beside a margin, this many levels of the distance count as one.
_COARSE = 4
# A level enters the context once for each time that it is this much rarer than its distance.
_RARE = 100


class Focus(NamedTuple):
    """The first `count` of the `margins` are followed, and the `value` gets this `share` of the particles."""

    margins: Any
    count: Any
    value: ValueTree
    share: Any


class Tables(NamedTuple):
    """`weight` is the most that the particles have had together, and `worth` the same times their values."""

    by_distance: Table
    by_alternative: Table
    by_margin: Table
    in_context: Table
    weight: Array
    worth: Array


class Rarest(NamedTuple):
    """For each particle, the `margin` whose level has the fewest `visits`, for one path at the same distance."""

    visits: Array
    margin: Array


class Wanted(NamedTuple):
    """`fullness` is the most cells that a partition has now, and `worth_left` the worth as a share of its peak."""

    potential: Array
    rarest: Rarest
    fullness: Array
    worth_left: Array


def empty_tables(position: Position) -> Tables:
    ways, margins = empty_table(len(position.distances)), empty_table(len(position.levels))
    return Tables(empty_table(1), ways, margins, margins, jnp.float64(0), jnp.float64(0))


def potential_of(
    tables: Tables, position: Position, period: Array, features: Array, focus: Focus, weighing: Weighing
) -> tuple[Tables, Wanted]:
    distance, ways = position.distances.min(axis=0) // _COARSE, len(position.distances)
    by_distance, as_far, _ = counted(tables.by_distance, jnp.int32(0), distance, weighing)

    def near_alternative(row: Array) -> Array:
        return mixed(position.distances[row], period)

    def at_level(row: Array) -> Array:
        return mixed(position.levels[row], distance)

    def note_rarity(notes: tuple[Rarest, Array], row: Array, seen: Seen) -> tuple[Rarest, Array]:
        rarest, context = notes
        visits = seen.visits / as_far.peak
        rarest = Rarest(jnp.minimum(visits, rarest.visits), jnp.where(visits < rarest.visits, row, rarest.margin))
        rarity = (quick_log(as_far.peak / seen.peak) / math.log(_RARE)).astype(jnp.int32)
        return rarest, context + jnp.where(rarity > 0, mixed(row, rarity), 0)

    notes = Rarest(jnp.ones_like(weighing.weights), jnp.zeros_like(distance)), jnp.zeros_like(distance, jnp.uint32)
    followed = focus.margins, focus.count
    by_alternative, _ = shared_out(
        tables.by_alternative, jnp.arange(ways, dtype=jnp.int32), ways, near_alternative, weighing
    )
    by_margin, (rarest, context) = shared_out(tables.by_margin, *followed, at_level, weighing, note_rarity, notes)
    in_context, _ = shared_out(tables.in_context, *followed, lambda row: at_level(row) + context, weighing)

    values = values_at(focus.value, features)
    worth_now = jnp.sum(weighing.weights * values) + TINY
    worth = jnp.maximum(tables.worth, worth_now)
    weight = jnp.maximum(tables.weight * weighing.remembers, weighing.weights.sum() + TINY)
    exploring = 1 / weight, by_alternative.potential, by_margin.potential, in_context.potential
    potential = sum(share * part for share, part in zip(_SHARES, exploring, strict=True))
    is_usual = as_far.peak > as_far.peak.max() / _RARE
    by_pace, has_drift = _by_pace(position, features[0], focus, weighing._replace(weights=is_usual * weighing.weights))
    potential += has_drift * _DRIFT_SHARE * (is_usual * by_pace - potential)
    potential = (1 - focus.share) * potential + focus.share * values / worth

    tables = Tables(by_distance, by_alternative.table, by_margin.table, in_context.table, weight, worth)
    fullness = jnp.maximum(by_alternative.fullness, by_margin.fullness)
    return tables, Wanted(potential, rarest, fullness, worth_now / worth)


def _by_pace(position: Position, moment: Array, focus: Focus, weighing: Weighing) -> tuple[Array, Array]:
    """The potential for the followed margins that drift, and whether there are any.

    Such a margin passes through far more cells than a table has slots, so only this step's weights count.
    """
    drifts = jnp.broadcast_to(position.drift, len(focus.margins))[focus.margins]
    drifts &= jnp.arange(len(drifts)) < focus.count
    rows = jnp.asarray(focus.margins)[jnp.nonzero(drifts, size=len(drifts))[0]]

    def add_partition(place: Array, potential: Array) -> Array:
        cells = position.levels[rows[place]] % _DRIFT_LEVELS * MOMENTS + jnp.clip(moment, 0, MOMENTS - 1)
        held = jnp.zeros(_DRIFT_LEVELS * MOMENTS).at[cells].add(weighing.weights)
        return potential + 1 / jnp.maximum(held[cells], weighing.floor)

    potential = lax.fori_loop(0, drifts.sum(), add_partition, jnp.zeros_like(weighing.weights))
    return potential / (jnp.sum(potential * weighing.weights) + 1e-9), drifts.any()
