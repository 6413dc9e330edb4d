"""Evaluating a jaxpr with a `Tracker`: what each of JAX's operations does to branches, marks and distances."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxrare.families.static.coverage.branches import (
    ABOVE,
    BELOW,
    POLE,
    Tracker,
    Value,
    is_interpolation,
    is_truth,
    negated,
    stacked,
    steered,
    within_segment,
)
from jaxrare.families.static.jaxprs import (
    CALLS,
    COMPARISONS,
    Source,
    bound,
    called_by,
    interpreted,
    scan_layout,
    source_of,
)
from jaxrare.hardware.backends import stored_together

_UNSEEN = {"pure_callback", "io_callback", "ffi_call", "pallas_call", "while"}
_LOOKUPS = {"gather", "dynamic_slice"}
# Those that only move elements about, and how many of their first operands hold elements.
_MOVING = dict.fromkeys(["reshape", "broadcast_in_dim", "transpose", "slice", "squeeze", "rev", "copy", "split"], 1)
_MOVING |= {"dynamic_slice": 1, "gather": 1, "unstack": 1, "tile": 1, "dynamic_update_slice": 2, "pad": 2}
_MOVING |= dict.fromkeys(["concatenate", "stack"], 10**9)
# Those that may hide a cliff or a peak, and where in the range of their first argument.
_ENDS = ABOVE, BELOW
_STEEP: dict[str, tuple[int, ...]] = dict.fromkeys(["exp", "exp2", "expm1", "logistic", "tanh", "erf", "erfc"], _ENDS)
_STEEP |= dict.fromkeys(["atan", "sinh", "cosh", "floor", "ceil", "round", "sign"], _ENDS)
_STEEP |= {"pow": (ABOVE, POLE), "log": (POLE,), "rsqrt": (POLE,)}
# Those that rank their operands, of which one may count only when it is far out.
_RANKING = {"sort", "top_k", "argmax", "argmin", "cummax", "cummin"}


def evaluate(tracker: Tracker, program: Any, arguments: Sequence[Value], source: Source | None = None) -> list[Value]:
    """Within one of JAX's own functions, every operation has the `source` of its call."""

    def results_of(equation: JaxprEqn, read: Callable[[Any], Value]) -> list[Value]:
        return _results(tracker, equation, list(map(read, equation.invars)), source)

    return interpreted(program, arguments, Value, results_of)


def _results(tracker: Tracker, equation: JaxprEqn, operands: list[Value], outer: Source | None) -> list[Value]:
    name, options = equation.primitive.name, equation.params
    if name in CALLS:
        called, is_library = called_by(equation)
        if is_library and is_interpolation(equation, operands):
            return _computed(equation, within_segment(tracker, operands, outer or source_of(equation)))
        return evaluate(tracker, called, operands, outer or (source_of(equation) if is_library else None))
    if not any(each.varies for each in operands) or not equation.outvars:
        return [Value(array) for array in bound(equation, [each.array for each in operands])]
    if name == "scan":
        return _scanned(tracker, equation, operands, outer)
    source = outer or source_of(equation)
    if name == "cond":
        cases = [evaluate(tracker, each, operands[1:], outer) for each in options["branches"]]
        return [_selected(tracker, source, operands[0], list(each)) for each in zip(*cases, strict=True)]
    if (selection := _selection(tracker, equation, operands, source)) is not None:
        return [selection]
    # A loop within one of JAX's own functions only sums a series.
    if name in _UNSEEN and not (name == "while" and outer):
        tracker.unseen.append(source)
    # A loop there that reads a table only searches it.
    if name in _LOOKUPS and not operands[0].varies and not (outer and tracker.turns > 1):
        operands = steered(tracker, equation, operands, source)
    operands = _at_ends(tracker, equation, operands, source)
    return _moved(equation, operands) if name in _MOVING else _computed(equation, operands)


