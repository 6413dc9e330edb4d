"""The slopes of a long-run share that is sampled: those of a regenerative cycle's two times, joined."""

from typing import Any, cast

import jax.numpy as jnp
from jax import Array

from jaxrare.families.markov.cycles.ratio import Form, RatioDetails
from jaxrare.families.markov.gradients.sampled import ChainScores, Reweighted
from jaxrare.methods.gradients import Parametric, SampleSize
from jaxrare.methods.plan import Run


class ShareGradient:
    """Needs float64."""

    def __init__(self, scores: ChainScores, parametric: Parametric, run: Run, size: SampleSize) -> None:
        details = cast(RatioDetails, run.details)
        parts = [Reweighted(scores, parametric, part, size) for part in details.runs]
        self._inside, self._outside = parts if details.form is Form.RARE_SHARE else parts[::-1]
        self.refused = self._inside.refused

    def value(self, values: Array, key_data: Array) -> Array:
        return _log_share(self._inside.value(values, key_data), self._outside.value(values, ~key_data))

    def value_and_slopes(self, values: Array, key_data: Array) -> tuple[Array, Array]:
        inside, inside_slopes = self._inside.value_and_slopes(values, key_data)
        outside, outside_slopes = self._outside.value_and_slopes(values, ~key_data)
        return _log_share(inside, outside), jnp.exp(_log_share(outside, inside)) * (inside_slopes - outside_slopes)


def _log_share(log_part: Any, log_rest: Any) -> Array:
    return -jnp.logaddexp(0, log_rest - log_part)
