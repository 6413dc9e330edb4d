"""Centred moments of weights of any size, in a form that merges."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class WeightMoments(NamedTuple):
    """The moments of `count` weights, each divided by exp(`log_scale`), which is the largest of them.

    `sum2`, `sum3` and `sum4` are sums of powers of the deviation from `mean`.
    """

    count: Array  # type: ignore[assignment]
    log_scale: Array
    mean: Array
    sum2: Array
    sum3: Array
    sum4: Array


def scale_factor(log_value: Array, log_scale: Array) -> Array:
    """exp(log_value - log_scale), and 0 where both are minus infinity."""
    return jnp.exp(log_value - jnp.where(jnp.isneginf(log_scale), 0.0, log_scale))


def moments_of(log_weight: Array, present: Array, largest: Array | None = None) -> WeightMoments:
    """Reduce one axis of log-weights; those that are not `present` must be minus infinity."""
    count = jnp.sum(present, dtype=jnp.float64)
    log_scale = jnp.max(log_weight) if largest is None else largest
    weight = scale_factor(log_weight, log_scale)
    mean = jnp.sum(weight) / jnp.maximum(count, 1)
    # No weight is above the scale. Reading the logs here keeps XLA from overwriting them with the weights, and on a CPU
    # it would compute those one at a time.
    deviation = jnp.where(present | (log_weight > log_scale), weight - mean, 0.0)
    return WeightMoments(count, log_scale, mean, *(jnp.sum(deviation**order) for order in (2, 3, 4)))


def host_moments(log_weights: np.ndarray) -> WeightMoments:
    """The same in NumPy, with every weight present."""
    log_scale = log_weights.max()
    weights = np.exp(log_weights - (log_scale if log_scale > -np.inf else 0))
    squares = (deviations := weights - weights.mean()) ** 2
    sums = squares.sum(), (squares * deviations).sum(), (squares * squares).sum()
    return WeightMoments._make((float(len(weights)), log_scale, weights.mean(), *sums))


def effective_size(moments: WeightMoments) -> Array:
    """(Σw)² / Σw², for NumPy or JAX arrays; 0 without a hit."""
    squares = moments.sum2 + moments.count * moments.mean**2
    return (moments.count * moments.mean) ** 2 / (squares + (squares == 0))


def _about(part: WeightMoments, factor: Array, centre: Array) -> tuple[Array, Array, Array]:
    """The sums of `part`, rescaled by `factor` and taken about `centre`."""
    shift = part.mean * factor - centre
    sum2, sum3, sum4 = part.sum2 * factor**2, part.sum3 * factor**3, part.sum4 * factor**4
    return (
        sum2 + part.count * shift**2,
        sum3 + 3 * shift * sum2 + part.count * shift**3,
        sum4 + 4 * shift * sum3 + 6 * shift**2 * sum2 + part.count * shift**4,
    )


def merge_moments(a: WeightMoments, b: WeightMoments) -> WeightMoments:
    count = a.count + b.count
    log_scale = jnp.maximum(a.log_scale, b.log_scale)
    factor_a, factor_b = scale_factor(a.log_scale, log_scale), scale_factor(b.log_scale, log_scale)
    mean = (a.count * a.mean * factor_a + b.count * b.mean * factor_b) / jnp.maximum(count, 1)
    sums = zip(_about(a, factor_a, mean), _about(b, factor_b, mean), strict=True)
    return WeightMoments(count, log_scale, mean, *(x + y for x, y in sums))
