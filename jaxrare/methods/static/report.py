"""What a result says of the regions in which a static model fails."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxrare.learning.regions.design_points import regions_of
from jaxrare.methods.static.lacking import Found
from jaxrare.models.static import form_of, input_names
from jaxrare.numerics.logs import ZERO

# A region with less of the probability is left out.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class FailureRegion:
    """`point` has the inputs at its likeliest point in standard normal space, where the scores are `normals`.

    `reliability_index` is that point's distance from the origin, and `share` the region's part of the probability.
    """

    point: dict[str, float]
    normals: list[float]
    reliability_index: float
    share: float


def failure_regions(found: Found, random: np.random.Generator, deadline: float) -> list[FailureRegion] | None:
    """None for an expectation, or if the search saw nothing fail."""
    model, target, sample = found.model, found.target, found.sample
    if not form_of(model).is_probability or found.mixture is None or sample is None or sample.log_mean == ZERO:
        return None
    with jax.enable_x64(), np.errstate(all="ignore"):
        described = list[FailureRegion]()
        for normals, share in regions_of(target, found.mixture, sample, random, deadline):
            (values,) = target.values(target.inputs.from_normal(normals[None]))
            point = dict(zip(input_names(model), values.tolist(), strict=True))
            described.append(FailureRegion(point, normals.tolist(), float(np.linalg.norm(normals)), share))
    return [region for region in described if region.share >= _LEAST_SHARE]
