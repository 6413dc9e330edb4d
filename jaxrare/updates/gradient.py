"""Gradient learning of any proposal that is differentiable in its parameters.

Every loss has a gradient of the form Σ cᵢ ∇ log(p/q)(path i). A first pass finds the cᵢ from the paths' weights,
and a second replays the paths from their streams and adds up the gradient step by step, so no path is stored.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.numerics.arrays import Count, Scalar, Tree, require_x64
from jaxrare.numerics.moments import moments_of
from jaxrare.numerics.streams import Key, Stream, key_data_of, path_seeds
from jaxrare.paths.checks import check_alike, check_array, check_leaves, check_step, leaves_of
from jaxrare.paths.chunk import DEFAULT_MAX_STEPS
from jaxrare.paths.lanes import step_lanes
from jaxrare.paths.sampler import Sampler, Step
from jaxrare.paths.side_by_side import follow
from jaxrare.paths.status import HIT, INVALID, RUNNING
from jaxrare.runtime.errors import number_between, unknown, whole_number
from jaxrare.updates.info import GradientInfo

LOSSES = ("ce", "tempered", "moment", "log-variance")
Build = Callable[[Any], Sampler]


class Optimiser(Protocol):
    """As in optax."""

    def init(self, parameters: Any, /) -> object: ...

    def update(self, gradient: Any, state: Any, parameters: Any, /) -> tuple[object, object]: ...


class GradientState(NamedTuple):
    parameters: Any
    optimiser: Any


def weigh(sampler: Sampler, seeds: Array, max_steps: Count) -> tuple[Array, Array, Array]:
    """The paths' statuses, their steps in all, and their log-weights."""

    def forward(state: object, streams: Stream, running: Array, total: Array) -> tuple[Step, Array]:
        step = step_lanes(sampler, state, streams)
        return step, total + jnp.where(running, step.log_ratio, 0.0)

    status, steps, log_ratio = follow(sampler, seeds, max_steps, forward, jnp.zeros(len(seeds)))
    return status, steps, jnp.where(status == HIT, log_ratio, -jnp.inf)


def _power(log_weight: Array, loss: str, order: Scalar) -> Scalar:
    """What the loss raises the weights to."""
    if loss != "tempered":
        return order if loss == "moment" else 1.0
    powers = 0.5 ** jnp.arange(0, 12, 0.5)
    sizes = 1 / jnp.sum(jax.nn.softmax(powers[:, None] * log_weight) ** 2, axis=1)
    return jnp.max(jnp.where(sizes >= jnp.sum(log_weight > -jnp.inf) / 4, powers, powers[-1]))


def _coefficients(log_weight: Array, loss: str, order: Scalar) -> Array:
    hit = log_weight > -jnp.inf
    if loss == "log-variance":
        logs, hits = jnp.where(hit, log_weight, 0.0), jnp.maximum(hit.sum(), 1)
        return jnp.where(hit, 2 * (logs - logs.sum() / hits) / hits, 0.0)
    # The score has mean 0, so taking 1/n off adds no bias, and removes the noise as the weights become equal.
    return jnp.where(hit.any(), jax.nn.softmax(_power(log_weight, loss, order) * log_weight) - 1 / len(hit), 0.0)


def _value(log_weight: Array, loss: str, order: Scalar) -> Array:
    """The loss whose gradient the coefficients give. It is 0 for equal weights, and infinite without a hit."""
    hit = log_weight > -jnp.inf
    logs = jnp.where(hit, log_weight, 0.0)

    def log_mean(power: Scalar) -> Array:
        return jax.nn.logsumexp(power * log_weight) - math.log(len(hit))

    if loss == "log-variance":
        value = jnp.var(logs, where=hit)
    elif loss == "moment":
        value = (log_mean(order) - order * log_mean(1.0)) / (order - 1)
    else:
        power = _power(log_weight, loss, order)
        value = jax.nn.softmax(power * log_weight) @ logs - log_mean(power) / power
    return jnp.where(hit.any(), value, jnp.inf)


def refusals(count: int) -> str | None:
    return f"{count} updates were not finite, and were refused. Try a smaller rate." if count else None


@cache
def decaying_adam(rate: float, steps: int) -> Optimiser:
    import optax

    return optax.chain(optax.clip_by_global_norm(10), optax.adam(optax.cosine_decay_schedule(rate, steps, 0.03)))


def gradient_init(parameters: object, optimiser: Optimiser) -> GradientState:
    """The state before the first step, for any pytree of parameters and any optax optimiser."""
    require_x64()
    check_leaves(parameters, "parameters")
    parameters = jax.tree.map(partial(jnp.asarray, dtype=jnp.float64), parameters)
    return GradientState(parameters, optimiser.init(parameters))


