"""JAX's Poisson and binomial draws: where a jaxpr has them, and their quantiles at normal numbers.

JAX draws them by rejection, which cannot be steered. Their parameters may depend on the state, so there is no table.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, dtypes, lax
from jax.extend.core import JaxprEqn, Literal
from jax.scipy import special, stats

from jaxrare.families.static.jaxprs import is_of_jax
from jaxrare.numerics.arrays import quick_log

# A tail is summed from where it is this many nats smaller than the one that is sought.
_NATS = 25
# Above this variance, an expansion gives a tail's probability to about 0.1%, out to 7 standard deviations.
_LARGE_VARIANCE = 2500


class BinomialDraw(NamedTuple):
    """JAX inlines the call. The last of its `equations` gives the count. If they have the form that is known here,
    `operands` are the variables of its key, its trials and its chance.
    """

    equations: list[JaxprEqn]
    operands: list[Any] | None


def binomial_draws(equations: Sequence[JaxprEqn]) -> dict[int, BinomialDraw]:
    """By the id of the traceback that the equations of one call share."""
    draws = dict[int, BinomialDraw]()
    for loop in (each for each in equations if each.primitive.name == "while"):
        traceback = loop.source_info.traceback
        if traceback and any(
            frame.function_name == "binomial" and is_of_jax(frame.file_name) for frame in traceback.frames
        ):
            own = [each for each in equations if each.source_info.traceback is traceback]
            draws[id(traceback)] = BinomialDraw(own, _operands_of(own))
    return draws


def _operands_of(equations: list[JaxprEqn]) -> list[Any] | None:
    """It begins by comparing the chance with a half, and then tests the trials for NaN and for being negative."""
    tests = [each for each in equations if each.primitive.name in ("lt", "ne")][:3]
    if [each.primitive.name for each in tests] != ["lt", "ne", "lt"]:
        return None
    (chance, half), (trials, _), (_, zero) = (each.invars for each in tests)
    if not all(isinstance(each, Literal) and each.val == value for each, value in ((half, 0.5), (zero, 0))):
        return None
    variables: list[Any] = [variable for each in equations for variable in each.invars]
    keys = [each for each in variables if dtypes.issubdtype(each.aval.dtype, dtypes.prng_key)]
    return [keys[0], trials, chance] if keys else None


def is_elementwise(loops: Sequence[JaxprEqn], key: Array, count: Array) -> bool:
    """Whether each count is drawn afresh, from parameters that broadcast to it. Under `vmap`, that may not be so."""
    is_batched = any(each.params["cond_jaxpr"].out_avals[0].shape for each in loops)
    return key.shape == count.shape if is_batched else True


def poisson_at(normals: Array, mean: Array) -> Array:
    """As in JAX, it is -1 if the mean is negative or NaN."""
    mean = lax.stop_gradient(jnp.broadcast_to(mean, normals.shape).astype(float))
    safe = jnp.where(mean > 0, mean, 1.0)
    count = _quantile(lax.stop_gradient(normals), safe, 0.0, jnp.inf, lambda k: stats.poisson.logpmf(k, safe))
    return jnp.where(mean > 0, count, jnp.where(mean == 0, 0, -1))


def binomial_at(normals: Array, trials: Array, chance: Array) -> Array:
    """As in JAX, it is NaN if a parameter is out of range."""
    normals, trials, chance = lax.stop_gradient(jnp.broadcast_arrays(normals, jnp.floor(1.0 * trials), 1.0 * chance))
    is_random = (trials > 0) & (chance > 0) & (chance < 1)
    n, p = jnp.where(is_random, trials, 1).astype(float), jnp.where(is_random, chance, 0.5).astype(float)
    count = _quantile(normals, n * p, p, n, lambda k: stats.binom.logpmf(k, n, p))
    is_valid = (trials >= 0) & (chance >= 0) & (chance <= 1)
    return jnp.where(is_random, count, jnp.where(is_valid, trials * chance, jnp.nan))


def _quantile(normals: Array, mean: Array, chance: Any, trials: Any, log_mass_at: Any) -> Array:
    """Adds up the nearer tail from its far end. A Poisson law is a binomial one with the `chance` 0."""
    variance, is_upper = mean * (1 - chance), normals > 0
    # By Bernstein's inequality, what lies farther out is negligible.
    depth = normals**2 + 2 * _NATS
    reach = depth / 3 + jnp.sqrt(variance * depth)
    first = jnp.where(is_upper, jnp.minimum(jnp.ceil(mean + reach), trials), jnp.maximum(jnp.floor(mean - reach), 0))

    def goes_on(so_far: tuple[Array, Array, Array]) -> Array:
        count, _, share = so_far
        return (share < 1) & (variance <= _LARGE_VARIANCE) & jnp.where(is_upper, count > 0, count < trials)

    def inward(so_far: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, log_mass, share = so_far
        lower, moves = count - is_upper, goes_on(so_far)
        log_ratio = quick_log((mean - chance * lower) / ((1 - chance) * (lower + 1)))
        direction = jnp.where(is_upper, -1, 1)
        log_mass = jnp.where(moves, log_mass + direction * log_ratio, log_mass)
        return count + moves * direction, log_mass, share + jnp.exp(log_mass)

    # In units of the tail's probability.
    log_mass = log_mass_at(first) - special.log_ndtr(-jnp.abs(normals))
    summed = lax.while_loop(lambda so_far: goes_on(so_far).any(), inward, (first, log_mass, jnp.exp(log_mass)))[0]
    return jnp.where(variance <= _LARGE_VARIANCE, summed, _expanded(normals, mean, chance))


def _expanded(z: Array, mean: Array, chance: Any) -> Array:
    """Cornish and Fisher's expansion, with a correction for whole numbers."""
    spread, deviation = chance * (1 - chance), jnp.sqrt(mean * (1 - chance))
    skew = (1 - 2 * chance) * (z**2 - 1) / 6
    next_term = ((14 * spread - 2) * z - (1 + 2 * spread) * z**3) / (72 * deviation)
    return jnp.floor(mean + deviation * z + skew + next_term + 0.5)
