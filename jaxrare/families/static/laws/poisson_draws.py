"""Poisson variables in float64. Those of `jax.random` come from float32, in which a mean of 1e-7 never fires."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxrare.numerics.streams import splitmix, uniforms

# The rejection method holds from this mean on.
_LARGE = 10.0


def draw_poisson(bits: Array, mean: Array) -> Array:
    """One for each mean; NaN where that is not finite."""
    mean = lax.stop_gradient(mean)
    small, finite = mean < _LARGE, mean < jnp.inf
    few = _by_inversion(uniforms(bits, mean.shape), jnp.where(small, mean, 0.0))
    many = _by_rejection(bits, jnp.where(finite & ~small, mean, _LARGE), finite & ~small)
    return jnp.where(small, few, many)


def _by_inversion(uniform: Array, mean: Array) -> Array:
    """A small uniform gives a large count, so the upper tail is never a difference from 1."""

    def beyond(loop: tuple[Array, Array, Array]) -> Array:
        _, mass, tail = loop
        # Rounding may leave a sliver of the tail after all the mass is gone.
        return (uniform < tail) & (mass > 2.0**-70)

    def count_on(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, mass, tail = loop
        mass = mass * mean / (count + 1)
        return count + beyond(loop), mass, tail - mass

    start = jnp.zeros_like(uniform), jnp.exp(-mean), -jnp.expm1(-mean)
    return lax.while_loop(lambda loop: beyond(loop).any(), count_on, start)[0]


def _by_rejection(bits: Array, mean: Array, wanted: Array) -> Array:
    """Hörmann's transformed rejection with a squeeze, PTRS. NaN where no draw is `wanted`."""
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a, area, squeeze = 0.02483 * b - 0.059, 1.1239 + 1.1328 / (b - 3.4), 0.9277 - 3.6224 / (b - 2)

    def attempt(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        number, found = loop
        across, height = uniforms(splitmix(bits, number), (2, *mean.shape))
        margin = 0.5 - jnp.abs(across - 0.5)
        count = jnp.floor((2 * a / margin + b) * (across - 0.5) + mean + 0.43)
        log_mass = count * jnp.log(mean) - mean - gammaln(count + 1)
        under = (count >= 0) & (jnp.log(height * area / (a / margin**2 + b)) <= log_mass)
        accepted = ((margin >= 0.07) & (height <= squeeze)) | under
        return number + 1, jnp.where(accepted & jnp.isnan(found), count, found)

    # Attempts are numbered from a position of the sequence that no other draw reads.
    start = jnp.uint64(2**62), jnp.full(mean.shape, jnp.nan)
    return lax.while_loop(lambda loop: jnp.any(wanted & jnp.isnan(loop[1])), attempt, start)[1]
