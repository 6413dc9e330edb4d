"""Twists, from a cumulant function Ψ and its derivatives by automatic differentiation; and closed forms for walks."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

from jaxrare.families.static.laws import operations as ops
from jaxrare.families.static.laws.light import Bernoulli, Exponential, Gamma, Law, Normal, Poisson
from jaxrare.families.static.laws.quantiles import log_gamma_tail
from jaxrare.families.walks.model import Ruin, Walk
from jaxrare.numerics.arrays import Numbers
from jaxrare.numerics.logs import ZERO, log_abs_expm1, log_sum
from jaxrare.runtime.errors import InputError

_LOG_RANGE, _HALVINGS = 60.0, 64


def cumulant(law: Law, theta: Numbers) -> Array:
    return jnp.sum(ops.cumulant(law, theta))


def _rising_root(below: Callable[[Array], Array]) -> Any:
    """The largest θ > 0 for which `below` holds, by bisection of its logarithm. NaN counts as beyond."""

    def halve(_: int, ends: Any) -> Any:
        middle = (ends[0] + ends[1]) / 2
        return jnp.where(below(jnp.exp(middle)), ends.at[0].set(middle), ends.at[1].set(middle))

    return jnp.exp(jax.lax.fori_loop(0, _HALVINGS, halve, jnp.array([-_LOG_RANGE, _LOG_RANGE]))[0])


@jax.jit
def _shape_at(law: Law, theta: Numbers) -> Any:
    slope = jax.grad(lambda x: cumulant(law, x))
    return cumulant(law, theta), slope(theta), jax.grad(slope)(theta)


@jax.jit
def _for_means(law: Law, means: Numbers) -> Any:
    def solve(mean: Numbers) -> Any:
        theta = _rising_root(lambda x: jnp.isfinite((at := _shape_at(law, x))[0]) & (at[1] < mean))
        return theta, *_shape_at(law, theta)

    return jax.vmap(solve)(means)


def mean_and_variance(law: Law) -> tuple[float, float]:
    with jax.enable_x64():
        at_zero, mean, variance = map(float, _shape_at(law, 0.0))
    if not (abs(at_zero) < 1e-9 and math.isfinite(mean) and 0 < variance < math.inf):
        raise InputError("A cumulant function must be 0 at 0, with a finite slope and a positive curvature there.")
    return mean, variance


def twists_for(law: Law, means: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For means above the law's own: θ with Ψ'(θ) = mean, Ψ''(θ), and whether a twist reaches that mean."""
    variance = mean_and_variance(law)[1]
    with jax.enable_x64():
        theta, _, slope, curvature = jax.device_get(_for_means(law, np.asarray(means, float)))
    reached = (np.abs(slope - means) < 1e-7 * (np.abs(means) + math.sqrt(variance))) & (curvature > 1e-11 * variance)
    return theta, curvature, reached


def twist_for(law: Law, level: float) -> float:
    """0 for a level that is not above the mean."""
    if level <= mean_and_variance(law)[0]:
        return 0.0
    theta, _, reached = twists_for(law, np.array([level]))
    if not reached[0]:
        raise InputError(
            f"No twist reaches the level {level:g}: it is at or beyond the largest mean that a twist can give."
        )
    return float(theta[0])


def require_negative_drift(drift: float) -> None:
    if not drift < -1e-13:
        raise InputError(f"A ruin problem needs a negative drift, but the increment's mean is {drift:g}.")


def ruin_twist(law: Law) -> float:
    """Siegmund's: the θ > 0 with Ψ(θ) = 0."""
    require_negative_drift(mean_and_variance(law)[0])
    with jax.enable_x64():
        # Near 0, rounding hides the sign of Ψ but not that of its slope.
        search = jax.jit(
            lambda law: _rising_root(lambda x: ((at := _shape_at(law, x))[0] < 0) | ((at[1] < 0) & jnp.isfinite(at[0])))
        )
        theta = float(search(law))
        value, slope, _ = map(float, _shape_at(law, theta))
    if not (slope > 0 and abs(value) < 1e-7 * max(slope * theta, 1e-3)):
        raise InputError(
            "No twist reaches the level: the increment is never positive, or its tail is too heavy to twist."
        )
    return theta


def vector_twist(law: Law, point: np.ndarray) -> np.ndarray:
    """θ with ∇Ψ(θ) = point."""
    from scipy.optimize import minimize

    with jax.enable_x64():
        both = jax.jit(jax.value_and_grad(lambda theta: cumulant(law, theta) - theta @ point))

        def objective(theta: np.ndarray) -> Any:
            value, slope = jax.device_get(both(theta))
            return (value, slope) if np.isfinite(value) else (1e300, np.zeros_like(slope))

        curvature = jax.jit(jax.hessian(lambda theta: cumulant(law, theta)))
        found = minimize(
            objective,
            np.zeros(len(point)),
            jac=True,
            hess=lambda x: np.nan_to_num(curvature(x)),
            method="trust-exact",
            options={"gtol": 1e-10},
        )
    if not np.all(np.abs(found.jac) < 1e-6 * (1 + np.abs(point))):
        raise InputError(f"No twist reaches the point {point.tolist()}.")
    return found.x


def _log_tail(law: Law, count: int, total: float) -> float | None:
    """The chance that `count` draws add up to `total` or more."""
    if type(law) is Normal:
        return float(special.log_ndtr((count * law.mean - total) / law.sd / math.sqrt(count)))
    if isinstance(law, Exponential | Gamma):
        return float(log_gamma_tail(count * float(ops.shape_and_rate(law)[0]), total * ops.shape_and_rate(law)[1]))
    least = max(math.ceil(total - 1e-9 * count), 0)
    if isinstance(law, Bernoulli) and count <= 10**7:
        return float(log_sum(stats.binom.logpmf(np.arange(least, count + 1), count, law.p)))
    if isinstance(law, Poisson) and (last := max(least, count * law.mean)) <= 10**7:
        return float(
            log_sum(stats.poisson.logpmf(np.arange(least, last + 20 * math.sqrt(last) + 100), count * law.mean))
        )
    return None


def log_walk_moment(walk: Walk, theta: float, order: float) -> float | None:
    """E[Y^order] under a fixed twist, where the sum's law is known: it is a tail under the twist (1 − order) θ."""
    terms, back = ops.terms(walk.increment), (1 - order) * theta
    law, scale = terms.laws[0], terms.scales[0]
    if len(terms.laws) > 1 or scale < 0 or not isinstance(law, Normal | Exponential | Gamma | Bernoulli | Poisson):
        return None
    with jax.enable_x64():
        factor = walk.steps * float((order - 1) * cumulant(terms, theta) + cumulant(terms, back))
    if not math.isfinite(factor):
        return math.inf
    tail = _log_tail(ops.twisted(law, back * scale), walk.steps, float(walk.steps * (walk.level - terms.shift) / scale))
    return None if tail is None else factor + tail


def log_gamblers_ruin(ruin: Ruin) -> float | None:
    """For steps of one size, up or down."""
    terms = ops.terms(ruin.increment)
    law, size = terms.laws[0], terms.scales[0] / 2
    if len(terms.laws) > 1 or not isinstance(law, Bernoulli) or size < 0 or terms.shift != -size:
        return None
    require_negative_drift(size * (2 * law.p - 1))
    up, growth = math.ceil(ruin.level / size - 1e-9), -float(ops.natural(law))
    if ruin.floor == ZERO:
        return -up * growth
    down = math.ceil(-ruin.floor / size - 1e-9)
    return float(log_abs_expm1(np.array(down * growth)) - log_abs_expm1(np.array((up + down) * growth)))
