"""Probability laws that can be twisted.

Each is an exponential family in a statistic T of its value: the twist θ multiplies the density by
exp(θT − Ψ(θ)). For a light tail T is the value itself, so one θ serves walks and cross-entropy alike.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from numpy.typing import ArrayLike
from scipy import special

from jaxrare.families.static.laws.poisson_draws import draw_poisson
from jaxrare.families.static.laws.quantiles import gamma_quantiles, poisson_quantiles
from jaxrare.numerics.arrays import Leaf, Numbers, module_for, quick_log
from jaxrare.numerics.streams import normals, splitmix, to_key, uniforms
from jaxrare.runtime.errors import InputError, is_number, shown, whole_number

MAX_SIZE = 10**6


class Law:
    """Parameters may be arrays, and `size` repeats them: the components are independent.

    `a * law + b`, `law + other` and `law - other` give the increments of walks.
    """

    _fields: tuple[str, ...] = ()
    _static: tuple[str, ...] = ()
    _light = True
    __array_ufunc__ = None

    def __init_subclass__(cls) -> None:
        def flatten(law: Law) -> Any:
            return [getattr(law, name) for name in cls._fields], tuple(getattr(law, name) for name in cls._static)

        def unflatten(static: Any, leaves: Any) -> Law:
            law = object.__new__(cls)
            vars(law).update(zip((*cls._fields, *cls._static), (*leaves, *static), strict=True))
            return law

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def _set(self, size: int | None, **ranges: tuple[ArrayLike, float, float]) -> None:
        """Parameters that JAX is tracing cannot be checked, and become NaN out of their ranges."""
        try:
            arrays = [module_for(value).asarray(value, float) for value, _, _ in ranges.values()]
            shape = np.broadcast_shapes(
                *(x.shape for x in arrays), () if size is None else (whole_number("size", size, 1, MAX_SIZE),)
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"The parameters of {type(self).__name__} must be numbers of one size. {error}") from None
        for (name, (value, low, high)), array in zip(ranges.items(), arrays, strict=True):
            xp, is_valid = module_for(array), (array > low) & (array < high)
            if array.ndim > 1 or not array.size or (xp is np and not is_valid.all()):
                raise InputError(
                    f"The {name} of {type(self).__name__} must be above {low:g} and below {high:g}, not {shown(value)}."
                )
            setattr(self, name, xp.where(xp.broadcast_to(is_valid, shape), array, np.nan))

    @property
    def _shape(self) -> tuple[int, ...]:
        return jnp.shape(getattr(self, self._fields[0]))

    def _cumulant(self, theta: Numbers) -> Any:
        raise NotImplementedError

    def _draw(self, bits: Array, theta: Numbers) -> Array:
        raise NotImplementedError

    def _value(self, statistic: Numbers) -> Any:
        return statistic

    def _twist_for(self, mean: Numbers, size: Numbers) -> Any:
        raise NotImplementedError

    def _twisted(self, theta: np.ndarray) -> "Law":
        raise NotImplementedError

    @property
    def _natural(self) -> np.ndarray:
        raise NotImplementedError

    def _from_normal(self, scores: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _terms(self) -> "Sum":
        return Sum((self,), np.ones(1), np.zeros(()))

    def __mul__(self, factor: float) -> "Sum":
        if not (is_number(factor) and 0 < abs(factor) < math.inf):
            raise InputError(f"A law can be multiplied by a finite number other than 0, not {shown(factor)}.")
        terms = self._terms()
        return Sum(terms.laws, terms.scales * factor, terms.shift * factor)

    def __add__(self, other: "Law | float") -> "Sum":
        terms = self._terms()
        if isinstance(other, Law):
            more = other._terms()
            return Sum(terms.laws + more.laws, np.append(terms.scales, more.scales), terms.shift + more.shift)
        if not np.all(np.isfinite(other)):
            raise InputError(f"A law can be shifted by a finite number, not {shown(other)}.")
        return Sum(terms.laws, terms.scales, terms.shift + other)

    __rmul__, __radd__ = __mul__, __add__

    def __neg__(self) -> "Sum":
        return self * -1

    def __sub__(self, other: "Law | float") -> "Sum":
        return self + -other

    def __rsub__(self, other: "Law | float") -> "Sum":
        return -self + other

    def __repr__(self) -> str:
        values = (f"{name}={np.array2string(np.asarray(getattr(self, name)), precision=6)}" for name in self._fields)
        return f"{type(self).__name__}({', '.join(values)})"


class Normal(Law):
    """A twist moves the mean."""

    _fields = ("mean", "sd")
    mean: Any
    sd: Any

    def __init__(self, mean: ArrayLike = 0.0, sd: ArrayLike = 1.0, *, size: int | None = None) -> None:
        self._set(size, mean=(mean, -math.inf, math.inf), sd=(sd, 0, math.inf))

    def _cumulant(self, theta: Numbers) -> Any:
        return theta * (self.mean + theta * self.sd**2 / 2)

    def _draw(self, bits: Array, theta: Numbers) -> Array:
        return self.mean + self.sd * (theta * self.sd + ndtri(uniforms(bits, self._shape)))

    def _twist_for(self, mean: Numbers, size: Numbers) -> Any:
        return (mean - self.mean) / self.sd**2

    def _twisted(self, theta: np.ndarray) -> Law:
        return type(self)(self.mean + theta * self.sd**2, self.sd)

    @property
    def _natural(self) -> np.ndarray:
        return self.mean / self.sd**2

    def _from_normal(self, scores: np.ndarray) -> np.ndarray:
        return self.mean + self.sd * scores


class Rated(Law):
    """T is exponential or gamma, and a twist lowers its rate."""

    @property
    def _gamma(self) -> tuple[Numbers, Numbers]:
        """T's shape and rate."""
        raise NotImplementedError

    def _cumulant(self, theta: Numbers) -> Any:
        return -self._gamma[0] * jnp.log1p(-theta / self._gamma[1])

    def _draw(self, bits: Array, theta: Numbers) -> Array:
        return -jnp.log(uniforms(bits, self._shape)) / (self._gamma[1] - theta)

    def _twist_for(self, mean: Numbers, size: Numbers) -> Any:
        return self._gamma[1] - self._gamma[0] / mean

    @property
    def _natural(self) -> np.ndarray:
        return -np.asarray(self._gamma[1])

    def _from_normal(self, scores: np.ndarray) -> np.ndarray:
        return -special.log_ndtr(-scores) / self._gamma[1]


