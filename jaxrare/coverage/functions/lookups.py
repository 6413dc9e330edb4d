"""The branches of a look-up in a table: its index is taken to be that of one of the table's unusual entries."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxrare.coverage.functions.branches import ENTRY, OPERAND, Tracker, Value
from jaxrare.numerics.source import Source

# Every entry of a smaller table is a branch.
_ENTRIES = 8


def steered(tracker: Tracker, equation: JaxprEqn, operands: list[Value], source: Source) -> list[Value]:
    """The operands of `gather` or `dynamic_slice`, with the index as the branch has it."""
    table, *indices = operands
    if equation.primitive.name == "gather":
        axes = equation.params["dimension_numbers"].start_index_map
        return [table, _steered_index(tracker, source, indices[0], _unusual_places(table.array, axes))]
    axes = [axis for axis, index in enumerate(indices) if index.varies]
    arrays, marks = (jnp.stack([getattr(indices[axis], part) for axis in axes]) for part in ("array", "marked"))
    index = _steered_index(tracker, source, Value(arrays, True, marks), _unusual_places(table.array, axes))
    for place, axis in enumerate(axes):
        indices[axis] = Value(index.array[place], True, index.mark[place])
    return [table, *indices]


def is_interpolation(equation: JaxprEqn, operands: list[Value]) -> bool:
    """Whether it is a call of `jax.numpy.interp` in a table of real numbers that does not vary."""
    if equation.params.get("name") != "_interp" or any(each.varies for each in operands[1:]):
        return False
    return operands[0].varies and not jnp.iscomplexobj(operands[2].array)


def within_segment(tracker: Tracker, operands: list[Value], source: Source) -> list[Value]:
    """The operands of `interp`, with the argument as the branch has it: in a segment that ends at an unusual knot."""
    argument, knots, table = operands[:3]
    (places,) = _unusual_places(table.array, [0]).T
    edges = jnp.pad(jnp.asarray(knots.array, float), 1, constant_values=(-jnp.inf, jnp.inf))
    lows, highs = edges[places], edges[places + 2]
    points = jnp.asarray(argument.array, float)
    taken = tracker.taken(source, (*points.shape, len(places)), OPERAND, only_if_rare=True)
    is_taken, chosen = taken.any(axis=-1), taken.argmax(axis=-1)
    wanted = jnp.where(is_taken, jnp.clip(points, lows[chosen], highs[chosen]), points)
    tracker.violates(is_taken, jnp.abs(wanted - points) / tracker.scale_of(points))
    return [Value(wanted.astype(argument.array.dtype), True, argument.marked | is_taken), *operands[1:]]


def _steered_index(tracker: Tracker, source: Source, index: Value, places: Array) -> Value:
    """The last axis of the `index` has its coordinates, and `places` has a row of them for each branch."""
    taken = tracker.taken(source, (*index.array.shape[:-1], len(places)), ENTRY)
    is_taken = taken.any(axis=-1, keepdims=True)
    wanted = jnp.where(is_taken, places[taken.argmax(axis=-1)].astype(index.array.dtype), index.array)
    tracker.violates(is_taken, jnp.abs(1.0 * wanted - index.array) / tracker.scale_of(index.array))
    return Value(wanted, True, index.marked | is_taken)


def _unusual_places(table: Array, axes: Sequence[int]) -> Array:
    """Along these `axes`: of the largest entry, the least, and those that stand out most from their neighbours."""
    shape = [table.shape[axis] for axis in axes]
    with jax.ensure_compile_time_eval():
        rows = jnp.moveaxis(jnp.asarray(table, float), axes, range(len(axes))).reshape(math.prod(shape), -1)
        rows = jnp.nan_to_num(rows, posinf=1e300, neginf=-1e300)
        if len(rows) <= _ENTRIES:
            chosen = jnp.arange(len(rows))
        else:
            bends = jnp.abs(jnp.diff(jnp.pad(rows, [(1, 1), (0, 0)], mode="edge"), 2, axis=0)).max(axis=1)
            extremes = jnp.array([rows.max(axis=1).argmax(), rows.min(axis=1).argmin()])
            _, chosen = lax.top_k(bends.at[extremes].set(jnp.inf), _ENTRIES)
        return jnp.stack(jnp.unravel_index(chosen, shape), axis=-1)
