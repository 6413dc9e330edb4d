"""Logarithms and powers that are the same in NumPy and in every kernel: the float64 nearest to the true value.

Libraries differ in the last bit of these, and floor(log(1000) / log(10)) shows it. Here a number is a pair of a
26-bit head and a rest, which holds about 78 bits. Products of heads are exact, so fusing them changes nothing.
Special cases are Java's. Each function takes NumPy or `jax.numpy` first.
"""

import math
from collections.abc import Callable
from decimal import Context
from fractions import Fraction
from types import ModuleType
from typing import Any

import numpy as np

# Taking a float64 apart and putting it together, in NumPy or `jax.numpy`, which each function takes first.
#
# XLA's CPU kernels treat a subnormal number, one below 2.2e-308, as 0. These functions read and write it by its bits.

# An array or a scalar, of NumPy or JAX.
Values = Any

_SIGN, _FRACTION = -(2**63), 2**52 - 1


def _reread(xp: ModuleType, x: Values, dtype: type) -> Values:
    if xp is np:
        return np.asarray(x).view(dtype)
    # Imported here, so that solving a model never waits for JAX.
    from jax import lax

    return lax.bitcast_convert_type(x, dtype)


def to_bits(xp: ModuleType, x: Values) -> Values:
    return _reread(xp, x, np.int64)


def from_bits(xp: ModuleType, bits: Values) -> Values:
    return _reread(xp, bits, np.float64)


def head(xp: ModuleType, x: Values) -> Values:
    """Rounded to 26 bits. The rest has no more, so products of heads and rests are exact."""
    return from_bits(xp, (to_bits(xp, x) + 2**26) & -(2**27))


def power_of_two(xp: ModuleType, exponent: Values) -> Values:
    return from_bits(xp, (exponent + 1023) << 52)


def unflushed(xp: ModuleType, x: Values) -> Values:
    """A subnormal number becomes a normal one that is as good for its sign, floor and ceiling."""
    bits = to_bits(xp, x)
    size = bits & ~_SIGN
    return from_bits(xp, xp.where((size > 0) & (size <= _FRACTION), bits + 2**52, bits))


def split(xp: ModuleType, x: Values) -> tuple[Values, Values]:
    """m and e with x = m·2^e and 1 ≤ |m| < 2. Zero, with the least e of all, infinity and NaN are their own m."""
    bits = to_bits(xp, x)
    small = (bits & ~_SIGN) <= _FRACTION
    bits = xp.where(small, to_bits(xp, (bits & _FRACTION).astype(np.float64)) | (bits & _SIGN), bits)
    exponent = ((bits >> 52) & 2047) - 1023
    mantissa = from_bits(xp, xp.where(xp.abs(exponent) < 1023 + (exponent > 0), bits - (exponent << 52), bits))
    return mantissa, xp.where(small, exponent - 1074, exponent)


def join(xp: ModuleType, value: Values, rest: Values, exponent: Values) -> Values:
    """(value + rest)·2^exponent, to nearest. `rest` is what rounding took from `value`, and only breaks a tie."""
    mantissa, own = split(xp, value)
    exponent, bits = exponent + own, to_bits(xp, mantissa)
    units = xp.abs(mantissa) * power_of_two(xp, xp.minimum(xp.maximum(exponent + 1074, -2), 52))
    count, part, outward = xp.floor(units).astype(np.int64), units - xp.floor(units), rest * mantissa
    up = (part > 0.5) | ((part == 0.5) & ((outward > 0) | ((outward == 0) & ((count & 1) == 1))))
    joined = from_bits(xp, xp.where(exponent < -1022, (count + up) | (bits & _SIGN), bits + (exponent << 52)))
    ordinary = (value != 0) & (xp.abs(value) < np.inf)
    return xp.where(ordinary, xp.where(exponent > 1023, mantissa * np.inf, joined), value)


Pair = tuple[Values, Values]
# Every whole number below this is a float64.
LARGEST_WHOLE = 2.0**53


def _pair_of(number: Fraction) -> Pair:
    high = float(head(np, float(number)))
    return high, float(number - Fraction(high))


_LN2 = _pair_of(Fraction(Context(40).ln(2)))
# log((1 + s) / (1 − s)) / s as a series in s². Only its first terms need pairs.
_SERIES, _IN_PAIRS = [_pair_of(Fraction(2, 2 * k + 1)) for k in range(16)], 5


def log(xp: ModuleType, x: Values) -> Values:
    return _on_host(np.log, _log, x) if xp is np else _log(xp, x)


def power(xp: ModuleType, base: Values, exponent: Values) -> Values:
    return _on_host(np.power, _power, base, exponent) if xp is np else _power(xp, base, exponent)


