"""The slopes of a ratio over regenerative cycles: those of its parts, joined by the chain rule."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.families.markov.cycles.ratio import RatioDetails, log_ratio_of
from jaxrare.families.markov.gradients.sampled import ChainScores, Reweighted
from jaxrare.methods.gradients import Gradient, Parametric, SampleSize
from jaxrare.methods.plan import Run
from jaxrare.numerics.streams import fold_in


def chain_gradient(scores: ChainScores, parametric: Parametric, run: Run, size: SampleSize) -> Gradient:
    """Needs float64."""
    if isinstance(run.details, RatioDetails):
        return _OfRatio(scores, parametric, run.details, size)
    return Reweighted(scores, parametric, run, size)


class _OfRatio:
    """A part that the model's structure decides has drawn no path, and has no slope."""

    def __init__(self, scores: ChainScores, parametric: Parametric, details: RatioDetails, size: SampleSize) -> None:
        self._form, self._logs = details.form, [run.outcome.sample.log_mean for run in details.runs]
        self._parts = {
            number: Reweighted(scores, parametric, run, size)
            for number, run in enumerate(details.runs)
            if run.outcome.sample.hits
        }
        self.refused = self._parts[0].refused

    def value(self, values: Array, key_data: Array) -> Array:
        return self._joined({n: part.value(values, fold_in(key_data, n, jnp)) for n, part in self._parts.items()})

    def value_and_slopes(self, values: Array, key_data: Array) -> tuple[Array, Array]:
        logs, slopes = {}, {}
        for number, part in self._parts.items():
            logs[number], slopes[number] = part.value_and_slopes(values, fold_in(key_data, number, jnp))
        value, by_part = jax.value_and_grad(self._joined)(logs)
        return value, jnp.array([by_part[number] * slopes[number] for number in slopes]).sum(axis=0)

    def _joined(self, sampled: dict[int, Array]) -> Array:
        return log_ratio_of(jnp, self._form, *(sampled.get(number, each) for number, each in enumerate(self._logs)))