def gradient_step(
    state: GradientState,
    key: Key,
    *,
    build: Build,
    optimiser: Optimiser,
    paths: int,
    loss: str = "ce",
    order: float = 2,
    max_steps: int = DEFAULT_MAX_STEPS,
) -> tuple[GradientState, GradientInfo]:
    """Sample `paths` paths from `build(parameters)`, and take one step. Works under `jit`, `vmap` and `scan`.

    The sampler's `log_ratio` must be differentiable with the path held fixed: put `jax.lax.stop_gradient` around
    a continuous draw. `loss` is the cross-entropy "ce"; "tempered", the same with the weights raised to a power
    that keeps a quarter of the hits effective; the log of the "moment" of this `order`; or "log-variance", the
    variance of the hits' log-weights. An optimiser with a line search, such as `optax.lbfgs()`, samples again from
    the same random numbers at each point that it tries. Call it inside `with jax.enable_x64():`.
    """
    require_x64()
    if loss not in LOSSES:
        raise unknown("loss", str(loss), LOSSES)
    static = {"build": build, "optimiser": optimiser, "paths": whole_number("paths", paths, 2), "loss": loss}
    return _checked_descend(state, key_data_of(key), number_between("order", order, 1), max_steps, **static)


@partial(jax.jit, static_argnames=("build", "optimiser", "paths", "loss"))
def _checked_descend(
    state: GradientState,
    key_data: Array,
    order: Scalar,
    max_steps: Count,
    *,
    build: Build,
    optimiser: Optimiser,
    paths: int,
    loss: str,
) -> tuple[GradientState, GradientInfo]:
    for path, leaf in leaves_of(state.parameters, "state.parameters"):
        check_array(leaf, leaf.shape, path)
    check_step(build(state.parameters))
    return descend(state, key_data, order, max_steps, build=build, optimiser=optimiser, paths=paths, loss=loss)


class _Objective(NamedTuple):
    """The loss as a function of the parameters, on the paths of these `seeds`."""

    build: Build
    seeds: Array
    loss: str
    order: Scalar
    max_steps: Count

    def gradient(self, parameters: Tree, log_weight: Array) -> Tree:
        coefficients = _coefficients(log_weight, self.loss, self.order)

        def backward(now: object, streams: Stream, running: Array, total: Tree) -> tuple[Step, Tree]:
            def weighed(parameters: Tree) -> tuple[Array, Step]:
                step = step_lanes(self.build(parameters), now, streams)
                return jnp.sum(jnp.where(running, coefficients * step.log_ratio, 0.0)), step

            slope, step = jax.grad(weighed, has_aux=True)(parameters)
            return step, jax.tree.map(jnp.add, total, slope)

        blank = jax.tree.map(jnp.zeros_like, parameters)
        return follow(self.build(parameters), self.seeds, self.max_steps, backward, blank)[2]

    def for_line_search(self) -> Callable[[Tree], Array]:
        """It samples afresh at any parameters. A loop over paths has no derivative, so it is given the score's."""

        def forward(parameters: Tree) -> tuple[Array, tuple[Tree, Array]]:
            log_weight = weigh(self.build(parameters), self.seeds, self.max_steps)[2]
            return _value(log_weight, self.loss, self.order), (parameters, log_weight)

        def backward(sampled: tuple[Tree, Array], scale: Array) -> tuple[Tree]:
            return (jax.tree.map(lambda slope: scale * slope, self.gradient(*sampled)),)

        value = jax.custom_vjp(lambda parameters: forward(parameters)[0])
        value.defvjp(forward, backward)
        return lambda parameters: value(parameters)


@partial(jax.jit, static_argnames=("build", "optimiser", "paths", "loss"))
def descend(
    state: GradientState,
    key_data: Array,
    order: Scalar,
    max_steps: Count,
    *,
    build: Build,
    optimiser: Optimiser,
    paths: int,
    loss: str,
) -> tuple[GradientState, GradientInfo]:
    import optax

    parameters, seeds = state.parameters, path_seeds(key_data, jnp.arange(paths))
    status, steps, log_weight = weigh(build(parameters), seeds, max_steps)
    objective = _Objective(build, seeds, loss, order, max_steps)
    gradient = objective.gradient(parameters, log_weight)
    # An optimiser that needs none of these passes over them.
    more = {"value": _value(log_weight, loss, order), "grad": gradient, "value_fn": objective.for_line_search()}
    updates, memory = optax.with_extra_args_support(optimiser).update(gradient, state.optimiser, parameters, **more)
    check_alike(updates, parameters, "parameters", "The optimiser's update", promoting=True)
    after = GradientState(jax.tree.map(jnp.add, parameters, updates), memory)
    finite = jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((gradient, after.parameters))]))
    hits, truncated, invalid = (jnp.sum(status == each) for each in (HIT, RUNNING, INVALID))
    info = GradientInfo(hits, truncated, invalid, steps, moments_of(log_weight, jnp.ones(paths, bool)), ~finite)
    return jax.tree.map(lambda new, old: jnp.where(finite & (hits > 0), new, old), after, state), info