class Exponential(Rated):
    _fields = ("rate",)
    rate: Leaf

    def __init__(self, rate: ArrayLike = 1.0, *, size: int | None = None) -> None:
        self._set(size, rate=(rate, 0, math.inf))

    @property
    def _gamma(self) -> tuple[Numbers, Numbers]:
        return 1.0, self.rate

    def _twisted(self, theta: np.ndarray) -> Law:
        return Exponential(self.rate - theta)


class Gamma(Rated):
    _fields = ("shape", "rate")
    shape: Leaf
    rate: Leaf

    def __init__(self, shape: ArrayLike, rate: ArrayLike = 1.0, *, size: int | None = None) -> None:
        self._set(size, shape=(shape, 0, math.inf), rate=(rate, 0, math.inf))

    @property
    def _gamma(self) -> tuple[Numbers, Numbers]:
        return self.shape, self.rate

    def _draw(self, bits: Array, theta: Numbers) -> Array:
        return _draw_gamma(bits, jnp.asarray(self.shape)) / (self.rate - theta)

    def _twisted(self, theta: np.ndarray) -> Law:
        return Gamma(self.shape, self.rate - theta)

    def _from_normal(self, scores: np.ndarray) -> np.ndarray:
        return gamma_quantiles(np.asarray(self.shape), scores) / np.asarray(self.rate)


