"""Names for the kinds of array that pass between the host and the kernels, and the check for float64."""

from typing import TypeVar

import jax
import numpy as np
from jax import Array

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


def require_x64() -> None:
    """Traceable code cannot switch float64 on: under a caller's jit or grad that fails or gives zeros."""
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError(
            "This function needs float64. Put `with jax.enable_x64():` around the outermost "
            "jit, vmap or grad that calls it."
        )
