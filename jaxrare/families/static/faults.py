"""Showing a static model's input in a message."""

import numpy as np

from jaxrare.families.static.inputs import Inputs
from jaxrare.families.static.sampler import StaticSampler
from jaxrare.families.static.undefined import cause_at
from jaxrare.numerics.arrays import Leaf
from jaxrare.runtime.errors import InputError

_MOST_SHOWN = 12


def some_inputs(sampler: StaticSampler, statistics: Leaf, places: np.ndarray, style: str) -> str:
    """The inputs at these `places`, each number in this `style` of format."""
    values = np.asarray(sampler.inputs(statistics))
    names = sampler.calling.labels(len(values))
    return ", ".join(f"{names[place]} = {float(values[place]):{style}}" for place in places)


def invalid_at(sampler: StaticSampler, statistics: Leaf, note: str = "") -> InputError:
    """The error for an input at which the function is not valid. Needs float64."""
    if sampler.calling.scalar or (sampler.calling.names and len(statistics) <= _MOST_SHOWN):
        where = some_inputs(sampler, statistics, np.arange(len(statistics)), "")
    elif len(statistics) <= _MOST_SHOWN:
        where = f"x = {np.asarray(sampler.inputs(statistics)).tolist()}"
    else:
        inputs = Inputs(sampler.laws)
        points = (np.asarray(statistics)[None] - inputs.origins) / inputs.units
        rarest = np.argsort(-inputs.divergences(inputs.supported(points))[0], kind="stable")
        where = "an x whose least usual inputs are " + some_inputs(sampler, statistics, rarest[:_MOST_SHOWN], "")
    value = float(sampler.sign * sampler.score(statistics))
    if np.isnan(value) or sampler.level is not None:
        cause = cause_at(sampler.value, sampler.inputs(statistics))
        return InputError(
            f"The model's function gave NaN at {where}, or has no value there.{cause}{note} Make it say whether such "
            "an input fails, for example with jax.numpy.where, or choose a law that excludes it."
        )
    return InputError(
        f"The model's function gave {value:g} at {where}.{note} Without a threshold, a value must be finite, "
        "and neither negative nor NaN."
    )
