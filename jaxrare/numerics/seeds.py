"""An integer seed as the two words of a key, without JAX."""

import numpy as np

from jaxrare.runtime.errors import whole_number


def key_data_of_seed(seed: object) -> np.ndarray:
    """Those of `jax.random.key(seed)`."""
    return np.array(divmod(whole_number("The seed", seed, 0, 2**63 - 1), 2**32), np.uint32)
