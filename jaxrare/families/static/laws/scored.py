"""Laws that are given by their quantiles. Each is a function of a standard normal score, and a twist shifts that."""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any
from warnings import catch_warnings

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, ndtri
from numpy.typing import ArrayLike

from jaxrare.families.static.laws.heavy import Lognormal, Pareto, Weibull
from jaxrare.families.static.laws.light import MAX_SIZE, Exponential, Gamma, Law, Normal
from jaxrare.families.static.laws.quantiles import FARTHEST
from jaxrare.families.static.laws.tabulation import Density, Stretch, coordinate_at, moved_in, tabulated
from jaxrare.numerics.arrays import Leaf, Numbers, module_for
from jaxrare.numerics.streams import uniforms
from jaxrare.runtime.errors import InputError, LimitError, shown, whole_number

MAX_TABLES = 200
_HINTS = np.array([1e-6, 1e-3, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98, 0.999, 1 - 1e-6])
# A narrow peak far out in a tail would fall between the points at which the density is first tried.
_FAR_HINTS = 10.0 ** -np.array([*range(7, 16), 20, 30, 60])


def nearer_tail(scores: Numbers) -> Array:
    return erfc(jnp.minimum(jnp.abs(scores), FARTHEST) / math.sqrt(2)) / 2


def exponential_at(scores: Numbers) -> Array:
    """The quantile of the law of rate 1."""
    tail = nearer_tail(scores)
    return jnp.where(scores > 0, -jnp.log(tail), -jnp.log1p(-tail))


class Scored(Law):
    """`shift` is the mean of the score, which is 0 unless the law is a proposal."""

    _fields: tuple[str, ...] = ("shift",)
    _light = False
    shift: Any

    def _cumulant(self, theta: Numbers) -> Any:
        return theta * (self.shift + theta / 2)

    def _draw(self, bits: Array, theta: Numbers) -> Array:
        return jnp.asarray(self.shift + theta + ndtri(uniforms(bits, self._shape)))

    def _twist_for(self, mean: Numbers, size: Numbers) -> Any:
        return mean - self.shift

    def _twisted(self, theta: np.ndarray) -> Law:
        moved = copy.copy(self)
        moved.shift = self.shift + theta
        return moved

    @property
    def _natural(self) -> np.ndarray:
        return np.asarray(self.shift)

    def _from_normal(self, scores: np.ndarray) -> np.ndarray:
        return self.shift + scores


class Uniform(Scored):
    _fields = ("low", "high", "shift")
    low: Leaf
    high: Leaf

    def __init__(self, low: ArrayLike = 0.0, high: ArrayLike = 1.0, *, size: int | None = None) -> None:
        self._set(size, low=(low, -math.inf, math.inf), high=(high, -math.inf, math.inf), shift=(0.0, -1, 1))
        if module_for(self) is np:
            _check_order(self, self.low, self.high)
        else:
            self.shift = jnp.where(self.low < self.high, 0.0, jnp.nan)

    def _value(self, statistic: Numbers) -> Any:
        inset = (self.high - self.low) * nearer_tail(statistic)
        return jnp.where(statistic < 0, moved_in(jnp, self.low, inset), -moved_in(jnp, -self.high, inset))


class Gumbel(Scored):
    """The law of a maximum: P(X ≤ t) = exp(−exp(−(t − location)/scale))."""

    _fields = ("location", "scale", "shift")
    location: Leaf
    scale: Leaf

    def __init__(self, location: ArrayLike = 0.0, scale: ArrayLike = 1.0, *, size: int | None = None) -> None:
        self._set(size, location=(location, -math.inf, math.inf), scale=(scale, 0, math.inf), shift=(0.0, -1, 1))

    @classmethod
    def from_moments(cls, mean: ArrayLike, sd: ArrayLike, *, size: int | None = None) -> "Gumbel":
        moments = Normal(mean, sd, size=size)
        scale = moments.sd * math.sqrt(6) / math.pi
        return cls(moments.mean - np.euler_gamma * scale, scale)

    def _value(self, statistic: Numbers) -> Any:
        return self.location - self.scale * jnp.log(exponential_at(-statistic))


