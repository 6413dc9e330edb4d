"""What each operator computes. The values are those of PRISM, and so of Java.

An operator has up to three forms, and `families/markov/expressions/program.py` picks one for each use:

- `PLAIN` is right to rounding;
- `EXACT` has the right last bit;
- `SUBNORMAL` has it for numbers below 2.2e-308 too.
"""

import operator
from collections.abc import Callable
from types import ModuleType

import numpy as np

from jaxrare.families.markov.expressions import elementary
from jaxrare.families.markov.expressions.elementary import Values

# Takes NumPy or jax.numpy, and then the operands.
Function = Callable[..., Values]

PLAIN, EXACT, SUBNORMAL = "", "exact ", "subnormal "
COMPARISONS = {
    "=": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge
}  # fmt: skip
ROUNDING = ("floor", "ceil", "sign")


def _mod(xp: ModuleType, a: Values, b: Values) -> Values:
    """With the divisor's sign. A float so large that it has lost its units has no remainder."""
    if a.dtype.kind == "i":
        return xp.remainder(a, b)
    return xp.where(xp.abs(a) < elementary.LARGEST_WHOLE, xp.remainder(a, b), np.nan)


FUNCTIONS: dict[str, Function] = {
    **{name: lambda xp, a, b, test=test: test(a, b) for name, test in COMPARISONS.items()},
    **{name: lambda xp, a, name=name: getattr(xp, name)(a) for name in (*ROUNDING, "abs", "log")},
    "!": lambda xp, a: xp.logical_not(a),
    "&": lambda xp, a, b: a & b,
    "|": lambda xp, a, b: a | b,
    "+": lambda xp, a, b: a + b,
    "-": lambda xp, a, b: a - b,
    "*": lambda xp, a, b: a * b,
    "/": lambda xp, a, b: a / b,
    "mod": _mod,
    # C makes 1 of 1^NaN and of 1^∞, and Java does not.
    "pow": lambda xp, a, b: xp.where((xp.abs(a) != 1) | (xp.abs(b) < np.inf), xp.power(a, b), np.nan),
    # The first operand stays unless the second beats it, which a NaN never does.
    "min": lambda xp, a, b: xp.minimum(a, b) if a.dtype.kind == "i" else xp.where(b < a, b, a),
    "max": lambda xp, a, b: xp.maximum(a, b) if a.dtype.kind == "i" else xp.where(b > a, b, a),
    "?": lambda xp, test, a, b: xp.where(test, a, b),
}


# The forms that a kernel computes in its own way.
ON_HOST: dict[str, Function] = {
    **{EXACT + op: FUNCTIONS[op] for op in ("+", "-", "*", "/", "mod")},
    EXACT + "log": elementary.log,
    EXACT + "pow": elementary.power,
    **{SUBNORMAL + op: FUNCTIONS[op] for op in ("+", "-", "*", "/", "min", "max", *COMPARISONS, *ROUNDING)},
    "whole pow": elementary.whole_power,
}
