"""Cross-entropy, variance minimisation and gradient descent for the twists of a static model, as pure functions."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.families.static.laws import operations as ops
from jaxrare.families.static.sampler import StaticSampler
from jaxrare.numerics.arrays import Leaf, Scalar
from jaxrare.numerics.moments import effective_size, moments_of, scale_factor
from jaxrare.numerics.streams import path_seeds, stream_at, threefry
from jaxrare.updates.gradient import GradientState, Optimiser, descend, gradient_init
from jaxrare.updates.info import CEInfo, GradientInfo

ELITE = 0.1
_NEWTON_STEPS, _LARGEST_HESSIAN = 12, 200


class TwistState(NamedTuple):
    """`sampler.twists` is the proposal. `level` is the threshold that the last step learned for."""

    sampler: StaticSampler
    level: Scalar


def draws(sampler: StaticSampler, key_data: Leaf, paths: int) -> tuple[Array, Array]:
    """The statistics and the scores of the paths that the engine would run from this key."""
    streams = stream_at(path_seeds(key_data, jnp.arange(paths)), jnp.zeros(paths, jnp.int32))
    statistics = jax.vmap(sampler.draw)(streams)
    return statistics, jax.vmap(sampler.score)(statistics)


@partial(jax.jit, static_argnames=("paths", "shared", "variance"))
def twist_step(
    state: TwistState,
    key_data: Array,
    elite: Scalar,
    smoothing: Scalar = 1.0,
    *,
    paths: int,
    shared: bool,
    variance: bool,
) -> tuple[TwistState, CEInfo]:
    """Learn for the level that the share `elite` of the paths reach, or the model's if that is lower.

    With `shared`, the components of one law keep one twist. `variance` minimises the second moment.
    """
    sampler = state.sampler
    statistics, scores = draws(sampler, key_data, paths)
    log_ratio, payoff, level = sampler.log_ratio(statistics), sampler.log_payoff(scores), jnp.float64(0)
    log_weight = final = log_ratio + payoff
    if sampler.level is not None:
        level = jnp.sort(scores)[jnp.clip(paths - elite * paths, 0, paths - 1).astype(int)]
        # A score with atoms can stall at the level of the last step, so take the next value up.
        level = jnp.where(level > state.level, level, jnp.min(jnp.where(scores > level, scores, scores.max())))
        level = jnp.where(elite > 0, jnp.minimum(level, sampler.level), sampler.level)
        log_weight = jnp.where(scores >= level, log_ratio, -jnp.inf)
    everyone = jnp.ones(paths, bool)
    moments = moments_of(log_weight, everyone)
    weight, size = scale_factor(log_weight, moments.log_scale), effective_size(moments)
    if shared:
        statistics = jax.vmap(partial(sampler.by_law, lambda _, law, part: jnp.full(ops.shape(law), part.mean())))(
            statistics
        )
    means = weight @ statistics / weight.sum()
    twists = sampler.by_law(lambda _, law, mean: ops.twist_for(law, mean, size), means)
    if variance:
        twists = _least_variance(sampler, statistics, 2 * log_weight - log_ratio, twists, size)
    twists = smoothing * twists + (1 - smoothing) * sampler.twists
    learned = jnp.isfinite(twists).all() & jnp.isfinite(sampler.cumulant(twists))
    state = TwistState(replace(sampler, twists=jnp.where(learned, twists, sampler.twists)), level)
    info = CEInfo(
        jnp.sum(final > -jnp.inf), jnp.int64(0), jnp.int64(paths), moments_of(final, everyone), jnp.bool_(False)
    )
    return state, info


@partial(jax.jit, static_argnames=("paths", "steps", "loss", "optimiser"))
def twist_descent(
    sampler: StaticSampler, key_data: Array, *, paths: int, steps: int, loss: str, optimiser: Optimiser
) -> tuple[Array, GradientInfo]:
    """A step moves each twist in units of one over its input's present deviation. `refused` counts over them all."""

    def step(before: tuple[Array, GradientState], key: Array) -> tuple[tuple[Array, GradientState], GradientInfo]:
        twists, state = before
        unit = jax.jvp(jax.grad(sampler.cumulant), (twists,), (jnp.ones_like(twists),))[1] ** -0.5

        def build(moves: Array) -> StaticSampler:
            return replace(sampler, twists=twists + (moves - state.parameters) * unit)

        moved, info = descend(state, key, 2.0, 1, build=build, optimiser=optimiser, paths=paths, loss=loss)
        after = build(moved.parameters).twists, moved
        valid = jnp.isfinite(sampler.cumulant(after[0]))
        return jax.tree.map(partial(jnp.where, valid), after, before), info._replace(refused=info.refused | ~valid)

    keys = jnp.stack(
        threefry(key_data[0], key_data[1], jnp.zeros(steps, jnp.uint32), jnp.arange(steps, dtype=jnp.uint32)), 1
    )
    first = jnp.asarray(sampler.twists), gradient_init(jnp.zeros_like(sampler.twists), optimiser)
    (twists, _), infos = jax.lax.scan(step, first, keys)
    return twists, jax.tree.map(lambda x: x[-1], infos)._replace(refused=infos.refused.sum())


def _least_variance(sampler: StaticSampler, statistics: Array, log_terms: Array, start: Array, size: Array) -> Array:
    """Newton's method on log Σ exp(log_terms + Ψ(θ) − θ·T), which is convex."""

    def loss(twists: Array) -> Array:
        value = sampler.cumulant(twists) + jax.nn.logsumexp(log_terms - statistics @ twists)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    def improve(_: int, twists: Array) -> Array:
        shares = jax.nn.softmax(log_terms - statistics @ twists)
        mean, curvature = jax.jvp(jax.grad(sampler.cumulant), (twists,), (jnp.ones_like(twists),))
        centred = statistics - (wanted := shares @ statistics)
        if len(twists) <= _LARGEST_HESSIAN:
            step = jnp.linalg.solve(jnp.diag(curvature) + (centred.T * shares) @ centred, wanted - mean)
        else:
            step = (wanted - mean) / (curvature + shares @ centred**2)
        trials = twists + jnp.append(0.5 ** jnp.arange(8), 0)[:, None] * step
        return trials[jnp.argmin(jax.vmap(loss)(trials))]

    # Going through the means again keeps the support of discrete laws.
    means = jax.grad(sampler.cumulant)(jax.lax.fori_loop(0, _NEWTON_STEPS, improve, start))
    return sampler.by_law(lambda _, law, mean: ops.twist_for(law, mean, size), means)