def _check_order(law: Law, low: Any, high: Any) -> None:
    if not np.all(low < high):
        raise InputError(f"The low end of {type(law).__name__} must be below its high end.")


class Tabulated(Scored):
    """Each component has the `row` of its quantiles' table."""

    _fields = ("shift", "row", "stretch", "tables")
    _described = "a tabulated law"
    _densities: Sequence[Density] = ()
    _missing = 0.0

    def _tabulate(self, densities: Sequence[Density], row: np.ndarray, description: str) -> None:
        try:
            stretches, tables, missing = zip(*map(tabulated, densities), strict=True)
        except InputError as error:
            raise InputError(f"{description}: {error}") from None
        self.shift, self.row, self.tables = np.zeros(row.shape), row.astype(np.int32), np.stack(tables)
        self.stretch = Stretch(*(np.asarray(np.array(column)[row]) for column in zip(*stretches, strict=True)))
        self._densities, self._described, self._missing = densities, description, max(missing)

    def _value(self, statistic: Numbers) -> Any:
        return self.stretch.value(jnp, coordinate_at(jnp, self.tables, self.row, statistic))

    def __repr__(self) -> str:
        shift = f" with its score shifted by {np.array2string(np.asarray(self.shift), precision=6)}"
        return self._described + shift * bool(np.any(self.shift))


class Beta(Tabulated):
    """Between `low` and `high`, with a density in proportion to (x − low)^(a − 1) (high − x)^(b − 1)."""

    def __init__(
        self, a: ArrayLike, b: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = 1.0, *, size: int | None = None
    ) -> None:
        from scipy import stats

        ends = {"low": (low, -math.inf, math.inf), "high": (high, -math.inf, math.inf)}
        self._set(size, a=(a, 0, math.inf), b=(b, 0, math.inf), **ends)
        given = [vars(self)[name] for name in ("a", "b", "low", "high")]
        _check_order(self, *given[2:])
        kinds, row = _distinct(*given)
        densities = [_density_of(stats.beta(a, b, low, high - low)) for a, b, low, high in kinds]
        self._tabulate(densities, row, f"Beta({', '.join(np.array2string(each, precision=6) for each in given)})")


class Continuous(Tabulated):
    """Any continuous law of `scipy.stats` whose parameters are numbers, such as `stats.t(4, loc=10)`.

    Its quantiles come from its density, so they hold in tails where its own do not.
    """

    def __init__(self, law: Any, *, size: int | None = None) -> None:
        shape = () if size is None else (whole_number("size", size, 1, MAX_SIZE),)
        name = f"{law.dist.name}{(*law.args, *law.kwds.values())}" if hasattr(law, "dist") else type(law).__name__
        self._tabulate([_density_of(law)], np.zeros(shape, int), f"Continuous({name})")


class Truncated(Tabulated):
    """A continuous law of jaxrare or of `scipy.stats`, given that it lies between `low` and `high`."""

    def __init__(self, law: Any, low: float = -math.inf, high: float = math.inf) -> None:
        try:
            low, high = float(low), float(high)
        except (TypeError, ValueError):
            raise InputError("The ends of Truncated must be single numbers.") from None
        _check_order(self, low, high)
        densities, row = densities_of(law if isinstance(law, Law) else Continuous(law))
        cut = [each._replace(low=max(each.low, low), high=min(each.high, high), whole=False) for each in densities]
        if any(each.low >= each.high for each in cut):
            raise InputError(f"The law has no mass between {low:g} and {high:g}.")
        self._tabulate(cut, row, f"Truncated({law if isinstance(law, Law) else 'a law of scipy'}, {low:g}, {high:g})")


class _Rescaled(Scored):
    """A law of `scipy.stats` whose location or scale JAX is tracing."""

    _fields = ("shift", "location", "scale", "standard")
    location: Leaf
    scale: Leaf

    def __init__(self, standard: Continuous, location: ArrayLike, scale: ArrayLike) -> None:
        self._set(None, shift=(0.0, -1, 1), location=(location, -math.inf, math.inf), scale=(scale, 0, math.inf))
        self.standard = standard

    def _value(self, statistic: Numbers) -> Any:
        return self.location + self.scale * self.standard._value(statistic)


