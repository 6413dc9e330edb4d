"""Multilevel cross-entropy for a multiplier on each of a rule-based model's transitions.

A first pass finds how near each path gets to the target, and so the next level. A second replays the paths until
they reach it. Each multiplier is then scaled by its weighted firings over those that the proposal expected.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.families.markov.samplers.importance import Importance
from jaxrare.families.markov.samplers.timed import Timed
from jaxrare.numerics.arrays import Count, Leaf, Scalar
from jaxrare.numerics.moments import WeightMoments, effective_size, moments_of, scale_factor
from jaxrare.numerics.streams import Stream, path_seeds
from jaxrare.paths.lanes import step_lanes
from jaxrare.paths.sampler import Step
from jaxrare.paths.side_by_side import follow
from jaxrare.paths.status import HIT, RUNNING


class MultiplierInfo(NamedTuple):
    """`level` is the importance that was learned for, and infinite for a hit."""

    hits: Array
    truncated: Array
    steps: Array
    moments: WeightMoments
    level: Array


def with_multipliers(sampler: Any, logs: Leaf) -> Any:
    if isinstance(sampler, Timed):
        return replace(sampler, inner=with_multipliers(sampler.inner, logs))
    return replace(sampler, multipliers=(jnp if isinstance(logs, jax.Array) else np).exp(logs))


@partial(jax.jit, static_argnames="paths")
def multiplier_step(
    logs: Array,
    last: Array,
    sampler: Any,
    importance: Importance,
    key_data: Array,
    elite: Scalar,
    max_steps: Count,
    *,
    paths: int,
) -> tuple[Array, MultiplierInfo]:
    """From the logs of the multipliers and the `last` level, the next ones."""
    sampler, seeds = with_multipliers(sampler, logs), path_seeds(key_data, jnp.arange(paths))
    timed = isinstance(sampler, Timed)

    def height(step: Step) -> Array:
        ended = jnp.where(step.status == HIT, jnp.inf, -jnp.inf)
        return jnp.where(step.status == RUNNING, jax.vmap(importance)(step.state), ended)

    def climb(state: object, streams: Stream, running: Array, total: Any) -> Any:
        step = step_lanes(sampler, state, streams)
        return step, (
            jnp.maximum(total[0], jnp.where(running, height(step), -jnp.inf)),
            total[1] + jnp.where(running, step.log_ratio, 0.0),
        )

    status, steps, (best, log_ratio) = follow(
        sampler, seeds, max_steps, climb, (jnp.full(paths, -jnp.inf), jnp.zeros(paths))
    )
    level = jnp.sort(best)[jnp.int32((1 - elite) * paths)]
    # Where most paths stall at the last level, go on with the few that pass it.
    level = jnp.where(level > last, level, jnp.min(jnp.where(best > last, best, best.max())))

    def count(state: Any, streams: Stream, running: Array, total: Any) -> Any:
        step = step_lanes(sampler, state, streams)
        rates = jax.vmap(sampler.inner.sampled_rates if timed else sampler.sampled_rates)(state[0] if timed else state)
        in_time = step.state[1] > 0 if timed else running
        spent = (
            state[1] - jnp.where(in_time, step.state[1], 0.0) if timed else 1 / jnp.maximum(rates.sum(axis=1), 1e-300)
        )
        added = step.log_ratio, jax.nn.one_hot(step.transition, len(logs)) * in_time[:, None], rates * spent[:, None]
        total = jax.tree.map(lambda old, new: old + jnp.where(running, new.T, 0.0).T, total, added)
        return step._replace(status=jnp.where(height(step) >= level, HIT, step.status)), total

    blank = jnp.zeros((paths, len(logs)))
    reached, _, (partial_ratio, fired, expected) = follow(
        sampler, seeds, max_steps, count, (jnp.zeros(paths), blank, blank)
    )
    everyone = jnp.ones(paths, bool)
    elite_weights = moments_of(log_weight := jnp.where(reached == HIT, partial_ratio, -jnp.inf), everyone)
    weight = scale_factor(log_weight, elite_weights.log_scale)
    weight *= effective_size(elite_weights) / jnp.maximum(weight.sum(), 1e-300)
    # One made-up firing keeps the support of a transition that no elite path took.
    learned = logs + jnp.log((weight @ fired + 1) / (weight @ expected + jnp.exp(jnp.minimum(logs, 0))))
    moments = moments_of(jnp.where(status == HIT, log_ratio, -jnp.inf), everyone)
    info = MultiplierInfo(jnp.sum(status == HIT), jnp.sum(status == RUNNING), steps, moments, level)
    return jnp.where(jnp.isfinite(learned), jnp.clip(learned, -200, 200), logs), info
