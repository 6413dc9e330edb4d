"""A static model's answer at other constants, from the proposal that was learned at the first.

A point keeps its standard units, so an input moves with its law's location and scale. Only a gamma law's shape, a
Bernoulli law's chance and a Poisson law's mean change a point's density, and so its weight.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp

from jaxrare.families.static.inputs import Inputs
from jaxrare.families.static.model import Static
from jaxrare.families.static.sampler import static_sampler
from jaxrare.hardware.backends import stored
from jaxrare.methods.differences import Perturbed, check_traceable, traced_model
from jaxrare.methods.gradients import Parametric, SampleSize
from jaxrare.methods.plan import Run
from jaxrare.methods.sources import Sampled
from jaxrare.numerics.streams import path_seeds, stream_at
from jaxrare.runtime.errors import InputError

# A sample is drawn in so many batches, or more if a batch would have more numbers than this.
_BATCHES, _MOST_NUMBERS = 64, 2**21
# By default it has at least so many numbers, which cost next to nothing.
_FEWEST_NUMBERS = 2**22
# A point costs so many times as much as in `estimate`, whose kernels are compiled with better options.
_DEARER = 5
# Probes have so many inputs far out, on average. One is missed if it would weigh this share of a whole sample.
_PROBES, _FAR_INPUTS, _HEAVY = 2**14, 1.5, 0.03


def check_static(parametric: Parametric) -> None:
    def traced(model: Static) -> None:
        inputs = Inputs(model.inputs)
        static_sampler(model, np.zeros(inputs.size)).score(inputs.origins + inputs.units * inputs.means)

    check_traceable(parametric, traced)


def static_gradient(parametric: Parametric, run: Run, size: SampleSize, key_data: np.ndarray) -> Perturbed:
    """Needs float64."""
    if not isinstance(source := run.details.source(), Sampled) or source.is_users:
        raise InputError(f"The method {run.method!r} gives no slopes. Use 'mixture' or 'ce'.")
    sampler, sample = jax.tree.map(jnp.asarray, source.sampler), run.outcome.sample
    first = Inputs(parametric(parametric.values)[0].inputs)
    count = size.draws(sample.rel_error, _DEARER * source.step_work)
    count = count if size.paths or size.rel_error else max(count, _FEWEST_NUMBERS // (first.size + 4))
    batch = int(np.clip(count // _BATCHES, 1, max(_MOST_NUMBERS // first.size, 1)))
    probes = _probes(first, sampler, sample.log_mean, sample.log_mean + math.log(_HEAVY * count), key_data)

    def log_total(model: Static, points: Any, log_weights: Any) -> Array:
        inputs, plain = Inputs(model.inputs), static_sampler(model, np.zeros(first.size))
        payoffs = jax.vmap(lambda point: plain.log_payoff(plain.score(inputs.origins + inputs.units * point)))(points)
        terms = log_weights + first.log_density_ratios(inputs.means, points) + payoffs
        # As in `estimate`, a NaN far out in a tail is no fault.
        return logsumexp(jnp.where(jnp.isnan(payoffs) & (log_weights < sample.log_mean - 20), -jnp.inf, terms))

    def sampled(model: Static, key_data: Array) -> Array:
        streams = stream_at(path_seeds(key_data, jnp.arange(batch)), jnp.zeros(batch, jnp.int32))
        statistics = stored(jax.vmap(sampler.draw)(streams))
        log_ratios = jax.vmap(sampler.log_ratio)(statistics) - math.log(batch)
        return log_total(model, (statistics - first.origins) / first.units, log_ratios)

    def draw(values: Array, key_data: Array, is_probe: Array) -> Array:
        model = traced_model(parametric, values)
        return lax.cond(is_probe, partial(log_total, model, *probes), partial(sampled, model, key_data))

    return Perturbed(draw, parametric, count // batch, sample.rel_error / math.sqrt(batch), key_data)


def _probes(
    inputs: Inputs, sampler: Any, log_answer: float, log_heavy: float, key_data: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points with a few inputs far out, and their log-weights where the sampler would all but never draw them. At other
    constants they may show a part of the event that was negligible at the first.
    """
    random, shape = np.random.default_rng(key_data), (min(_PROBES, 2 * _MOST_NUMBERS // inputs.size), inputs.size)
    share, deviation = min(_FAR_INPUTS / inputs.size, 0.5), math.sqrt(max(-2 * log_answer, 4))
    scores = random.standard_normal(shape) * np.where(random.random(shape) < share, deviation, 1)
    log_wide = math.log(share / deviation) + (1 - deviation**-2) * scores**2 / 2
    log_weights = -np.logaddexp(math.log1p(-share), log_wide).sum(axis=1) - math.log(shape[0])
    points = inputs.from_normal(scores)
    is_missed = jax.jit(jax.vmap(sampler.log_ratio))(inputs.origins + inputs.units * points) > log_heavy
    return points, np.where(is_missed, log_weights, -np.inf)
