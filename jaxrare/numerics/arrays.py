"""What kernels share: names for the kinds of array, the check for float64, and operations that a CPU can vectorise."""

import math
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare.runtime.errors import is_traced

# A leaf of a sampler or of a learner's state: NumPy's on the host, and JAX's while it is traced.
Leaf = Array | np.ndarray
Scalar = Array | np.float64 | float
Numbers = Leaf | Scalar


Count = Array | np.integer | int


# A pytree of arrays.
Tree = TypeVar("Tree")


def read(values: "Array", index: "Array") -> "Array":
    """For indices that are known to lie within the array."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def module_for(arrays: object) -> ModuleType:
    """`jax.numpy` if any of them is being traced, and else NumPy."""
    return jnp if any(map(is_traced, jax.tree.leaves(arrays))) else np


def require_x64() -> None:
    """Traceable code cannot switch float64 on: under a caller's jit or grad that fails or gives zeros."""
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError(
            "This function needs float64. Put `with jax.enable_x64():` around the outermost "
            "jit, vmap or grad that calls it."
        )


# Forms of some operations that keep a CPU's loop over the lanes vectorised.

_ONE, _ROOT_HALF = (int(np.float64(x).view(np.uint64)) for x in (1, math.sqrt(0.5)))
# Enough for a float64, since the series is in a number of at most 0.03.
_TERMS = 10


def quick_log(x: Array) -> Array:
    """The logarithm of a float64, to a few last bits. XLA's own calls C for each lane. It has no derivative."""
    # x = m·2^e, with m between the roots of 1/2 and of 2.
    bits = lax.bitcast_convert_type(x, jnp.uint64)
    biased = (bits + np.uint64(_ONE - _ROOT_HALF)) >> 52
    mantissa = lax.bitcast_convert_type(bits + np.uint64(_ONE) - (biased << 52), jnp.float64)
    # log m = 2 atanh s.
    s = (mantissa - 1) / (mantissa + 1)
    series: Array | float = 2 / (2 * _TERMS - 1)
    for term in reversed(range(_TERMS - 1)):
        series = series * (s * s) + 2 / (2 * term + 1)
    value = s * series + (biased.astype(jnp.int32) - 1023) * math.log(2)
    return jnp.where((x > 0) & (x < jnp.inf), value, jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan)))


def quick_sine(angle: Array) -> Array:
    """For an angle within ±π/2, to a few last bits, by Taylor's series."""
    series: Array | float = 1.0
    for power in range(2 * _TERMS, 0, -2):
        series = 1 - series * (angle * angle) * (1 / (power * (power + 1)))
    return angle * series


def once(number: Array) -> Array:
    """The same number, computed once. XLA repeats cheap arithmetic in all that reads it, but stores a quotient.

    It cannot tell that this divisor is 1. LLVM can, so no division is left in the kernel.
    """
    bits = lax.bitcast_convert_type(number, jnp.dtype(f"int{8 * number.dtype.itemsize}"))
    return lax.div(number, ((bits | 1) & 1).astype(number.dtype))
