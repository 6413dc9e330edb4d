"""Taking a float64 apart and putting it together, in NumPy or `jax.numpy`, which each function takes first.

XLA's CPU kernels treat a subnormal number, one below 2.2e-308, as 0. These functions read and write it by its bits.
"""

from types import ModuleType
from typing import Any

import numpy as np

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