def _selection(tracker: Tracker, equation: JaxprEqn, operands: list[Value], source: Source) -> Value | None:
    """None for an operation that neither tests nor selects."""
    name, first, axes = equation.primitive.name, operands[0], tuple(equation.params.get("axes", (0,)))
    kind = equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
    if name == "select_n":
        return _selected(tracker, source, first, operands[1:])
    if name == "convert_element_type" and is_truth(first) and not jnp.issubdtype(kind, bool):
        holds, marked = tracker.decided(source, first, *[jnp.zeros(first.array.shape, bool)] * 2)
        return Value(holds.astype(kind), True, marked, *first.distances)
    if name == "mul" and (factors := [each for each in operands if each.to_true is not None]):
        other = operands[operands[0] is factors[0]]
        holds, marked = tracker.decided(source, factors[0]._replace(varies=False), other.marked & False, other.marked)
        return Value(holds * other.array, True, marked)
    if is_truth(first):
        if name in ("not", "convert_element_type"):
            return negated(first) if name == "not" else first
        joined = stacked(operands) if name in ("or", "and", "max", "min") else first
        if name in ("or", "max", "reduce_or", "reduce_max"):
            return tracker.any_of(source, joined, axes)
        if name in ("and", "min", "reduce_and", "reduce_min"):
            return negated(tracker.any_of(source, negated(joined), axes))
        return None
    if not _is_real(first):
        return None
    if name in COMPARISONS and equation.invars[0] is not equation.invars[1]:
        (holds,), excess = bound(equation, [each.array for each in operands]), 1.0 * first.array - operands[1].array
        marked = jnp.broadcast_to(first.marked | operands[1].marked, holds.shape)
        return tracker.compared(holds, excess, name in ("eq", "ne"), marked)
    if name == "clamp":
        return _extreme(
            tracker, source, stacked([_extreme(tracker, source, stacked(operands[:2]), 1), operands[2]]), -1
        )
    if name == "abs":
        return _extreme(tracker, source, stacked([first, first._replace(array=-first.array)]), 1)
    if name in ("max", "min", "reduce_max", "reduce_min") and first.array.size:
        joined = stacked(operands) if len(operands) == 2 else first
        return _extreme(tracker, source, joined, 1 if name.endswith("max") else -1, axes)
    return None


def _is_real(value: Value) -> bool:
    """Unsigned numbers are bits, and complex ones have no order."""
    return any(jnp.issubdtype(jnp.result_type(value.array), kind) for kind in (jnp.floating, jnp.signedinteger))


def _extreme(tracker: Tracker, source: Source, operands: Value, sign: int, axes: tuple[int, ...] = (0,)) -> Value:
    greatest, marked = tracker.greatest(source, sign * operands.array, operands.marked, axes)
    return Value(sign * greatest, True, marked)


def _selected(tracker: Tracker, source: Source, test: Value, cases: list[Value]) -> Value:
    """A test that is a number picks a case by its place."""
    if len(cases) != 2 or (not is_truth(test) and test.to_true is None):
        result = cases[0]
        for place, case in enumerate(cases[1:], 1):
            is_it = test.array == place
            is_case = (
                tracker.compared(is_it, 1.0 * test.array - place, True, test.marked) if test.varies else Value(is_it)
            )
            result = _selected(tracker, source, is_case, [result, case])
        return result
    # The sides of a number that was made from a truth value are branches already.
    test = test if is_truth(test) else test._replace(varies=False)
    holds, marked = tracker.decided(source, test, cases[0].marked, cases[1].marked)
    if not is_truth(cases[0]):
        return Value(jnp.where(holds, cases[1].array, cases[0].array), True, marked)
    distances = (jnp.where(holds, *pair) for pair in zip(cases[1].distances, cases[0].distances, strict=True))
    # A constant case can be left by the other side of the test, so it is not out of reach.
    to_true, to_false = (jnp.where((each == jnp.inf) & ~marked, 1.0, each) for each in distances)
    return Value(jnp.where(holds, cases[1].array, cases[0].array), True, marked, to_true, to_false)


def _at_ends(tracker: Tracker, equation: JaxprEqn, operands: list[Value], source: Source) -> list[Value]:
    """The operands, with the branches that lie at the ends of their ranges."""
    name, ends = equation.primitive.name, dict[int, tuple[int, ...]]()
    if name in _STEEP:
        ends = {0: _STEEP[name], 1: _ENDS}
    elif name in _RANKING:
        ends = {0: _ENDS}
    elif name == "div":
        ends = {1: (POLE,)}
    elif name == "integer_pow" and equation.params["y"] not in (0, 1, 2):
        ends = {0: _ENDS if equation.params["y"] > 0 else (POLE,)}
    elif name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.integer):
        ends = {0: _ENDS}

    def is_searched(place: int, operand: Value) -> bool:
        return place in ends and operand.varies and jnp.issubdtype(operand.array.dtype, jnp.floating)

    return [
        tracker.at_an_end(source, each, ends[n], only_if_rare=name in _RANKING) if is_searched(n, each) else each
        for n, each in enumerate(operands)
    ]


