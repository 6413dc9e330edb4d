"""What the rest of the package may do with a law. As methods, these would be part of the laws' public API.

T is the statistic in which a law is twisted, and Ψ its cumulant.
"""

import numpy as np
from jax import Array

from jaxrare.families.static.laws.heavy import Heavy
from jaxrare.families.static.laws.light import Law, Rated, Sum
from jaxrare.numerics.arrays import Numbers, module_for


def shape(law: Law) -> tuple[int, ...]:
    return law._shape


def terms(law: Law) -> Sum:
    """The law as a sum, perhaps of one term."""
    return law._terms()


def is_light(law: Law) -> bool:
    """Whether every term has exponential moments."""
    return all(term._light for term in law._terms().laws)


def cumulant(law: Law, theta: Numbers) -> Array:
    """Ψ, for each component."""
    return law._cumulant(theta)


def draw(law: Law, bits: Array, theta: Numbers) -> Array:
    """T under the twist."""
    return law._draw(bits, theta)


def value(law: Law, statistic: Numbers) -> Numbers:
    return law._value(statistic)


def from_normal(law: Law, scores: np.ndarray) -> np.ndarray:
    """T at the quantiles of standard normal scores, accurate in both tails up to ±37.5. On the host."""
    return law._from_normal(scores)


def twist_for(law: Law, mean: Array, size: Array) -> Array:
    """The θ under which T has the `mean` that an effective sample of this `size` showed."""
    return law._twist_for(mean, size)


def twisted(law: Law, theta: np.ndarray) -> Law:
    return law._twisted(theta)


def natural(law: Law) -> np.ndarray:
    """The parameter to which a twist adds."""
    return law._natural


def shape_and_rate(law: Rated) -> tuple[np.ndarray, np.ndarray]:
    """Of T, which is exponential or gamma."""
    shape, rate = law._gamma
    return module_for(shape).asarray(shape), module_for(rate).asarray(rate)


def log_tail(law: Heavy, value: Numbers) -> Numbers:
    return law._log_tail(value)


def from_log_tail(law: Heavy, log_tail: Numbers) -> Numbers:
    return law._from_log_tail(log_tail)


def log_stop_loss(law: Heavy, value: np.ndarray) -> np.ndarray:
    """The integral of the tail from a value that is not negative. On the host."""
    return law._log_stop_loss(value)
