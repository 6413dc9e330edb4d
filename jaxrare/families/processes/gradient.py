"""A process's answer at other constants: it is simulated with those, under the guide that was learned at the first."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxrare.families.processes.counts import poisson_at
from jaxrare.families.processes.dynamics import Dynamics, Path, dynamics_of
from jaxrare.families.processes.model import Process, score_of, traced_step
from jaxrare.families.static.inputs import Inputs
from jaxrare.families.static.laws.light import Bernoulli, Law, Poisson
from jaxrare.methods.differences import Perturbed, check_traceable, traced_model
from jaxrare.methods.gradients import Parametric, SampleSize
from jaxrare.methods.plan import Run
from jaxrare.methods.sources import Populations, Sampled, run_population
from jaxrare.numerics.streams import path_seeds
from jaxrare.paths.collectors import Moments
from jaxrare.runtime.errors import InputError

_BATCHES = 32
# A population is spoiled if this share of its gains went to paths that were invalid or did not end.
_SPOILED = 0.01
# The answer may be this many times smaller than where the guide was learned.
_LOWER_FLOOR = 100


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Counts:
    """The quantiles of a Bernoulli or a Poisson law, without a table."""

    law: Any

    def at(self, scores: Array) -> Array:
        if isinstance(self.law, Poisson):
            return poisson_at(scores, jnp.ravel(self.law.mean))
        return jnp.where(scores > -ndtri(jnp.ravel(self.law.p)), 1.0, 0.0)


def _moved(first: Process, dynamics: Dynamics, model: Process) -> tuple[Dynamics, Array]:
    """The `dynamics` of the `first` model for another, and whether they are valid. A gamma law keeps its table, so its
    shape must stay the same.
    """
    transforms, is_valid = list[Any](), jnp.bool_(True)
    for transform, old, law in zip(dynamics.transforms, first.noise or (), model.noise or (), strict=True):
        inputs = Inputs([law])
        is_valid &= jnp.isfinite(inputs.means + inputs.origins + inputs.units).all()
        if _is_count(law):
            transforms.append(_Counts(law))
        else:
            is_valid &= jnp.all(inputs.means == Inputs([old]).means)
            transforms.append(transform.moved_to(law))
    # It may hold traced numbers, so no kernel of another program will do for it.
    program = replace(dynamics.program, identity=(object(),), jaxpr=traced_step(model))
    start = Path(jax.tree.leaves(model.start), score_of(model, model.start))
    moved = Dynamics(tuple(transforms), dynamics.gammas, start, jnp.float64(model.above), program)
    for tabulated, shape in zip(dynamics.gamma_shapes(), moved.gamma_shapes(), strict=True):
        is_valid &= jnp.all(tabulated == shape)
    return moved, is_valid


def _is_count(law: Law) -> bool:
    return isinstance(law, Bernoulli | Poisson)


def check_process(parametric: Parametric) -> None:
    first = parametric(parametric.values)[0]
    check_traceable(parametric, partial(_moved, first, dynamics_of(first)))


def process_gradient(parametric: Parametric, run: Run, size: SampleSize, key_data: np.ndarray) -> Perturbed:
    """Needs float64."""
    source, sample, first = run.details.source(), run.outcome.sample, parametric(parametric.values)[0]
    steps = sample.steps / sample.paths
    if isinstance(source, Populations):
        spread = sample.rel_error / math.sqrt(source.size)
        count = size.draws(spread, source.step_work * steps * source.size, source.size)
        return Perturbed(partial(_population, parametric, first, source), parametric, count, spread, key_data)
    if not isinstance(source, Sampled) or source.is_users:
        raise InputError(f"The method {run.method!r} gives no slopes. Use 'auto'.")
    batch = -(-size.draws(sample.rel_error, source.step_work * steps) // _BATCHES)
    draw = partial(_batch, parametric, first, source, batch)
    return Perturbed(draw, parametric, _BATCHES, sample.rel_error / math.sqrt(batch), key_data)


def _population(
    parametric: Parametric, first: Process, source: Populations, values: Array, key_data: Array, is_probe: Array
) -> Array:
    """A probe searches all the margins, and gives what the guide would have lost."""
    dynamics, is_valid = _moved(first, source.model.dynamics, traced_model(parametric, values))
    task = jax.tree.map(partial(jnp.where, is_probe), source.searching, source.task(np.zeros(2, np.uint32)))
    task = task._replace(most_steps=jnp.where(is_valid, task.most_steps, 0), floor=task.floor / _LOWER_FLOOR)
    seed = path_seeds(key_data, jnp.int64(0))
    state = run_population(replace(source.model, dynamics=dynamics), source.size, seed, task)
    record = state.population.shared
    is_valid &= record.invalid + record.unfinished <= _SPOILED * record.gained + 100 * _LOWER_FLOOR * task.floor
    return jnp.where(is_probe, jnp.log(record.hidden), jnp.where(is_valid, state.log_estimate, jnp.nan))


def _batch(
    parametric: Parametric, first: Process, source: Sampled, count: int, values: Array, key_data: Array, is_probe: Array
) -> Array:
    dynamics, is_valid = _moved(first, source.sampler.dynamics, traced_model(parametric, values))
    tally, moments = source.run(replace(source.sampler, dynamics=dynamics), Moments(), key_data, count)
    is_valid &= tally.truncated + tally.invalid == 0
    return jnp.where(is_probe, -jnp.inf, jnp.where(is_valid, moments.log_scale + jnp.log(moments.mean), jnp.nan))
