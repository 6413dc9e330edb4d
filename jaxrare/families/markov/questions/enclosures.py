"""Numbers that are known to lie between two ends, and arithmetic on them.

They are decimals, so that values beyond the range of float64 can be divided, and 1 − 1e-300 is not 1. Truth is 0 or 1,
and is undecided where the ends differ.
"""

import decimal
import math
import operator
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from decimal import Decimal
from functools import reduce
from typing import NamedTuple

from jaxrare.families.markov.expressions.expression import Expr, nodes_of
from jaxrare.families.markov.models.chain import Chain
from jaxrare.families.markov.models.origin import start_count, values_at_starts
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.questions.measures import Filter, Query
from jaxrare.runtime.errors import InputError

ZERO, ONE, INFINITY, NAN = Decimal(0), Decimal(1), Decimal("inf"), Decimal("nan")
DIGITS = 1000
_WIDE = decimal.Context(DIGITS, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[])
# Powers and logarithms are slow with many digits.
_QUICK = decimal.Context(30, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[])


class Enclosure(NamedTuple):
    middle: Decimal
    low: Decimal
    high: Decimal

    @property
    def truth(self) -> bool | None:
        return bool(self.low) if self.low == self.high else None


def wide_arithmetic() -> AbstractContextManager[decimal.Context]:
    """Operations on enclosures need this."""
    return decimal.localcontext(_WIDE)


def exactly(value: float) -> Enclosure:
    """As it is written, so that 0.1 is a tenth."""
    number = Decimal(repr(float(value)))
    return Enclosure(number, number, number)


def from_log(log_value: float) -> Decimal:
    return Decimal(repr(math.exp(log_value))) if abs(log_value) < 700 else _QUICK.exp(Decimal(log_value))


def log10_of(number: Decimal) -> float:
    """NaN for a negative number."""
    return float(_QUICK.log10(number))


def _spanning(middle: Decimal, ends: list[Decimal]) -> Enclosure:
    if any(end.is_nan() for end in ends):
        return Enclosure(middle, -INFINITY, INFINITY)
    return Enclosure(middle, min(ends), max(ends))


def _monotone(function: Callable[..., Decimal]) -> Callable[..., Enclosure]:
    """For a function of one or two numbers whose extremes lie at their ends."""

    def enclosed(a: Enclosure, b: Enclosure | None = None) -> Enclosure:
        if b is None:
            return _spanning(function(a.middle), [function(a.low), function(a.high)])
        return _spanning(function(a.middle, b.middle), [function(x, y) for x in a[1:] for y in b[1:]])

    return enclosed


def _straddles_zero(a: Enclosure) -> bool:
    return a.low < 0 < a.high


def _divided(a: Enclosure, b: Enclosure) -> Enclosure:
    if _straddles_zero(b) or b.low < 0 == b.high:
        return _spanning(a.middle / b.middle, [NAN])
    # An end of 0 stands for ever smaller numbers, and 0 over those is 0.
    return _spanning(a.middle / b.middle, [x / y if x or not b.high else ZERO for x in a[1:] for y in b[1:]])


def _product(x: Decimal, y: Decimal) -> Decimal:
    return x * y if x and y else ZERO


def _times(a: Enclosure, b: Enclosure) -> Enclosure:
    return _monotone(_product)(a, b)._replace(middle=a.middle * b.middle)


def _raised(x: Decimal, y: Decimal) -> Decimal:
    return _QUICK.power(x, y) if y else ONE


def _power(a: Enclosure, b: Enclosure) -> Enclosure:
    found = _monotone(_raised)(a, b)
    return _spanning(found.middle, [NAN]) if _straddles_zero(a) or (a.low < 0 and b.low != b.high) else found


def _absolute(a: Enclosure) -> Enclosure:
    found = _monotone(abs)(a)
    return found._replace(low=ZERO) if _straddles_zero(a) else found


def _remainder(a: Enclosure, b: Enclosure) -> Enclosure:
    return a if a.middle.is_nan() else _minus(a, _times(b, _floor(_divided(a, b))))


def _below(a: Enclosure, b: Enclosure, strictly: bool) -> Enclosure:
    less = operator.lt if strictly else operator.le
    return Enclosure(*(Decimal(less(x, y)) for x, y in ((a.middle, b.middle), (a.high, b.low), (a.low, b.high))))


def _equal(a: Enclosure, b: Enclosure) -> Enclosure:
    return _least(_below(a, b, False), _below(b, a, False))


def _negated(a: Enclosure) -> Enclosure:
    return Enclosure(1 - a.middle, 1 - a.high, 1 - a.low)


def _chosen(condition: Enclosure, a: Enclosure, b: Enclosure) -> Enclosure:
    likelier = a if condition.middle else b
    return likelier if condition.truth is not None else _spanning(likelier.middle, [*a[1:], *b[1:]])