def whole_power(xp: ModuleType, base: Values, exponent: Values) -> Values:
    """For whole numbers held in floats: by squaring, and so exact, while the result is below `LARGEST_WHOLE`."""
    size = xp.abs(exponent)
    count, product, square = xp.where(size < 64, size, 0.0).astype(np.int32), 1.0, base
    for bit in range(6):
        product, square = xp.where((count >> bit) & 1 == 1, product * square, product), square * square
    exact = (count == size) & (xp.abs(product) < LARGEST_WHOLE)
    return xp.where(exact, xp.where(exponent < 0, 1 / product, product), xp.power(base, exponent))


def _on_host(extended: np.ufunc, in_pairs: Callable[..., Values], *arguments: Values) -> Values:
    """Extended precision, where the machine has it, is much faster, and settles all but the near ties."""
    columns = np.broadcast_arrays(*arguments)
    wide = extended(*(column.astype(np.longdouble) for column in columns))
    slack = wide * (4 * np.finfo(np.longdouble).eps)
    result = np.array(wide + slack, np.float64)
    doubtful = (result != (wide - slack).astype(np.float64)) | (result == 0) | ~np.isfinite(sum(columns))
    if doubtful.any():
        result[doubtful] = in_pairs(np, *(column[doubtful] for column in columns))
    return result


def _times(a: Pair, b: Pair) -> Pair:
    """The first part is exact, and has 52 bits."""
    return a[0] * b[0], a[0] * b[1] + a[1] * (b[0] + b[1])


def _plus(xp: ModuleType, larger: Pair, smaller: Pair) -> Pair:
    rest = larger[1] + smaller[1]
    high = head(xp, larger[0] + smaller[0] + rest)
    return high, ((larger[0] - high) + smaller[0]) + rest


def _shortened(xp: ModuleType, a: Pair) -> Pair:
    high = head(xp, a[0] + a[1])
    return high, (a[0] - high) + a[1]


def _log_pair(xp: ModuleType, x: Values) -> Pair:
    """Of |x|, which is finite and not 0."""
    mantissa, exponent = split(xp, xp.abs(x))
    halved = mantissa > math.sqrt(2)
    mantissa, exponent = xp.where(halved, mantissa / 2, mantissa), (exponent + halved).astype(np.float64)
    above, below = mantissa - 1, mantissa + 1
    high, high_below = head(xp, above / below), head(xp, below)
    s = high, ((above - high * high_below) - high * ((1 - high_below) + mantissa)) / below
    square, rest = _shortened(xp, _times(s, s)), 0.0
    for term in reversed(_SERIES[_IN_PAIRS:]):
        rest = rest * (square[0] + square[1]) + sum(term)
    series = head(xp, rest), rest - head(xp, rest)
    for term in reversed(_SERIES[:_IN_PAIRS]):
        series = _plus(xp, term, _times(series, square))
    return _plus(xp, (exponent * _LN2[0], exponent * _LN2[1]), _times(series, s))


def _log(xp: ModuleType, x: Values) -> Values:
    (high, rest), x = _log_pair(xp, x), unflushed(xp, x)
    return xp.where(x > 0, xp.where(x < np.inf, high + rest, x), xp.where(x == 0, -np.inf, np.nan))


def _power(xp: ModuleType, base: Values, exponent: Values) -> Values:
    logarithm, size, exponent = _log_pair(xp, base), xp.abs(unflushed(xp, base)), unflushed(xp, exponent)
    rough = exponent * xp.where(size == 0, -np.inf, xp.where(size < np.inf, logarithm[0], size))
    high, rest = _times((head(xp, exponent), exponent - head(xp, exponent)), logarithm)
    twos = xp.floor(rough / math.log(2) + 0.5)
    high, rest = high - twos * _LN2[0], rest - twos * _LN2[1]

    # The library's exponential is only a guess. The guess's logarithm says how far off it is.
    guess = head(xp, xp.exp(high + rest))
    reached = _log_pair(xp, guess)
    error = (high - reached[0]) + (rest - reached[1])
    # Dropping the bits that are noise lets an exact tie, such as 10^23, go to the even side.
    correction = xp.floor(guess * (error + error * error / 2) * 2.0**66 + 0.5) * 2.0**-66
    value = guess + correction
    value = join(xp, value, (guess - value) + correction, twos.astype(np.int64))

    value = xp.where(xp.abs(rough) < 800, value, xp.where(rough < 0, 0.0, rough * np.inf))
    whole, negative = exponent == xp.floor(exponent), to_bits(xp, base) < 0
    value = xp.where(negative & whole & (exponent / 2 != xp.floor(exponent / 2)), -value, value)
    value = xp.where(negative & ~whole & (size > 0) & (size < np.inf), np.nan, value)
    return xp.where(exponent == 0, 1.0, value)
