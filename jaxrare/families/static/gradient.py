"""A static model's answer at other constants, from the proposal that was learned at the first.

A point keeps its standard units, so an input moves with its law's location and scale. Only a gamma law's shape, a
Bernoulli law's chance and a Poisson law's mean change a point's density, and so its weight.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp

from jaxrare.families.static.coverage.moving import MovingSearch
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
# A point is missed if it would weigh this share of a whole sample. The search may find a part so many times too small.
_HEAVY, _ROUGH = 0.03, 3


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
    search = MovingSearch(parametric, key_data)

    def log_terms(model: Static, points: Array) -> tuple[Array, Array]:
        """The model's density at each point over the first's, and its payoff."""
        inputs, plain = Inputs(model.inputs), static_sampler(model, np.zeros(first.size))
        payoffs = jax.vmap(lambda point: plain.log_payoff(plain.score(inputs.origins + inputs.units * point)))(points)
        return first.log_density_ratios(inputs.means, points), payoffs

    def sampled(values: Array, key_data: Array) -> Array:
        streams = stream_at(path_seeds(key_data, jnp.arange(batch)), jnp.zeros(batch, jnp.int32))
        statistics = stored(jax.vmap(sampler.draw)(streams))
        log_weights = jax.vmap(sampler.log_ratio)(statistics) - math.log(batch)
        changes, payoffs = log_terms(traced_model(parametric, values), (statistics - first.origins) / first.units)
        # As in `estimate`, a NaN far out in a tail is no fault.
        is_far_out = jnp.isnan(payoffs) & (log_weights < sample.log_mean - 20)
        return logsumexp(jnp.where(is_far_out, -jnp.inf, log_weights + changes + payoffs))

    def missed(values: Array, key_data: Array) -> Array:
        log_parts, points = search(values, key_data)
        flat = points.reshape(-1, first.size)
        changes, payoffs = log_terms(traced_model(parametric, values), flat)
        log_weights = jax.vmap(sampler.log_ratio)(first.origins + first.units * flat) + changes + payoffs
        log_masses = log_parts[:, None] + changes.reshape(points.shape[:2]) - math.log(points.shape[1])
        log_heavy = logsumexp(log_masses, axis=1).max() + math.log(_HEAVY * count)
        return logsumexp(jnp.where(log_weights > log_heavy, log_masses.ravel(), -jnp.inf)) + math.log(_ROUGH)

    def draw(values: Array, key_data: Array, is_probe: Array) -> Array:
        return lax.cond(is_probe, missed, sampled, values, key_data)

    return Perturbed(draw, parametric, count // batch, sample.rel_error / math.sqrt(batch), key_data)