def _keeping_nan(choose: Callable[[Decimal, Decimal], Decimal]) -> Callable[[Decimal, Decimal], Decimal]:
    return lambda x, y: NAN if x.is_nan() or y.is_nan() else choose(x, y)


_minus, _least, _most = _monotone(operator.sub), _monotone(_keeping_nan(min)), _monotone(_keeping_nan(max))
_floor = _monotone(lambda x: x.to_integral_value(decimal.ROUND_FLOOR))

OPERATIONS: dict[str, Callable[..., Enclosure]] = {
    "+": _monotone(operator.add),
    "-": _minus,
    "*": _times,
    "/": _divided,
    "pow": _power,
    "log": _monotone(_QUICK.ln),
    "mod": _remainder,
    "min": _least,
    "max": _most,
    "abs": _absolute,
    "sign": _monotone(lambda x: x.compare(0)),
    "floor": _floor,
    "ceil": _monotone(lambda x: x.to_integral_value(decimal.ROUND_CEILING)),
    "<": lambda a, b: _below(a, b, True),
    "<=": lambda a, b: _below(a, b, False),
    ">": lambda a, b: _below(b, a, True),
    ">=": lambda a, b: _below(b, a, False),
    "=": _equal,
    "!=": lambda a, b: _negated(_equal(a, b)),
    "!": _negated,
    "&": _least,
    "|": _most,
    "?": _chosen,
}


# The value of a property, from enclosures of its parts in each initial state.

# One for each initial state, or one for all of them.
Values = list[Enclosure]
_SMOOTH = ("+", "-", "*", "/", "pow", "log")
_FOLDS = {"min": "min", "max": "max", "sum": "+", "avg": "+", "count": "+", "forall": "&", "exists": "|"}


class Evaluation:
    def __init__(self, query: Query, model: Chain | Rules) -> None:
        self._query, self._model, self._starts = query, model, start_count(model)
        self._plain: dict[int, Values] = {}

    def __call__(self, parts: Mapping[str, Values]) -> tuple[Enclosure, bool | None]:
        """The value, and whether the property holds."""
        known, query = dict(parts), self._query
        with wide_arithmetic():
            for name, each in query.filters.items():
                known[name] = self._filtered(each, self._values(each.formula, known))
            holds = None if query.holds is None else self._values(query.holds, known)[0].truth
            return self._values(query.value, known)[0], holds

    @property
    def is_smooth(self) -> bool:
        """Whether the value is a differentiable function of the parts."""
        query = self._query
        if any(each.kind not in ("values", "sum", "avg", "first", "state") for each in query.filters.values()):
            return False
        nodes = self._open_nodes([query.value, *(each.formula for each in query.filters.values())])
        return all(node.op in (*_SMOOTH, "variable") for node in nodes)

    def _open_nodes(self, roots: list[Expr]) -> list[Expr]:
        """Those that depend on a part or a filter, each after its arguments."""
        found: dict[int, Expr] = {}
        for node in nodes_of(roots):
            is_named = node.op == "variable" and (node.value in self._query.parts or node.value in self._query.filters)
            if is_named or any(id(arg) in found for arg in node.args):
                found[id(node)] = node
        return list(found.values())

    def _values(self, root: Expr, known: Mapping[str, Values]) -> Values:
        found: dict[int, Values] = {}
        for node in self._open_nodes([root]):
            if node.op == "variable":
                found[id(node)] = known[node.value]
            else:
                args = [found.get(id(arg)) or self._of_the_model(arg) for arg in node.args]
                size = max(map(len, args))
                found[id(node)] = list(map(OPERATIONS[node.op], *(arg * (size // len(arg)) for arg in args)))
        return found.get(id(root)) or self._of_the_model(root)

    def _of_the_model(self, node: Expr) -> Values:
        """What reads no result has PRISM's own arithmetic."""
        if id(node) not in self._plain:
            values = [node.value] if node.is_constant else values_at_starts(self._model, node).tolist()
            self._plain[id(node)] = list(map(exactly, values))
        return self._plain[id(node)]

    def _filtered(self, each: Filter, values: Values) -> Values:
        if each.kind == "values":
            return values
        among, values = values_at_starts(self._model, each.among), values * (self._starts // len(values))
        values = [value for value, is_among in zip(values, among, strict=True) if is_among]
        if not values:
            raise InputError("No initial state satisfies the filter.")
        if each.kind == "state" and len(values) > 1:
            raise InputError(f"The filter 'state' needs a single state, but {len(values):,} initial states satisfy it.")
        folded = reduce(OPERATIONS[_FOLDS[each.kind]], values) if each.kind in _FOLDS else values[0]
        return [OPERATIONS["/"](folded, exactly(len(values))) if each.kind == "avg" else folded]
