"""A run's key, without JAX: that of an integer seed, and the numbers that it is folded with."""

import numpy as np

from jaxrare.runtime.errors import whole_number


def key_data_of_seed(seed: object) -> np.ndarray:
    """Those of `jax.random.key(seed)`."""
    return np.array(divmod(whole_number("The seed", seed, 0, 2**63 - 1), 2**32), np.uint32)


# The numbers that a run's key is folded with, so that no two of its steps share random numbers.

LEARNING, SAMPLING, PROBING = 0, 1, 2
# The pilot by which `auto` judges a method.
PILOT = 3
# The steps that design a repetition of splitting.
LEVELS, TRIAL, SIZES = 4, 5, 6
# The search of a model's conditions, and the second run of `auto` after a check found a missed part.
COVERAGE, RESCUE = 7, 8
# The fresh sample that examples of the hits are drawn from.
EXAMPLES = 9
# The parts of a ratio take this and the following numbers.
FIRST_PART = 10
