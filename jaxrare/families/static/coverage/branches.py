"""A function's branches, and how far its inputs are from taking one.

A branch is one way through an operation that selects: a side of `where` or `abs`, an operand of `max` or `min`, an
alternative of `|`. A steep function such as `exp`, or a division, has a branch for each end of its argument's range.

The function is evaluated as if one branch were taken. What depends on it is marked, and each later selection takes the
marked operand too, so that the result shows that branch alone, whatever its units. Where these choices are not the
function's own, the shortfall adds to a violation. At a violation of 0, the result is the function's.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxrare.families.static.jaxprs import Source

# The kinds of branch: a side of a test, an operand that is selected, an entry of a table, and three ends of a range.
SIDE, OPERAND, ENTRY, ABOVE, BELOW, POLE = range(6)
WHOLE = -1

# Every entry of a smaller table is a branch.
_ENTRIES = 8


class Value(NamedTuple):
    """An array that `varies` with the inputs or not. One that may depend on the branch has a `mark` for each element.

    A truth value has its distances `to_true` and `to_false`, and so has a number that was made from one.
    """

    array: Any
    varies: bool = False
    mark: Any = None
    to_true: Any = None
    to_false: Any = None

    @property
    def marked(self) -> Array:
        return jnp.zeros(jnp.shape(self.array), bool) if self.mark is None else self.mark

    @property
    def distances(self) -> tuple[Array, Array]:
        """Where nothing tells how near a change is, it is one unit away; or out of reach, for a constant."""
        if self.to_true is not None:
            return self.to_true, self.to_false
        far = 1.0 if self.varies else jnp.inf
        return jnp.where(self.array, 0.0, far), jnp.where(self.array, far, 0.0)


class Site(NamedTuple):
    """An operation's `size` branches of one `kind`. An end of a range has its arguments in the gaps from `slot`.

    Some are worth a search `only_if_rare`.
    """

    source: Source
    kind: int
    size: int
    slot: int
    only_if_rare: bool


class Branch(NamedTuple):
    """The branch with this `number` is taken, and perhaps `another`. An end of a range begins at the `threshold`."""

    number: Any = WHOLE
    another: Any = WHOLE
    threshold: Any = 0.0


class Tracker:
    """One evaluation. Each number whose size matters, such as a comparison's difference, is a gap, and has a scale.

    Without `scales`, all are 1. In a loop, an operation has branches and gaps for each of its `turns`.
    """

    def __init__(self, branch: Branch, scales: Array | None) -> None:
        self.branch, self._scales, self.violation = branch, scales, jnp.float64(0)
        self.sites, self.gaps, self.unseen = list[Site](), list[Array](), list[Source]()
        self.turn: Array | int = 0
        self.turns, self._branches, self._slots = 1, 0, 0

    def scale_of(self, gap: Array) -> Array:
        first, self._slots = self._slots + self.turn * gap.size, self._slots + self.turns * gap.size
        self.gaps.append(gap.astype(float))
        if self._scales is None:
            return jnp.ones(gap.shape)
        return self._scales[first + jnp.arange(gap.size)].reshape(gap.shape)

    def taken(self, source: Source, shape: tuple[int, ...], kind: int = SIDE, only_if_rare: bool = False) -> Array:
        """For each element of an array with this shape, whether it is the branch."""
        size = math.prod(shape)
        numbers = (self._branches + self.turn * size + jnp.arange(size)).reshape(shape)
        self.sites.append(Site(source, kind, self.turns * size, self._slots, only_if_rare))
        self._branches += self.turns * size
        return (numbers == self.branch.number) | (numbers == self.branch.another)

    def violates(self, where: Array, distance: Array) -> None:
        self.violation += jnp.sum(jnp.where(where, jnp.maximum(distance, 0), 0.0))

    def compared(self, holds: Array, excess: Array, is_equality: bool, marked: Array) -> Value:
        """`excess` is positive on one side of the condition. The other side of an equality is everywhere."""
        distance = jnp.maximum(jnp.nan_to_num(jnp.abs(excess) / self.scale_of(excess), nan=1.0, posinf=jnp.inf), 1e-100)
        distance = jnp.where(is_equality & (excess == 0), 1.0, distance)
        return Value(holds, True, marked, jnp.where(holds, 0.0, distance), jnp.where(holds, distance, 0.0))

    def decided(self, source: Source, test: Value, if_false: Array, if_true: Array) -> tuple[Array, Array]:
        """A selection's test as the branch has it, and where it is marked. The marks on the two cases are given."""
        to_true, to_false = test.distances
        shape = jnp.broadcast_shapes(jnp.shape(test.array), if_true.shape)
        is_true, is_false = (self.taken(source, jnp.shape(test.array)) if test.varies else np.False_ for _ in range(2))
        # A test that cannot change leaves nothing to choose.
        must_hold = is_true | (if_true & ~if_false & ~is_false & (to_true < jnp.inf))
        must_fail = is_false | (if_false & ~if_true & ~is_true & (to_false < jnp.inf))
        self.violates(must_hold, to_true)
        self.violates(must_fail, to_false)
        holds = jnp.broadcast_to((jnp.asarray(test.array, bool) | must_hold) & ~must_fail, shape)
        return holds, test.marked | is_true | is_false | jnp.where(holds, if_true, if_false)

    def greatest(self, source: Source, operands: Array, marked: Array, axes: tuple[int, ...]) -> tuple[Array, Array]:
        """The maximum over the `axes` as the branch has it, and where it is marked."""
        taken = self.taken(source, operands.shape, OPERAND)
        marked = jnp.where(taken.any(axes, keepdims=True), taken, marked)
        is_marked, least = marked.any(axes), operands.min(axes, keepdims=True)
        shortfall = jnp.where(operands == (most := operands.max(axes, keepdims=True)), 0, most - operands)
        self.violates(is_marked, jnp.where(marked, shortfall / self.scale_of(shortfall), jnp.inf).min(axes))
        return jnp.where(is_marked, jnp.where(marked, operands, least).max(axes), operands.max(axes)), is_marked

    def any_of(self, source: Source, operands: Value, axes: tuple[int, ...]) -> Value:
        """An "or" is as near to true as its nearest operand, and false only when all are."""
        to_true, to_false = operands.distances
        taken = self.taken(source, operands.array.shape, OPERAND)
        self.violates(taken, to_true)
        to_true, to_false = jnp.where(taken, 0.0, to_true), jnp.where(taken, jnp.inf, to_false)
        marked = jnp.where(taken.any(axes, keepdims=True), taken, operands.marked)
        counts = marked | ~marked.any(axes, keepdims=True)
        nearest = jnp.where(counts, to_true, jnp.inf).min(axes, initial=jnp.inf)
        return Value((operands.array | taken).any(axes), True, marked.any(axes), nearest, to_false.sum(axes))

    def at_an_end(self, source: Source, argument: Value, kinds: tuple[int, ...], only_if_rare: bool = False) -> Value:
        """A steep function's argument as the branch has it."""
        array, marked, threshold = argument.array, argument.marked, self.branch.threshold
        taken = [self.taken(source, array.shape, kind, only_if_rare) for kind in kinds]
        scale = self.scale_of(array)
        ends: dict[int, Callable[[], Array]] = {
            ABOVE: lambda: jnp.maximum(array, threshold),
            BELOW: lambda: jnp.minimum(array, threshold),
            POLE: lambda: jnp.clip(array, -threshold, threshold),
        }
        moved = array
        for kind, is_taken in zip(kinds, taken, strict=True):
            moved, marked = jnp.where(is_taken, ends[kind]().astype(array.dtype), moved), marked | is_taken
        self.violates(moved != array, jnp.abs(moved - array) / scale)
        return Value(moved, True, marked)


def negated(value: Value) -> Value:
    return Value(~jnp.asarray(value.array), value.varies, value.mark, *value.distances[::-1])


def stacked(values: list[Value]) -> Value:
    """Along a new first axis."""
    parts = [(each.array, each.marked, *(each.distances if is_truth(each) else ())) for each in values]
    array, *others = (jnp.stack(jnp.broadcast_arrays(*column)) for column in zip(*parts, strict=True))
    return Value(array, True, *others)


def is_truth(value: Value) -> bool:
    return jnp.issubdtype(jnp.result_type(value.array), bool)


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
