"""Interval arithmetic: the values that an expression can take while its variables stay within ranges."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrare.families.markov.expressions.expression import BOOL, ROUGHLY, Expr, nodes_of


class Range(NamedTuple):
    """Numbers, or arrays of them. A truth value is 0 or 1. It may be wider than need be."""

    low: Any
    high: Any


_ANY, _EITHER = Range(-np.inf, np.inf), Range(0.0, 1.0)


def _corners(operation: Callable[[Any, Any], Any], a: Range, b: Range) -> Range:
    """For an operation that is monotone in each operand. A NaN is 0 times infinity, and the other corners cover it."""
    values = np.array(np.broadcast_arrays(*(operation(x, y) for x in a for y in b)))
    values = np.where(np.isnan(values), 0.0, values)
    return Range(values.min(axis=0), values.max(axis=0))


def _only_if(condition: Any, found: Range) -> Range:
    return Range(np.where(condition, found.low, -np.inf), np.where(condition, found.high, np.inf))


def _less(a: Range, b: Range) -> Range:
    return Range(1.0 * (a.high < b.low), 1.0 * (a.low < b.high))


def _not(a: Range) -> Range:
    return Range(1 - a.high, 1 - a.low)


def _unequal(a: Range, b: Range) -> Range:
    return _rising(np.maximum)(_less(a, b), _less(b, a))


def _rising(operation: Callable[..., Any]) -> Callable[..., Range]:
    return lambda *ranges: Range(*(operation(*ends) for ends in zip(*ranges, strict=True)))


def _choice(test: Range, then: Range, otherwise: Range) -> Range:
    low = np.minimum(np.where(test.high, then.low, np.inf), np.where(test.low, np.inf, otherwise.low))
    high = np.maximum(np.where(test.high, then.high, -np.inf), np.where(test.low, -np.inf, otherwise.high))
    return Range(low, high)


_OPERATIONS: dict[str, Callable[..., Range]] = {
    "+": _rising(np.add),
    "-": lambda a, b: Range(a.low - b.high, a.high - b.low),
    "*": lambda a, b: _corners(np.multiply, a, b),
    "/": lambda a, b: _only_if((b.low > 0) | (b.high < 0), _corners(np.divide, a, b)),
    "pow": lambda a, b: _only_if(a.low >= 0, _corners(np.power, a, b)),
    "mod": lambda _, b: _only_if(b.low > 0, Range(0.0, b.high)),
    "log": lambda a: _only_if(a.low >= 0, _rising(np.log)(a)),
    "abs": lambda a: Range(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high)),
    "<": _less,
    ">": lambda a, b: _less(b, a),
    "<=": lambda a, b: _not(_less(b, a)),
    ">=": lambda a, b: _not(_less(a, b)),
    "!=": _unequal,
    "=": lambda a, b: _not(_unequal(a, b)),
    "!": _not,
    "?": _choice,
    ROUGHLY: lambda a: a,
}
_OPERATIONS |= {op: _rising(np.minimum) for op in ("min", "&")} | {op: _rising(np.maximum) for op in ("max", "|")}
_OPERATIONS |= {op: _rising(getattr(np, op)) for op in ("floor", "ceil", "sign")}


def ranges_of(roots: Sequence[Expr], variables: Mapping[str, Range]) -> list[Range]:
    found: dict[int, Range] = {}
    low: Any
    high: Any
    with np.errstate(all="ignore"):
        for node in nodes_of(roots):
            if node.is_constant:
                low = high = np.float64(node.value)
            elif node.op == "variable":
                low, high = (np.asarray(end, float) for end in variables[node.value])
            elif node.op in _OPERATIONS:
                low, high = _OPERATIONS[node.op](*(found[id(arg)] for arg in node.args))
            else:
                low, high = _EITHER if node.type == BOOL else _ANY
            found[id(node)] = Range(np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high))
    return [found[id(root)] for root in roots]
