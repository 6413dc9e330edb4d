"""A collector for the derivatives of a probability, beside the profile of its weights."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax.numpy as jnp

from jaxrare.engine.chunk import Paths
from jaxrare.engine.profile import Profile, WeightProfile
from jaxrare.numerics.arrays import Leaf
from jaxrare.numerics.moments import scale_factor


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
