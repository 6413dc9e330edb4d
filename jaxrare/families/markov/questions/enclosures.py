"""Numbers that are known to lie between two ends, and arithmetic on them.

They are decimals, so that values beyond the range of float64 can be divided, and 1 − 1e-300 is not 1. Truth is 0 or 1,
and is undecided where the ends differ.
"""

import decimal
import math
import operator
from collections.abc import Callable
from contextlib import AbstractContextManager
from decimal import Decimal
from typing import NamedTuple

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
