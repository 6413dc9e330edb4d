"""The tail of a static model's function.

Each of some rising levels gets an ordinary run, with its search of the function's branches. Its sample shows where the
next level lies. The runs' mixtures together then sample the whole curve.
"""

import math
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.families.static.inputs import Inputs
from jaxrare.families.static.methods.auto import weighing_planner
from jaxrare.families.static.methods.fixed import StaticJob
from jaxrare.families.static.mixture import (
    Mixture,
    MixtureSampler,
    evenly,
    mixture_from,
    mixture_sampler,
    mixture_values,
    starting_twists,
    twisted,
)
from jaxrare.families.static.model import Static, form_of, with_level
from jaxrare.hardware.clock import Clock
from jaxrare.methods.tails import LevelRun, Segment, TailSample, for_level
from jaxrare.numerics.logs import exp
from jaxrare.numerics.seeds import FIRST_PART, PILOT, SAMPLING
from jaxrare.numerics.streams import fold_in, path_seeds, stream_at
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.peers import passed
from jaxrare.trust.request import Request
from jaxrare.trust.tails import Histogram, edges_for, histogram_of

# A repetition has so many points. A call takes so many repetitions, or fewer if that would be more numbers than this.
_POINTS, _IN_A_CALL, _MOST_NUMBERS = 4096, 16, 2**23
_FEWEST_REPETITIONS = 32
# A level beyond the largest value would never have a hit, so a run has at most so many paths.
_MOST_PATHS = 2 * 10**6
# A level is about this many times less likely than the one before. The first is farther from the model itself.
_RARER, _FIRST, _MOST_LEVELS = 200, 1e-3, 200


def static_tail(job: StaticJob, request: Request, deepest: float) -> TailSample:
    """Needs float64."""
    model, inputs = job.model, Inputs(job.model.inputs)
    if form_of(model).is_probability and form_of(model).level is None:
        raise InputError("The model's function gives a boolean, which has no tail. Give its number and a threshold.")
    mixtures, runs, knots, reached = [evenly(inputs, inputs.means[None])], list[LevelRun](), list[float](), 1.0
    while reached > 2 * deepest and len(runs) < _MOST_LEVELS and not (runs and passed(request.clock.deadline)):
        key_data = fold_in(job.key_data, FIRST_PART + len(runs))
        pilot = _sample(model, mixtures[-1], fold_in(key_data, PILOT), range(_IN_A_CALL), request.clock)
        knots = knots or [_level_at(*pilot, 0.5)]
        level = max(_level_at(*pilot, max(min(reached / _RARER, _FIRST), deepest)), _next_above(pilot[0], knots[-1]))

        request.show(f"learning at the level {form_of(model).sign * level:.4g}", None)
        own = replace(for_level(request, 4), rule=replace(request.rule, paths=_MOST_PATHS))
        own_job = replace(job, model=with_level(model, level), limit=own.clock.limit, key_data=key_data, shared={})
        runs.append(LevelRun(level, run := weighing_planner(model).plan(own_job).run(key_data, own)))
        knots.append(level)
        if not run.outcome.sample.hits:
            break
        reached = exp(run.outcome.sample.log_mean)
        mixtures.append(_mixture_of(model, inputs, run.details.proposal()))

    pooled = mixtures[0]
    for count, mixture in enumerate(mixtures[1:], 2):
        pooled = pooled.joined(mixture, 1 / count)
    draw = partial(_histograms, model, pooled, edges_for(knots), fold_in(job.key_data, SAMPLING), request.clock)
    work = _POINTS * (inputs.size + 4) * (20 + len(pooled))
    segment = Segment(-math.inf, math.inf, draw, work, draw(range(_FEWEST_REPETITIONS)))
    return TailSample([segment], runs, reached, form_of(model).sign)


def _mixture_of(model: Static, inputs: Inputs, proposal: object) -> Mixture:
    values = mixture_values(proposal)
    return twisted(inputs, starting_twists(model, proposal)[None]) if values is None else mixture_from(inputs, values)


@partial(jax.jit, static_argnames="count")
def _points(sampler: MixtureSampler, key_data: Array, first: Array, count: int) -> tuple[Array, Array]:
    streams = stream_at(path_seeds(key_data, first + jnp.arange(count)), jnp.zeros(count, jnp.int32))
    statistics = jax.vmap(sampler.draw)(streams)
    return jax.vmap(sampler.plain.score)(statistics), jnp.exp(jax.vmap(sampler.log_ratio)(statistics))


def _sample(
    model: Static, mixture: Mixture, key_data: np.ndarray, numbers: range, clock: Clock
) -> tuple[np.ndarray, np.ndarray]:
    """The values and the weights of the repetitions with these numbers, a row for each."""
    sampler, points = mixture_sampler(with_level(model, 0.0), mixture), len(numbers) * _POINTS
    count = min(_IN_A_CALL * _POINTS, _MOST_NUMBERS // (mixture.inputs.size + len(sampler.starts)))
    kernel = clock.compile(_points, sampler, key_data, np.int64(0), count=count)
    parts = [kernel(sampler, key_data, np.int64(numbers[0] * _POINTS + done)) for done in range(0, points, count)]
    values, weights = (np.concatenate(column)[:points].reshape(-1, _POINTS) for column in zip(*parts, strict=True))
    return values, weights / _POINTS


def _histograms(
    model: Static, mixture: Mixture, edges: np.ndarray, key_data: np.ndarray, clock: Clock, numbers: range
) -> list[Histogram]:
    return [histogram_of(edges, *row) for row in zip(*_sample(model, mixture, key_data, numbers, clock), strict=True)]


def _level_at(values: np.ndarray, weights: np.ndarray, probability: float) -> float:
    """The highest finite value of a sample that is reached with this probability."""
    is_finite = np.isfinite(values)
    if not is_finite.any():
        raise InputError("The model's function has no finite value, so it has no tail.")
    order = np.argsort(-values[is_finite])
    place = int(np.searchsorted(np.cumsum(weights[is_finite][order]) / len(weights), probability))
    return float(values[is_finite][order[min(place, len(order) - 1)]])


def _next_above(values: np.ndarray, level: float) -> float:
    """So that the levels get past a plateau or an atom."""
    higher = values[(values > level) & (values < np.inf)]
    return float(higher.min()) if higher.size else level + max(1e-9 * abs(level), 1e-100)
