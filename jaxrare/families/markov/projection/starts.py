"""Where the paths of projection start: in one state, or on leaving a recurrent set."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare.families.markov.analysis.lanewise import KERNEL, draw_row, total_of
from jaxrare.families.markov.analysis.lookahead import Lookahead
from jaxrare.families.markov.projection.guide import model_weights
from jaxrare.families.markov.recurrence import Recurrent
from jaxrare.hardware.backends import stored
from jaxrare.numerics.arrays import quick_log
from jaxrare.numerics.logs import log
from jaxrare.numerics.streams import Stream, splitmix, stream_at, uniforms
from jaxrare.smc.particles import Fault

# A repetition has a chain for every so many places of its population. Each is seen this many times.
_PLACES_FOR_A_CHAIN, _SNAPSHOTS = 12, 24
# In units of the time in which the chain was seen to mix, from states that have already had that long.
_BURN_IN, _WATCHED = 0.4, 0.6


class FirstPaths(NamedTuple):
    """`states` has a column for each path. The weights of a disjunct's paths sum to 1, or to a rate of leaving."""

    states: Any
    disjunct: Any
    log_weights: Any


class Drawn(NamedTuple):
    """States with the logs of their weights, whose mean is 1 or a rate of leaving; and the `steps` that they took."""

    states: Array
    log_weights: Array
    steps: Array
    fault: Fault


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LongRunLaw:
    """`states` has a column for each of many draws from it. The chain forgets its start in the time `mixing`."""

    states: Any
    mixing: Any

    def exits(self, ahead: Lookahead, stream: Stream, count: int) -> Drawn:
        """As `Recurrent.exits`, but from fresh chains, so that their noise shows in the interval."""
        chains = count // _PLACES_FOR_A_CHAIN
        picked = (uniforms(stream.bits(), (chains,)) * self.states.shape[1]).astype(jnp.int32)

        def watch(so_far: tuple[Array, Array, Fault], number: Array) -> tuple[Any, Any]:
            time = self.mixing * jnp.where(number == 0, _BURN_IN, _WATCHED / _SNAPSHOTS)
            states, steps, fault = _later(ahead, *so_far, time, splitmix(stream.bits(1), number))
            return (states, steps, fault), (states, *_leaving(ahead, states))

        first = self.states[:, picked], jnp.int64(0), Fault(ahead.rules.start)
        (_, steps, fault), (states, flux, chance) = lax.scan(watch, first, jnp.arange(_SNAPSHOTS))
        through = jnp.cumsum(flux.ravel())
        picked = jnp.minimum(jnp.searchsorted(through, uniforms(stream.bits(2), (count,)) * through[-1]), flux.size - 1)
        log_weights = jnp.where(through[-1] > 0, jnp.log(flux.mean() / chance.ravel()[picked]), -jnp.inf)
        return Drawn(states[picked // chains, :, picked % chains].T, log_weights, steps, fault)


def _later(
    ahead: Lookahead, states: Array, steps: Array, fault: Fault, time: Array, bits: Array
) -> tuple[Array, Array, Fault]:
    """Each of the model's own paths after this time."""
    seeds = splitmix(bits, jnp.arange(states.shape[1]))

    def step(loop: tuple[Array, Array, Array, Array, Fault]) -> tuple[Array, Array, Array, Array, Fault]:
        number, left, states, steps, fault = loop
        stream, values = stream_at(seeds, jnp.full(len(seeds), number)), ahead.rules.values(KERNEL, states)
        chosen, rate = draw_row(model_weights(ahead, values), stream)
        after, outside = ahead.rules.after(values, chosen)
        left = stored(left + quick_log(stream.uniform(1)) / rate)
        is_invalid = (left > 0) & (outside | values.rows("faulty", "bool")[0] | (rate == jnp.inf))
        after = jnp.where(left > 0, after, states)
        return number + 1, left, after, steps + jnp.sum(left > 0), fault.after(is_invalid, states)

    def goes_on(loop: tuple[Array, Array, Array, Array, Fault]) -> Array:
        return jnp.any(loop[1] > 0) & ~loop[4].was_invalid

    return lax.while_loop(goes_on, step, (jnp.int32(0), jnp.full(len(seeds), time), states, steps, fault))[2:]


def _leaving(ahead: Lookahead, states: Array) -> tuple[Array, Array]:
    """The rate at which each state leaves the set that ends a path, and the chance that its next step does."""
    values = ahead.rules.values(KERNEL, states)
    weights, (_, is_home, _, _) = model_weights(ahead, values), ahead.rules.ending(KERNEL, states)
    flux = jnp.where(is_home, total_of(jnp.where(ahead.is_blocked(values), 0.0, weights)), 0.0)
    return flux, flux / jnp.maximum(total_of(weights), 1e-300)


def first_paths(
    ahead: Lookahead, recurrent: Recurrent | None, shares: np.ndarray, random: np.random.Generator
) -> FirstPaths:
    """Good enough to learn from. Each disjunct has its share of them."""
    disjunct = np.repeat(np.arange(len(shares)), shares)
    if recurrent is None:
        states, weights = np.repeat(ahead.rules.start[:, None], len(disjunct), axis=1), np.ones(len(disjunct))
    else:
        states, weights = recurrent.exits(len(disjunct), random)
    return FirstPaths(states, disjunct, log(weights / shares[disjunct]))