def of_scipy(law: Any) -> Law:
    if not hasattr(law, "dist") or module_for((law.args, law.kwds)) is np:
        return Continuous(law)
    shapes, rest = law.args[: law.dist.numargs], law.args[law.dist.numargs :]
    named = dict(zip(("loc", "scale"), rest, strict=False)) | law.kwds
    location, scale = named.pop("loc", 0.0), named.pop("scale", 1.0)
    return _Rescaled(Continuous(law.dist(*shapes, **named)), location, scale)


def is_of_scipy(law: object) -> bool:
    return hasattr(law, "support") and hasattr(law, "cdf")


def missing_mass(law: Law) -> float:
    """What the quadrature did not find of a tabulated law."""
    return law._missing if isinstance(law, Tabulated) else 0.0


def _density_of(law: Any) -> Density:
    from scipy import stats

    try:
        low, high = map(float, law.support())
        is_valid = low < high and hasattr(law, "logpdf") and "Discrete" not in str(type(law).__mro__)
    except (AttributeError, TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise InputError(
            "Expected a continuous law of scipy.stats with a valid number for each parameter, such as stats.t(4), "
            f"not {shown(law)}."
        )
    lower, upper = (law.ppf, law.isf) if hasattr(law, "ppf") else (law.icdf, law.iccdf)
    far_hints = np.append(_quantiles(lower, _FAR_HINTS), _quantiles(upper, _FAR_HINTS))
    kind = getattr(law, "dist", law)
    is_standard = type(kind) is type(getattr(stats, getattr(kind, "name", ""), None))
    return Density(law.logpdf, low, high, _quantiles(lower, _HINTS), far_hints, is_standard)


def _quantiles(quantile: Callable[[float], float], probabilities: np.ndarray) -> np.ndarray:
    """Those that the law's own search finds. They only say where to look, so they may be rough."""
    found = list[float]()
    for probability in probabilities:
        with (
            suppress(ValueError, RuntimeError, ArithmeticError),
            np.errstate(all="ignore"),
            catch_warnings(action="ignore"),
        ):
            found.append(float(quantile(probability)))
    return np.array([each for each in found if math.isfinite(each)])


def _distinct(*parameters: Any) -> tuple[np.ndarray, np.ndarray]:
    """The different rows of the parameters, and the one that each component has."""
    kinds, row = np.unique(np.column_stack([np.ravel(each) for each in parameters]), axis=0, return_inverse=True)
    if len(kinds) > MAX_TABLES:
        raise LimitError(f"Such a law may have at most {MAX_TABLES} different components, not {len(kinds):,}.")
    return kinds, row.reshape(np.shape(parameters[0]))


def densities_of(law: Law) -> tuple[Sequence[Density], np.ndarray]:
    """The different ones, and the one that each component has."""
    from scipy import stats

    in_scipy = {
        Normal: stats.norm,
        Lognormal: lambda mean, sd: stats.lognorm(sd, scale=math.exp(mean)),
        Exponential: lambda rate: stats.expon(scale=1 / rate),
        Gamma: lambda shape, rate: stats.gamma(shape, scale=1 / rate),
        Weibull: lambda shape, scale: stats.weibull_min(shape, scale=scale),
        Pareto: lambda index, scale: stats.lomax(index, scale=scale),
        Uniform: lambda low, high, _: stats.uniform(low, high - low),
        Gumbel: lambda location, scale, _: stats.gumbel_r(location, scale),
    }
    if (isinstance(law, Scored) and np.any(law.shift)) or not (isinstance(law, Tabulated) or type(law) in in_scipy):
        raise InputError(f"Expected a continuous law that is no sum and no proposal, not {shown(law)}.")
    if isinstance(law, Tabulated):
        return law._densities, np.asarray(law.row)
    kinds, row = _distinct(*(getattr(law, name) for name in law._fields))
    return [_density_of(in_scipy[type(law)](*parameters)) for parameters in kinds], row
