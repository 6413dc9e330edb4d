"""Laws with heavy tails. Each is twisted in a statistic of its value, and knows its tail and that tail's integral."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtri
from numpy.typing import ArrayLike
from scipy import special

from jaxrare.families.static.laws.light import Law, Normal, Rated
from jaxrare.families.static.laws.quantiles import log_gamma_tail
from jaxrare.numerics.arrays import Leaf, Numbers, module_for
from jaxrare.runtime.errors import InputError


class Heavy:
    """A law on the positive numbers whose value has no exponential moment."""

    _light = False

    def _log_tail(self, value: Numbers) -> Numbers:
        raise NotImplementedError

    def _from_log_tail(self, log_tail: Numbers) -> Numbers:
        raise NotImplementedError

    def _log_stop_loss(self, value: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class Pareto(Heavy, Rated):
    """P(X > t) = (1 + t/scale)^−index. A twist changes the index."""

    _fields = ("index", "scale")
    index: Leaf
    scale: Leaf

    def __init__(self, index: ArrayLike, scale: ArrayLike = 1.0, *, size: int | None = None) -> None:
        self._set(size, index=(index, 0, math.inf), scale=(scale, 0, math.inf))

    @property
    def _gamma(self) -> tuple[Numbers, Numbers]:
        return 1.0, self.index

    def _value(self, statistic: Numbers) -> Any:
        return self.scale * jnp.expm1(statistic)

    def _twisted(self, theta: np.ndarray) -> Law:
        return Pareto(self.index - theta, self.scale)

    def _log_tail(self, value: Numbers) -> Numbers:
        return -self.index * jnp.log(1 + value / self.scale)

    def _from_log_tail(self, log_tail: Numbers) -> Numbers:
        return self.scale * (jnp.exp(-log_tail / self.index) - 1)

    def _log_stop_loss(self, value: np.ndarray) -> np.ndarray:
        if self.index <= 1:
            return np.full(np.shape(value), np.inf)
        return (1 - self.index) * np.log1p(value / self.scale) + np.log(self.scale / (self.index - 1))


class Weibull(Heavy, Rated):
    """P(X > t) = exp(−(t/scale)^shape). A twist changes the scale."""

    _fields = ("shape", "scale")
    shape: Leaf
    scale: Leaf

    def __init__(self, shape: ArrayLike, scale: ArrayLike = 1.0, *, size: int | None = None) -> None:
        self._set(size, shape=(shape, 0, math.inf), scale=(scale, 0, math.inf))
        # The statistic is the value to the power of the shape, and must not overflow or vanish.
        if module_for(self) is np and np.any(self.shape * np.abs(np.log10(self.scale)) > 280):
            raise InputError(
                "The scale of Weibull, to the power of its shape, must lie between 1e-280 and 1e280. "
                "Use the scale 1, and multiply by the true scale in the function."
            )

    @property
    def _gamma(self) -> tuple[Numbers, Numbers]:
        return 1.0, self.scale**-self.shape

    def _value(self, statistic: Numbers) -> Any:
        return statistic ** (1 / self.shape)

    def _twisted(self, theta: np.ndarray) -> Law:
        return Weibull(self.shape, (self._gamma[1] - theta) ** (-1 / self.shape))

    def _log_tail(self, value: Numbers) -> Numbers:
        return -((value / self.scale) ** self.shape)

    def _from_log_tail(self, log_tail: Numbers) -> Numbers:
        return self.scale * jnp.abs(log_tail) ** (1 / self.shape)

    def _log_stop_loss(self, value: np.ndarray) -> np.ndarray:
        order = float(1 / self.shape)
        return log_gamma_tail(order, (value / self.scale) ** self.shape) + math.lgamma(order + 1) + np.log(self.scale)


class Lognormal(Heavy, Normal):
    """The exponential of a normal variable with this mean and standard deviation."""

    @classmethod
    def from_moments(cls, mean: ArrayLike, sd: ArrayLike, *, size: int | None = None) -> "Lognormal":
        """From the mean and the standard deviation of the variable itself."""
        moments = Normal(mean, sd, size=size)
        if (xp := module_for(moments)) is np and np.any(moments.mean <= 0):
            raise InputError("The mean of a Lognormal variable must be above 0.")
        variance = xp.log1p((moments.sd / moments.mean) ** 2)
        return cls(xp.log(moments.mean) - variance / 2, xp.sqrt(variance))

    def _value(self, statistic: Numbers) -> Any:
        return jnp.exp(statistic)

    def _log_tail(self, value: Numbers) -> Numbers:
        return log_ndtr((self.mean - jnp.log(jnp.maximum(value, 1e-300))) / self.sd)

    def _from_log_tail(self, log_tail: Numbers) -> Numbers:
        return jnp.exp(self.mean - self.sd * ndtri(jnp.exp(log_tail)))

    def _log_stop_loss(self, value: np.ndarray) -> np.ndarray:
        log_value = np.log(np.maximum(value, 1e-300))
        score = (self.mean - log_value) / self.sd
        whole = self.mean + self.sd**2 / 2 + special.log_ndtr(score + self.sd)
        return whole + np.log(-np.expm1(log_value + special.log_ndtr(score) - whole))
