"""Gradient learning of any proposal that is differentiable in its parameters.

Every loss has a gradient of the form Σ cᵢ ∇ log(p/q)(path i). A first pass finds the cᵢ from the paths' weights,
and a second replays the paths from their streams and adds up the gradient step by step, so no path is stored.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrare.engine.chunk import DEFAULT_MAX_STEPS
from jaxrare.engine.lanes import choose, start_lanes, step_lanes
from jaxrare.engine.sampler import Sampler
from jaxrare.models.status import HIT, INVALID, RUNNING
from jaxrare.numerics.moments import WeightMoments, moments_of
from jaxrare.numerics.precision import require_x64
from jaxrare.numerics.streams import Key, key_words, path_seeds, stream_at
from jaxrare.runtime.errors import number_between, unknown, whole_number

LOSSES = ("ce", "tempered", "moment", "log-variance")


class GradientState(NamedTuple):
    parameters: Any
    optimiser: Any


class GradientInfo(NamedTuple):
    """The step's sample, drawn before the update. A `refused` update was not finite, and changed nothing."""

    hits: Array
    truncated: Array
    invalid: Array
    steps: Array
    moments: WeightMoments
    refused: Array


def follow(
    sampler: Sampler, seeds: Array, max_steps: Any, work: Callable[..., Any], total: Any
) -> tuple[Array, Array, Any]:
    """Run every path to its end. `work(state, streams, running, total)` gives the step and the new total."""

    def advance(loop: Any) -> Any:
        time, state, status, steps, total = loop
        running = status == RUNNING
        step, total = work(state, stream_at(seeds, jnp.full(len(seeds), time)), running, total)
        state, status = (
            choose(running & (step.status == RUNNING), step.state, state),
            jnp.where(running, step.status, status),
        )
        return time + 1, state, status, steps + running.sum(), total

    first = (
        jnp.int32(0),
        start_lanes(sampler, len(seeds)),
        jnp.full(len(seeds), RUNNING, jnp.int32),
        jnp.int64(0),
        total,
    )
    return lax.while_loop(lambda loop: jnp.any(loop[2] == RUNNING) & (loop[0] < max_steps), advance, first)[2:]


def weigh(sampler: Sampler, seeds: Array, max_steps: Any) -> tuple[Array, Array, Array]:
    """The paths' statuses, their steps in all, and their log-weights."""

    def forward(state: Any, streams: Any, running: Array, total: Any) -> Any:
        step = step_lanes(sampler, state, streams)
        return step, total + jnp.where(running, step.log_ratio, 0.0)

    status, steps, log_ratio = follow(sampler, seeds, max_steps, forward, jnp.zeros(len(seeds)))
    return status, steps, jnp.where(status == HIT, log_ratio, -jnp.inf)


def _coefficients(log_weight: Array, loss: str, order: Any) -> Array:
    hit = log_weight > -jnp.inf
    if loss == "log-variance":
        logs, hits = jnp.where(hit, log_weight, 0.0), jnp.maximum(hit.sum(), 1)
        return jnp.where(hit, 2 * (logs - logs.sum() / hits) / hits, 0.0)
    power = order if loss == "moment" else 1.0
    if loss == "tempered":
        powers = 0.5 ** jnp.arange(0, 12, 0.5)
        sizes = 1 / jnp.sum(jax.nn.softmax(powers[:, None] * log_weight) ** 2, axis=1)
        power = jnp.max(jnp.where(sizes >= hit.sum() / 4, powers, powers[-1]))
    # The score has mean 0, so taking 1/n off adds no bias, and removes the noise as the weights become equal.
    return jnp.where(hit.any(), jax.nn.softmax(power * log_weight) - 1 / len(hit), 0.0)


def refusals(count: int) -> str | None:
    return f"{count} updates were not finite, and were refused. Try a smaller rate." if count else None


@cache
def decaying_adam(rate: float, steps: int) -> Any:
    import optax

    return optax.chain(optax.clip_by_global_norm(10), optax.adam(optax.cosine_decay_schedule(rate, steps, 0.03)))


def gradient_init(parameters: Any, optimiser: Any) -> GradientState:
    """The state before the first step, for any pytree of parameters and any optax optimiser."""
    require_x64()
    parameters = jax.tree.map(partial(jnp.asarray, dtype=jnp.float64), parameters)
    return GradientState(parameters, optimiser.init(parameters))


def gradient_step(
    state: GradientState,
    key: Key,
    *,
    build: Callable[[Any], Sampler],
    optimiser: Any,
    paths: int,
    loss: str = "ce",
    order: float = 2,
    max_steps: int = DEFAULT_MAX_STEPS,
) -> tuple[GradientState, GradientInfo]:
    """Sample `paths` paths from `build(parameters)`, and take one step. Works under `jit`, `vmap` and `scan`.

    The sampler's `log_ratio` must be differentiable with the path held fixed: put `jax.lax.stop_gradient` around
    a continuous draw. `loss` is the cross-entropy "ce"; "tempered", the same with the weights raised to a power
    that keeps a quarter of the hits effective; the log of the "moment" of this `order`; or "log-variance", the
    variance of the hits' log-weights. Call it inside `with jax.enable_x64():`.
    """
    require_x64()
    if loss not in LOSSES:
        raise unknown("loss", str(loss), LOSSES)
    static = {"build": build, "optimiser": optimiser, "paths": whole_number("paths", paths, 2), "loss": loss}
    return descend(state, key_words(key), number_between("order", order, 1), max_steps, **static)


@partial(jax.jit, static_argnames=("build", "optimiser", "paths", "loss"))
def descend(
    state: GradientState, words: Array, order: Any, max_steps: Any, *, build: Any, optimiser: Any, paths: int, loss: str
) -> tuple[GradientState, GradientInfo]:
    parameters, seeds = state.parameters, path_seeds(words, jnp.arange(paths))
    status, steps, log_weight = weigh(sampler := build(parameters), seeds, max_steps)
    coefficients = _coefficients(log_weight, loss, order)

    def backward(now: Any, streams: Any, running: Array, total: Any) -> Any:
        def weighed(parameters: Any) -> Any:
            step = step_lanes(build(parameters), now, streams)
            return jnp.sum(jnp.where(running, coefficients * step.log_ratio, 0.0)), step

        slope, step = jax.grad(weighed, has_aux=True)(parameters)
        return step, jax.tree.map(jnp.add, total, slope)

    gradient = follow(sampler, seeds, max_steps, backward, jax.tree.map(jnp.zeros_like, parameters))[2]
    updates, memory = optimiser.update(gradient, state.optimiser, parameters)
    after = GradientState(jax.tree.map(jnp.add, parameters, updates), memory)
    finite = jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((gradient, after.parameters))]))
    counts = (jnp.sum(status == each) for each in (HIT, RUNNING, INVALID))
    info = GradientInfo(*counts, steps, moments_of(log_weight, jnp.ones(paths, bool)), ~finite)  # type: ignore[call-arg, arg-type]
    return jax.tree.map(lambda new, old: jnp.where(finite & jnp.any(status == HIT), new, old), after, state), info
