"""Collectors that keep more of the weights than their moments: their extremes, their derivatives, or every one."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare.numerics.arrays import Leaf
from jaxrare.numerics.moments import WeightMoments, host_moments, merge_moments, moments_of, scale_factor
from jaxrare.paths.chunk import Paths

_CLASSES = 2048
RATIO_PATHS = 2**16


def _by_class(values: Array, first: Array, classes: int, padding: float) -> Array:
    """The largest value among the paths whose numbers are equal modulo `classes`."""
    padded = jnp.pad(values, (0, -len(values) % classes), constant_values=padding)
    return jnp.roll(padded.reshape(-1, classes).max(axis=0), first % classes)


class WeightProfile(NamedTuple):
    """`maxima` and `smallest` are log-weights. `ratios` has the first paths' likelihood ratios, hit or not."""

    moments: WeightMoments
    maxima: Array
    smallest: Array
    ratios: WeightMoments
    slopes: Any = None


def profile_of(log_weight: Array, log_ratio: Array, present: Array, number: Array) -> WeightProfile:
    def ratios() -> WeightMoments:
        early = present & (number < RATIO_PATHS)
        return moments_of(jnp.where(early, log_ratio, -jnp.inf), early)

    def none() -> WeightMoments:
        return moments_of(jnp.full(1, -jnp.inf), jnp.zeros(1, bool))

    maxima = _by_class(log_weight, number[0], _CLASSES, -jnp.inf)
    return WeightProfile(
        moments_of(log_weight, present, maxima.max()),
        maxima,
        jnp.min(jnp.where(present, log_weight, jnp.inf)),
        lax.cond(number[0] < RATIO_PATHS, ratios, none),
    )


def host_profile(log_weight: np.ndarray, log_ratio: np.ndarray) -> WeightProfile:
    """The same in NumPy, of all the paths from the first."""
    padded = np.pad(log_weight, (0, -len(log_weight) % _CLASSES), constant_values=-np.inf)
    maxima, ratios = padded.reshape(-1, _CLASSES).max(axis=0), host_moments(log_ratio[:RATIO_PATHS])
    return WeightProfile(host_moments(log_weight), maxima, log_weight.min(), ratios)


@dataclass(frozen=True)
class Profile:
    """The largest of the `maxima` stand in for the largest weights. They need no sort and ignore the chunks."""

    def collect(self, paths: Paths) -> WeightProfile:
        return profile_of(paths.log_weight, paths.log_ratio, paths.present, paths.number)

    def merge(self, a: WeightProfile, b: WeightProfile) -> WeightProfile:
        return WeightProfile(
            merge_moments(a.moments, b.moments),
            jnp.maximum(a.maxima, b.maxima),
            jnp.minimum(a.smallest, b.smallest),
            merge_moments(a.ratios, b.ratios),
        )


class Kept(NamedTuple):
    number: Array
    log_weight: Array
    log_ratio: Array
    steps: Array


@dataclass(frozen=True)
class Latest:
    """The last `size` paths, each at its number modulo `size`."""

    size: int

    def collect(self, paths: Paths) -> Kept:
        number = _by_class(jnp.where(paths.present, paths.number, -1), paths.number[0], self.size, -1)
        slot = jnp.maximum(number - paths.number[0], 0)
        return Kept(number, paths.log_weight[slot], paths.log_ratio[slot], paths.steps[slot])

    def merge(self, a: Kept, b: Kept) -> Kept:
        return jax.tree.map(lambda x, y: jnp.where(a.number >= b.number, x, y), a, b)


class Heaviest(NamedTuple):
    moments: WeightMoments
    number: Array


@dataclass(frozen=True)
class MomentsAndHeaviest:
    """The moments, and the number of the first path with the largest weight."""

    def collect(self, paths: Paths) -> Heaviest:
        return Heaviest(moments_of(paths.log_weight, paths.present), paths.number[jnp.argmax(paths.log_weight)])

    def merge(self, a: Heaviest, b: Heaviest) -> Heaviest:
        first = a.moments.log_scale >= b.moments.log_scale
        return Heaviest(merge_moments(a.moments, b.moments), jnp.where(first, a.number, b.number))


def slope_sums(weight: Leaf, scores: Leaf, xp: ModuleType = jnp) -> Any:
    """For each constant, a column of `scores`, the sums of w·s, w²·s and w²·s²."""
    product = xp.where(weight[:, None] > 0, weight[:, None] * scores, 0.0)
    return xp.stack([product.sum(axis=0), weight @ product, (product**2).sum(axis=0)])


@dataclass(frozen=True)
class SlopedProfile(Profile):
    """For a `Scorable` sampler. `slopes` are sums over weights divided by exp(`moments.log_scale`)."""

    def collect(self, paths: Paths) -> WeightProfile:
        profile, scoring = super().collect(paths), paths._sampler.scoring  # type: ignore[attr-defined]
        weight = scale_factor(paths.log_weight, profile.moments.log_scale)
        scores = paths._replayed_ends(scoring, weight > 0, lambda state: state[2])
        return profile._replace(slopes=slope_sums(weight, jnp.stack(scores, axis=1)))

    def merge(self, a: WeightProfile, b: WeightProfile) -> WeightProfile:
        merged, powers = super().merge(a, b), jnp.array([[1], [2], [2]])
        scale = merged.moments.log_scale
        return merged._replace(
            slopes=sum(x.slopes * scale_factor(x.moments.log_scale, scale) ** powers for x in (a, b))
        )
