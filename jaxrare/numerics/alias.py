"""Walker's alias tables in whole numbers, built by prefix sums, so that every row is built at once."""

import jax
import jax.numpy as jnp
from jax import Array

# A row's probabilities are whole multiples of 2 to the minus this.
_BITS = 62


def alias_tables(probabilities: Array) -> Array:
    """A table for each row, whose length is a power of 2. A positive probability stays positive.

    Each column is as likely as any other. It holds its own share in the high bits, and its alias in the low ones.
    """
    return jax.vmap(_alias_table)(probabilities)


def _alias_table(probabilities: Array) -> Array:
    columns = len(probabilities)
    capacity = 2**_BITS // columns
    width = jnp.ceil(probabilities * 2.0**_BITS).astype(jnp.int64)
    # The likeliest outcome takes the rounding error.
    width += jnp.where(jnp.arange(columns) == jnp.argmax(width), 2**_BITS - width.sum(), 0)
    lack, spare = jnp.maximum(capacity - width, 0), jnp.maximum(width - capacity, 0)
    # Lay the lacks end to end, and the spares beside them. A lack is filled by the spare in which it begins.
    lacks_end, spares_end = jnp.cumsum(jnp.stack([lack, spare]), axis=1)
    # A donor may thus give more than it can spare. The next donor makes that up in the donor's own column.
    last_filled = jnp.searchsorted(lacks_end, spares_end, side="left")
    overdrawn = jnp.where(spare > 0, lacks_end.at[last_filled].get(mode="clip") - spares_end, 0)
    donor = jnp.searchsorted(spares_end, jnp.where(lack > 0, lacks_end - lack, spares_end), side="right")
    return (capacity - lack - overdrawn) * columns + jnp.minimum(donor, columns - 1)


def column_of(bits: Array, columns: int) -> Array:
    """The column that 64 random bits look at."""
    return (bits & (columns - 1)).astype(jnp.int32)


def outcome_of(bits: Array, cell: Array, columns: int) -> Array:
    """The outcome of those bits, given the `cell` of their column."""
    below_share = ((bits >> (64 - _BITS)) | (columns - 1)).astype(jnp.int64) < (cell & -columns)
    return jnp.where(below_share, column_of(bits, columns), (cell & (columns - 1)).astype(jnp.int32))