def _moved(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """Marks and distances go where their elements go."""
    count = _MOVING[equation.primitive.name]
    if equation.primitive.name == "gather" and operands[0].varies:
        # XLA would compute an element afresh for each place that it goes to.
        operands = [operands[0]._replace(array=stored_together(operands[0].array)), *operands[1:]]
    data, places = operands[:count], [each.array for each in operands[count:]]
    is_led = jnp.any(jnp.array([each.marked.any() for each in operands[count:]], bool))

    def moved(parts: Sequence[Any]) -> list[Array]:
        options = equation.params | ({"fill_value": 0} if equation.params.get("fill_value") is not None else {})
        return bound(equation.replace(params=options), [*parts, *places])

    columns = [[mark | is_led for mark in moved([each.marked for each in data])]]
    if is_truth(data[0]):
        columns += [moved([each.distances[side] for each in data]) for side in (0, 1)]
    arrays = bound(equation, [each.array for each in operands])
    return [Value(array, True, *others) for array, *others in zip(arrays, *columns, strict=True)]


def _computed(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """A result is marked where its own operands are, if that can be told, and else wherever any is."""
    arrays, marks = bound(equation, [each.array for each in operands]), [each.mark for each in operands]

    def mark_for(array: Array, mark: Array) -> Array:
        if equation.primitive.name in ("reduce_sum", "reduce_prod"):
            return mark.any(tuple(equation.params["axes"]))
        is_elementwise = not equation.params.keys() & {"dimension_numbers", "axis", "dimension"} and len(arrays) == 1
        return jnp.broadcast_to(mark if is_elementwise and mark.shape == array.shape else mark.any(), array.shape)

    def joined(array: Array) -> Array | None:
        own = [mark_for(array, mark) for mark in marks if mark is not None]
        return reduce(jnp.logical_or, own) if own else None

    return [Value(array, True, joined(array)) for array in arrays]


def _scanned(tracker: Tracker, equation: JaxprEqn, operands: list[Value], source: Source | None) -> list[Value]:
    body, length = equation.params["jaxpr"], equation.params["length"]
    fixed, carried = scan_layout(equation)
    varying = _varying_in_loop(body.jaxpr, [each.varies for each in operands], fixed, carried)
    outer_turn, outer_turns, earlier_gaps = tracker.turn, tracker.turns, tracker.gaps

    def packed(value: Value, varies: bool) -> tuple[Any, ...]:
        """The same structure on every turn."""
        return (value.array, value.marked, *(value.distances if is_truth(value) else ())) if varies else (value.array,)

    def unpacked(parts: tuple[Any, ...]) -> Value:
        return Value(parts[0], len(parts) > 1, *parts[1:])

    def turn(carry: Any, own: Any) -> tuple[Any, Any]:
        (tracker.violation, state), (number, slices) = carry, own
        tracker.turn, tracker.turns, tracker.gaps = outer_turn * length + number, outer_turns * length, []
        results = evaluate(tracker, body, [*operands[:fixed], *map(unpacked, [*state, *slices])], source)
        state = list(map(packed, results[:carried], varying[fixed:]))
        return (tracker.violation, state), ([packed(each, each.varies) for each in results[carried:]], tracker.gaps)

    parts = list(map(packed, operands[fixed:], varying[fixed:]))
    (tracker.violation, state), (outputs, gaps) = lax.scan(
        turn,
        (tracker.violation, parts[:carried]),
        (jnp.arange(length), parts[carried:]),
        reverse=equation.params["reverse"],
    )
    tracker.turn, tracker.turns, tracker.gaps = outer_turn, outer_turns, earlier_gaps + gaps
    return list(map(unpacked, [*state, *outputs]))


def _varying_in_loop(body: Jaxpr, varying: list[bool], fixed: int, carried: int) -> list[bool]:
    """Which of a loop's arguments vary on some turn. A counter never does, so its tests are no conditions."""
    while True:
        found = {variable for variable, varies in zip(body.invars, varying, strict=True) if varies}
        for equation in body.eqns:
            if any(not isinstance(each, Literal) and each in found for each in equation.invars):
                found.update(equation.outvars)
        later = list(varying)
        for place, result in enumerate(body.outvars[:carried], fixed):
            later[place] |= not isinstance(result, Literal) and result in found
        if later == varying:
            return varying
        varying = later


def size_of(jaxpr: Jaxpr) -> int:
    """The numbers that one evaluation computes, roughly."""
    total = 0
    for equation in jaxpr.eqns:
        inner = sum(map(size_of, jaxprs_in_params(equation.params)))
        shapes = [each.aval.size for each in (*equation.invars, *equation.outvars) if hasattr(each.aval, "size")]
        total += inner * equation.params.get("length", 1) or max(shapes, default=0)
    return total