def _draw_gamma(bits: Array, shape: Array) -> Array:
    """Of rate 1, by Marsaglia and Tsang's method (2000). JAX's own is far slower, since it splits keys as it goes."""
    # A shape under 1 is raised by 1, and the draw is scaled down.
    centre = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def attempt(so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        number, drawn = so_far
        score, uniform = normals(splitmix(bits, number), shape.shape), uniforms(splitmix(bits, number + 1), shape.shape)
        cube = (1 + score / jnp.sqrt(9 * centre)) ** 3
        is_accepted = (cube > 0) & (quick_log(uniform) < score**2 / 2 + centre * (1 - cube + quick_log(cube)))
        return number + 2, jnp.where((drawn < 0) & (is_accepted | jnp.isnan(cube)), centre * cube, drawn)

    drawn = lax.while_loop(lambda so_far: (so_far[1] < 0).any(), attempt, (jnp.int32(1), jnp.full(shape.shape, -1.0)))[
        1
    ]
    return drawn * jnp.exp(
        jnp.where(shape < 1, quick_log(uniforms(splitmix(bits, jnp.int32(0)), shape.shape)) / shape, 0)
    )


class Bernoulli(Law):
    """1 with the probability p, and else 0."""

    _fields = ("p",)
    p: Leaf

    def __init__(self, p: ArrayLike, *, size: int | None = None) -> None:
        self._set(size, p=(p, 0, 1))

    def _cumulant(self, theta: Numbers) -> Any:
        return jnp.logaddexp(jnp.log1p(-self.p), jnp.log(self.p) + theta)

    def _draw(self, bits: Array, theta: Numbers) -> Array:
        chance = jnp.exp(jnp.log(self.p) + theta - self._cumulant(theta))
        return (uniforms(bits, self._shape) < chance).astype(jnp.float64)

    def _twist_for(self, mean: Numbers, size: Numbers) -> Any:
        # An outcome that the sample lacks keeps half an observation, and so its support.
        least = 0.5 / (size + 1)
        mean = jnp.clip(mean, least, 1 - least)
        return jnp.log(mean) - jnp.log1p(-mean) - jnp.log(self.p) + jnp.log1p(-self.p)

    def _twisted(self, theta: np.ndarray) -> Law:
        return Bernoulli(np.clip(np.exp(-np.logaddexp(0, -self._natural - theta)), 1e-300, 1 - 2.0**-53))

    @property
    def _natural(self) -> np.ndarray:
        return np.log(self.p) - np.log1p(-self.p)

    def _from_normal(self, scores: np.ndarray) -> np.ndarray:
        return (scores > -special.ndtri(self.p)).astype(float)


class Poisson(Law):
    _fields = ("mean",)
    mean: Any

    def __init__(self, mean: ArrayLike, *, size: int | None = None) -> None:
        # The table of quantiles grows with the root of the mean.
        self._set(size, mean=(mean, 0, 1e7))

    def _cumulant(self, theta: Numbers) -> Any:
        return self.mean * jnp.expm1(theta)

    def _draw(self, bits: Array, theta: Numbers) -> Array:
        return draw_poisson(bits, self.mean * jnp.exp(theta))

    def _twist_for(self, mean: Numbers, size: Numbers) -> Any:
        return jnp.log(jnp.maximum(mean, 0.5 / (size + 1)) / self.mean)

    def _twisted(self, theta: np.ndarray) -> Law:
        return Poisson(self.mean * np.exp(theta))

    @property
    def _natural(self) -> np.ndarray:
        return np.log(self.mean)

    def _from_normal(self, scores: np.ndarray) -> np.ndarray:
        return poisson_quantiles(np.asarray(self.mean), scores)


class Custom(Law):
    """An increment of your own, written in `jax.numpy`.

    Args:
        cumulant: θ → ln E[exp(θ·D)], NaN or infinite where that diverges.
        sample: (key, θ) → a draw from the density times exp(θ·D − Ψ(θ)).
        size: the dimension of D; None for a number.
    """

    _static = ("cumulant", "sample", "size")

    def __init__(
        self, cumulant: Callable[..., Array], sample: Callable[..., Array], *, size: int | None = None
    ) -> None:
        self.cumulant, self.sample = cumulant, sample
        self.size = None if size is None else whole_number("size", size, 1, MAX_SIZE)

    @property
    def _shape(self) -> tuple[int, ...]:
        return () if self.size is None else (self.size,)

    def _cumulant(self, theta: Numbers) -> Any:
        return self.cumulant(theta) / (self.size or 1) * jnp.ones(self._shape)

    def _draw(self, bits: Array, theta: Numbers) -> Array:
        return jnp.asarray(self.sample(to_key(bits), theta), jnp.float64).reshape(self._shape)


class Sum(Law):
    """`shift` plus independent `laws`, each times its scale."""

    _fields = ("laws", "scales", "shift")

    def __init__(self, laws: tuple[Law, ...], scales: np.ndarray, shift: ArrayLike) -> None:
        self.laws, self.scales, self.shift = laws, scales, np.asarray(shift, float)
        if len({law._shape for law in laws}) > 1 or self.shift.shape not in ((), self._shape):
            raise InputError("Only laws of one size can be added, and shifted by a number or a vector of that size.")

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.laws[0]._shape

    def _terms(self) -> "Sum":
        return self

    def _cumulant(self, theta: Numbers) -> Any:
        return theta * self.shift + sum(law._cumulant(self.scales[i] * theta) for i, law in enumerate(self.laws))

    def _draw(self, bits: Array, theta: Numbers) -> Array:
        seeds = [bits, *(splitmix(~bits, jnp.uint64(i)) for i in range(1, len(self.laws)))]
        terms = (self.scales[i] * law._draw(seeds[i], self.scales[i] * theta) for i, law in enumerate(self.laws))
        return jnp.asarray(sum(terms, self.shift))

    def __repr__(self) -> str:
        return " + ".join([*(f"{a:g} * {law}" for a, law in zip(self.scales, self.laws, strict=True)), str(self.shift)])
