"""Names for the kinds of array that pass between the host and the kernels."""

from typing import TypeVar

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
