"""What a learning step reports, apart from the state that it carries on."""

from typing import NamedTuple

from jax import Array

from jaxrare.numerics.moments import WeightMoments


class CEInfo(NamedTuple):
    """What a step reports: its sample, drawn before the update, and whether the update lost support."""

    hits: Array
    truncated: Array
    steps: Array
    moments: WeightMoments
    support_lost: Array


class GradientInfo(NamedTuple):
    """The step's sample, drawn before the update. A `refused` update was not finite, and changed nothing."""

    hits: Array
    truncated: Array
    invalid: Array
    steps: Array
    moments: WeightMoments
    refused: Array
