"""Fitting a guide to the snapshots of some populations, by Adam steps in one compiled call.

The committor is regressed on λ-returns (Sutton, 1988): what a particle's descendants gained, blended with the committor
of those that lived on. The control then minimises the cross-entropy to one step of the model times the committor.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxrare.families.processes.dynamics import Dynamics
from jaxrare.families.processes.guide import (
    DEFENSIVE,
    Control,
    Guide,
    Mixture,
    Steered,
    View,
    log_committor,
    mixture_at,
    raw_features,
    steered_step,
    view_of,
    with_shifts_scaled,
)
from jaxrare.families.processes.runner import Snapshot
from jaxrare.numerics.streams import splitmix, uniforms
from jaxrare.paths.runner import member
from jaxrare.paths.status import HIT, RUNNING


@dataclass(frozen=True)
class _Tuning:
    batch: int = 512
    # The committor takes so many steps toward each of so many sets of targets, and the control so many in all.
    steps: int = 40
    targets: int = 24
    control_steps: int = 600
    rate: float = 0.007
    control_rate: float = 0.005
    # The control's examples: at most so many, with at most so many normal numbers, drawn so many at a time.
    examples: int = 2**17
    numbers: int = 2**23
    block: int = 1024
    # One in so many is kept out of the fit.
    held_out: int = 4
    # The share of a return that comes from the descendants' own returns. A first fit has so many targets with only
    # those.
    first_targets: int = 4
    trace: float = 0.3
    # A particle matters less once its weight times committor is under this share of the average one's.
    slight: float = 0.01
    # No example counts for more than this many times what was expected of it.
    largest_ratio: float = 1e5
    # A feature has a heavy tail if its spread is this many times that among the particles that lead to hits.
    widest: float = 30.0
    # The probability of a draw from a tail in the control's examples.
    exploring_tails: float = 0.4


_TUNING = _Tuning()


class _Adam:
    """For so many `steps` in all. It keeps the parameters as one vector, which is far quicker to compile."""

    def __init__(self, parameters: Any, steps: int, rate: float) -> None:
        import optax

        self._optimiser = optax.chain(
            optax.clip_by_global_norm(10.0), optax.adam(optax.cosine_decay_schedule(rate, steps, 0.01))
        )
        vector, self.parameters_in = ravel_pytree(parameters)
        self.first = vector, self._optimiser.init(vector)

    def descend(self, loss: Callable[[Any, Any], Array], so_far: tuple[Array, Any], batches: Any) -> tuple[Array, Any]:
        def step(so_far: tuple[Array, Any], batch: Any) -> tuple[tuple[Array, Any], None]:
            vector, state = so_far
            gradient = jax.grad(lambda vector: loss(self.parameters_in(vector), batch))(vector)
            update, state = self._optimiser.update(jnp.where(jnp.isfinite(gradient), gradient, 0), state)
            return (vector + update, state), None

        return lax.scan(step, so_far, batches)[0]


def _drawn(sizes: Array, count: int, bits: Array) -> Array:
    """So many places, in proportion to their sizes, and in order."""
    through = jnp.cumsum(sizes.astype(jnp.float64))
    points = (jnp.arange(count) + uniforms(bits, (count,))) / count * through[-1]
    return jnp.minimum(jnp.searchsorted(through, points), len(sizes) - 1)


def _batches(sizes: Array, steps: int, bits: Array) -> tuple[Array, Array]:
    """A row of examples for each step, and their weights. Rare, large ones would be most of a plain batch's noise, so
    each is drawn in proportion to its size.
    """
    places = _drawn(sizes, steps * _TUNING.batch, bits).reshape(-1, steps).T
    return places, (sizes.sum() / jnp.sum(sizes > 0) / sizes[places]).astype(jnp.float32)


@jax.jit
def fitted(dynamics: Dynamics, guide: Guide, tape: Snapshot, answer: Array, is_first: Array, seed: Array) -> Guide:
    """The `tape` has an axis for the populations, and then one for their snapshots. `answer` is a rough one."""
    size = tape.log_weights.shape[-1]
    states = jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf, -1, 2).reshape(tape.gains.size, *leaf.shape[2:-1]), tape.state
    )
    times = jnp.repeat(tape.time.ravel(), size)
    is_alive = tape.log_weights.ravel() > -jnp.inf
    raw = jnp.where(is_alive[:, None], jax.vmap(partial(raw_features, dynamics, guide.instantons))(states, times), 0)
    # In units of an average particle's part of the answer.
    log_weights = (tape.log_weights.ravel() + jnp.log(size / answer)).astype(jnp.float32)
    gains = (tape.gains * (size / answer)).astype(jnp.float32)
    returns = jax.vmap(_returns, (0, 0, 0, None))(jnp.zeros_like(gains), gains, tape.ancestors, jnp.float32(1)).ravel()
    guide = jax.tree.map(partial(jnp.where, is_first), _standardised(guide, raw, is_alive, returns), guide)
    guide = _with_committor(guide, raw, log_weights, gains, tape.ancestors, is_first, splitmix(seed, jnp.int32(0)))
    importance = _importance(guide, raw, log_weights)
    return _with_control(dynamics, guide, states, times, importance, splitmix(seed, jnp.int32(1)))


def _standardised(guide: Guide, raw: Array, is_alive: Array, returns: Array) -> Guide:
    counts = is_alive[:, None] & (jnp.abs(raw) < 1e14)
    centre = jnp.nan_to_num(jnp.mean(raw, axis=0, where=counts, dtype=jnp.float64))
    scale = jnp.sqrt(jnp.mean((raw - centre) ** 2, axis=0, where=counts))
    # A heavy tail's farthest particles would hide those that make up the answer.
    shares = jnp.where(counts, returns[:, None], 0).astype(jnp.float64)
    shares /= shares.sum(axis=0)
    own_centre = jnp.sum(shares * raw, axis=0)
    own_scale = jnp.sum(shares * jnp.abs(raw - own_centre), axis=0)
    is_heavy = (own_scale > 0) & (_TUNING.widest * own_scale < scale)
    centre, scale = jnp.where(is_heavy, own_centre, centre), jnp.where(is_heavy, own_scale, scale)
    scale = jnp.where(scale > 1e-6 * jnp.abs(centre), scale, 1)
    if guide.instantons.are_too_many:
        # Their evidence then depends on how a state was reached, and not on the state.
        scale = scale.at[0].set(1e30)
    return guide._replace(centre=centre.astype(jnp.float32), scale=scale.astype(jnp.float32))


def _importance(guide: Guide, raw: Array, log_weights: Array) -> Array:
    """Weight times committor."""
    log_values = jnp.minimum(jax.vmap(log_committor, (None, 0))(guide, raw), 0)
    return jnp.exp(jnp.minimum(log_weights + log_values, 30))


def _returns(importance: Array, gains: Array, ancestors: Array, trace: Array) -> Array:
    """For one population. After its last snapshot, nothing more is gained."""

    def back(later: Array, each: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        importance, gains, ancestors = each
        returns = gains.at[ancestors].add(later)
        return jnp.where(importance > 0, trace * returns + (1 - trace) * importance, returns), returns

    return lax.scan(back, jnp.zeros_like(gains[0]), (importance, gains, ancestors), reverse=True)[1]


def _with_committor(
    guide: Guide, raw: Array, log_weights: Array, gains: Array, ancestors: Array, is_first: Array, seed: Array
) -> Guide:
    def with_parameters(parameters: Any) -> Guide:
        return guide._replace(committor=parameters[0], trust=parameters[1] * (not guide.instantons.are_too_many))

    def loss(parameters: Any, batch: tuple[Array, Array, Array]) -> Array:
        places, weights, returns = batch
        log_values = jax.vmap(log_committor, (None, 0))(with_parameters(parameters), raw[places])
        slopes = _slopes(jnp.exp(jnp.minimum(log_weights[places] + log_values, 30)), returns)
        return jnp.mean(lax.stop_gradient(weights * slopes) * log_values)

    def toward_new_targets(so_far: tuple[Array, Any], number: Array) -> tuple[Any, None]:
        importance = _importance(with_parameters(adam.parameters_in(so_far[0])), raw, log_weights)
        # A committor that has never been fitted has nothing to add.
        trace = jnp.where(is_first & (number < _TUNING.first_targets), 1, _TUNING.trace).astype(jnp.float32)
        returns = jax.vmap(_returns, (0, 0, 0, None))(importance.reshape(gains.shape), gains, ancestors, trace).ravel()
        sizes = (log_weights > -jnp.inf) * (0.3 + jnp.abs(_slopes(importance, returns)))
        places, weights = _batches(sizes, _TUNING.steps, splitmix(seed, number))
        return adam.descend(loss, so_far, (places, weights, returns[places])), None

    adam = _Adam((guide.committor, guide.trust), _TUNING.targets * _TUNING.steps, _TUNING.rate)
    (vector, _), _ = lax.scan(toward_new_targets, adam.first, jnp.arange(_TUNING.targets))
    return with_parameters(adam.parameters_in(vector))


def _slopes(importance: Array, returns: Array) -> Array:
    """In the committor's logarithm: of the gamma deviance where particles matter, and of Poisson's where few do."""
    return jnp.maximum((importance - returns) / (importance + _TUNING.slight), -_TUNING.largest_ratio)


class _Example(NamedTuple):
    """A step from a state with this `view`, and the log of the density of what was `drawn`. `ratio` is its likelihood
    ratio, times the factor by which the committor grew.
    """

    view: View
    drawn: Array
    log_density: Array
    ratio: Array


def _with_control(
    dynamics: Dynamics, guide: Guide, states: Steered, times: Array, importance: Array, seed: Array
) -> Guide:
    def own_mixture(control: Control, view: View) -> Mixture:
        return mixture_at(guide._replace(control=control), view, 1.0, DEFENSIVE)

    def example(each: tuple[Array, Array]) -> _Example:
        place, bits = each
        view = view_of(dynamics, guide, member(states, place), times[place])
        own = own_mixture(guide.control, view)
        exploring = own._replace(aimed=own.aimed / 2, defensive=jnp.float64(_TUNING.exploring_tails))
        drawn = exploring.draw(bits)
        after, stepped = steered_step(dynamics, guide, member(states, place), times[place], drawn, bits)
        features = jnp.stack([view.raw, raw_features(dynamics, guide.instantons, after, times[place] + 1)])
        before, later = jnp.minimum(jax.vmap(log_committor, (None, 0))(guide, features), 0)
        later = jnp.where(stepped.status == RUNNING, later, jnp.where(stepped.status == HIT, 0, -jnp.inf))
        log_density = exploring.log_density(drawn)
        ratio = jnp.nan_to_num(jnp.exp(later - before - log_density))
        return _Example(view, drawn, log_density, jnp.minimum(ratio, _TUNING.largest_ratio))

    def loss_of_one(control: Control, each: _Example) -> Array:
        log_own = own_mixture(control, each.view).log_density(each.drawn)
        # The score has mean 0 under the control itself, so taking that off adds no bias.
        excess = each.ratio - jnp.exp(jnp.minimum(log_own - each.log_density, 3))
        return -lax.stop_gradient(excess) * log_own

    def loss(control: Control, batch: tuple[Array, Array]) -> Array:
        return jnp.mean(batch[1] * jax.vmap(loss_of_one, (None, 0))(control, member(examples, batch[0])))

    count = _TUNING.block * (min(_TUNING.examples, _TUNING.numbers // dynamics.program.size) // _TUNING.block)
    places = _drawn(importance / (importance + 10 * _TUNING.slight), count, seed)
    examples = lax.map(example, (places, splitmix(~seed, jnp.arange(count))), batch_size=_TUNING.block)
    adam = _Adam(guide.control, _TUNING.control_steps, _TUNING.control_rate)
    is_held_out = jnp.arange(count) % _TUNING.held_out == 0
    batches = _batches(~is_held_out * (1 + examples.ratio), _TUNING.control_steps, seed + 1)
    control = adam.parameters_in(adam.descend(loss, adam.first, batches)[0])

    # Where ratios vary much, as under rare jumps, the shifts are mostly noise. The other examples tell how much.
    held_out = jax.tree.map(lambda column: column[:: _TUNING.held_out], examples)
    shrunk = jax.vmap(with_shifts_scaled, (None, 0))(control, jnp.linspace(0, 1, 5, dtype=jnp.float32))

    def likelihood(control: Control) -> Array:
        logs = jax.vmap(lambda each: own_mixture(control, each.view).log_density(each.drawn))(held_out)
        return held_out.ratio @ logs

    return guide._replace(control=member(shrunk, jnp.argmax(lax.map(likelihood, shrunk))))
