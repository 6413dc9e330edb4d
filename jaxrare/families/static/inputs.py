"""A static model's inputs as the columns of a table of points, on the host.

A column holds its input's statistic in standard units: a standard normal, a gamma variable of rate 1, a Bernoulli or a
Poisson variable. A twist of it is named by the mean that it gives.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from scipy.special import expit, logit

from jaxrare.families.static.laws import operations as ops
from jaxrare.families.static.laws.light import Bernoulli, Law, Normal, Poisson, Rated
from jaxrare.families.static.laws.quantiles import FARTHEST
from jaxrare.families.static.laws.scored import Scored
from jaxrare.numerics.arrays import module_for, quick_log
from jaxrare.runtime.errors import is_traced

_Formula = Callable[[np.ndarray, np.ndarray], np.ndarray]
_ALMOST_ONE = 1 - 2.0**-50


class _Kind(NamedTuple):
    """Each formula takes the model's own mean last."""

    twist: _Formula
    mean: _Formula
    cumulant: _Formula
    draw: Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray]


_NORMAL = _Kind(
    twist=lambda mean, own: mean,
    mean=lambda twist, own: twist,
    cumulant=lambda mean, own: mean**2 / 2,
    draw=lambda random, mean, own: mean + random.standard_normal(mean.shape),
)
_GAMMA = _Kind(
    twist=lambda mean, own: 1 - own / mean,
    mean=lambda twist, own: own / (1 - twist),
    cumulant=lambda mean, own: own * np.log(mean / own),
    draw=lambda random, mean, own: random.standard_gamma(own, mean.shape) * (mean / own),
)
_BERNOULLI = _Kind(
    twist=lambda mean, own: logit(mean) - logit(own),
    mean=lambda twist, own: np.clip(expit(twist + logit(own)), 1e-300, _ALMOST_ONE),
    cumulant=lambda mean, own: np.log1p(-own) - np.log1p(-mean),
    draw=lambda random, mean, own: random.random(mean.shape) < mean,
)
_POISSON = _Kind(
    twist=lambda mean, own: np.log(mean / own),
    mean=lambda twist, own: own * np.exp(twist),
    cumulant=lambda mean, own: mean - own,
    draw=lambda random, mean, own: random.poisson(mean),
)


def _standard(law: Law) -> tuple[_Kind, object, object, object]:
    """The kind, the mean in standard units, and the origin and the unit of those."""
    if isinstance(law, Normal):
        return _NORMAL, 0.0, law.mean, law.sd
    if isinstance(law, Scored):
        return _NORMAL, 0.0, law.shift, 1.0
    if isinstance(law, Rated):
        shape, rate = ops.shape_and_rate(law)
        return _GAMMA, shape, 0.0, 1 / rate
    if isinstance(law, Bernoulli):
        return _BERNOULLI, law.p, 0.0, 1.0
    assert isinstance(law, Poisson)
    return _POISSON, law.mean, 0.0, 1.0


class Inputs:
    """A statistic is `origins + units * point`. `means` are those of the model itself."""

    def __init__(self, laws: Sequence[Law]) -> None:
        sizes = [math.prod(ops.shape(law)) for law in laws]
        kinds, *columns = zip(*map(_standard, laws), strict=True)
        self.size = sum(sizes)
        self.means, self.origins, self.units = (
            module_for(column).concatenate([part * np.ones(size) for part, size in zip(column, sizes, strict=True)])
            for column in columns
        )
        self._masks = {kind: np.repeat([each is kind for each in kinds], sizes) for kind in kinds}
        self.normal, self._bernoulli, self._poisson = (
            self._masks.get(kind, np.zeros(self.size, bool)) for kind in (_NORMAL, _BERNOULLI, _POISSON)
        )
        self.is_discrete = bool(np.any(self._bernoulli | self._poisson))
        parts = (slice(end - size, end) for end, size in zip(np.cumsum(sizes), sizes, strict=True))
        self._not_normal = [(law, part) for law, part in zip(laws, parts, strict=True) if not self.normal[part.start]]

    def _by_kind(self, formula: Callable[[_Kind], _Formula], table: np.ndarray) -> np.ndarray:
        if len(self._masks) == 1:
            return np.asarray(formula(next(iter(self._masks)))(table, self.means), float)
        result = np.empty(table.shape)
        for kind, mask in self._masks.items():
            result[..., mask] = formula(kind)(table[..., mask], self.means[mask])
        return result

    def twists(self, means: np.ndarray) -> np.ndarray:
        return self._by_kind(lambda kind: kind.twist, means)

    def means_under(self, twists: np.ndarray) -> np.ndarray:
        return self._by_kind(lambda kind: kind.mean, twists)

    def cumulants(self, means: np.ndarray) -> np.ndarray:
        return self._by_kind(lambda kind: kind.cumulant, means)

    def divergences(self, means: np.ndarray) -> np.ndarray:
        """Kullback and Leibler's, of each twisted input from the model's."""
        return np.maximum(self.twists(means) * means - self.cumulants(means), 0)

    def log_density_ratios(self, means: Array, points: Array) -> Array:
        """Of each point under laws that have these traced `means` in their own standard units, over these laws."""
        total = jnp.zeros(len(points))
        for kind, mask in self._masks.items() if is_traced(means) else ():
            old, new, own = self.means[mask], means[mask], points[:, mask]
            if kind is _GAMMA:
                total += quick_log(own + 1e-300) @ (new - old) - jnp.sum(gammaln(new) - gammaln(old))
            elif kind is _BERNOULLI:
                total += own @ jnp.log(new / old) + (1 - own) @ (jnp.log1p(-new) - jnp.log1p(-old))
            elif kind is _POISSON:
                total += own @ jnp.log(new / old) - jnp.sum(new - old)
        return total

    def draw(self, random: np.random.Generator, means: np.ndarray) -> np.ndarray:
        """A point for each row of means."""
        return self._by_kind(lambda kind: lambda mean, own: kind.draw(random, mean, own), means)

    def supported(self, means: np.ndarray, sizes: np.ndarray | float = 1e9) -> np.ndarray:
        """The means of samples of these sizes, such that an outcome which a sample lacks stays possible."""
        half = 0.5 / (np.reshape(sizes, (-1, 1)) + 1)
        least = np.where(self._bernoulli | self._poisson, np.minimum(self.means, half), 1e-300)
        most = np.where(self._bernoulli, np.maximum(self.means, 1 - half), np.inf)
        return np.where(self.normal, means, np.clip(means, least, most))

    def from_normal(self, normals: np.ndarray) -> np.ndarray:
        """The points at the quantiles of standard normal scores."""
        points = normals.copy() if self._not_normal else normals
        for law, part in self._not_normal:
            points[:, part] = ops.from_normal(law, normals[:, part]) / self.units[part]
        return points

    def to_normal(self, points: np.ndarray) -> np.ndarray:
        """Roughly the inverse of `from_normal`. A discrete value gets the score nearest to 0 that gives it."""
        normals, grid = points.copy(), np.linspace(-FARTHEST, FARTHEST, 1501)
        quantiles = self.from_normal(np.tile(grid[:, None], self.size)) if self._not_normal else normals
        for column in np.flatnonzero(~self.normal):
            ends = (np.searchsorted(quantiles[:, column], points[:, column], side) for side in ("left", "right"))
            least, most = (grid[np.clip(end - shift, 0, len(grid) - 1)] for shift, end in enumerate(ends))
            normals[:, column] = np.clip(0, np.minimum(least, most), np.maximum(least, most))
        return normals
