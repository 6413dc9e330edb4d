"""Where the paths of projection start: in one state, or on leaving a recurrent set."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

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
from jaxrare.numerics.streams import Stream, splitmix, uniforms
from jaxrare.paths.side_by_side import until_ended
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
    """States with the logs of their weights, whose mean is 1 or a rate of leaving; and the `steps` that they took.

    `totals` has a column for each, with what was added up on its way.
    """

    states: Array
    log_weights: Array
    steps: Array
    fault: Fault
    totals: Any = None


class PathSum(Protocol):
    """Some numbers that add up along a path."""

    @property
    def width(self) -> int: ...

    def of_step(self, before: Array, after: Array, jumped: Array, spent: Array) -> Array:
        """Each has a last axis for the paths. A step that has not `jumped` has only `spent` its time."""


class _Chains(NamedTuple):
    states: Array
    left: Array
    steps: Array
    fault: Fault
    totals: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LongRunLaw:
    """`states` has a column for each of many draws from it. The chain forgets its start in the time `mixing`."""

    states: Any
    mixing: Any

    def exits(self, ahead: Lookahead, stream: Stream, count: int, summed: PathSum | None = None) -> Drawn:
        """As `Recurrent.exits`, but from fresh chains, so that their noise shows in the interval."""
        number = count // _PLACES_FOR_A_CHAIN
        picked = (uniforms(stream.bits(), (number,)) * self.states.shape[1]).astype(jnp.int32)

        def watch(chains: _Chains, snapshot: Array) -> tuple[_Chains, Any]:
            time = self.mixing * jnp.where(snapshot == 0, _BURN_IN, _WATCHED / _SNAPSHOTS)
            chains = chains._replace(left=jnp.full(number, time))
            chains = _later(ahead, chains, splitmix(stream.bits(1), snapshot), summed)
            return chains, ((chains.states, chains.totals), *_leaving(ahead, chains.states))

        totals = None if summed is None else jnp.zeros((summed.width, number))
        first = _Chains(self.states[:, picked], jnp.zeros(number), jnp.int64(0), Fault(ahead.rules.start), totals)
        last, (seen, flux, chance) = lax.scan(watch, first, jnp.arange(_SNAPSHOTS))
        through = jnp.cumsum(flux.ravel())
        picked = jnp.minimum(jnp.searchsorted(through, uniforms(stream.bits(2), (count,)) * through[-1]), flux.size - 1)
        log_weights = jnp.where(through[-1] > 0, jnp.log(flux.mean() / chance.ravel()[picked]), -jnp.inf)
        states, totals = jax.tree.map(lambda leaf: leaf[picked // number, :, picked % number].T, seen)
        return Drawn(states, log_weights, last.steps, last.fault, totals)


def _later(ahead: Lookahead, chains: _Chains, bits: Array, summed: PathSum | None) -> _Chains:
    """Each of the model's own paths once it has no time left."""

    def step(chains: _Chains, stream: Stream, running: Array) -> _Chains:
        states, totals, values = chains.states, chains.totals, ahead.rules.values(KERNEL, chains.states)
        chosen, rate = draw_row(model_weights(ahead, values), stream)
        after, outside = ahead.rules.after(values, chosen)
        left = stored(chains.left + quick_log(stream.uniform(1)) / rate)
        jumps = left > 0
        is_invalid = jumps & (outside | values.rows("faulty", "bool")[0] | (rate == jnp.inf))
        after = jnp.where(jumps, after, states)
        if summed is not None:
            totals += summed.of_step(states, after, jumps, jnp.maximum(chains.left, 0) - jnp.maximum(left, 0))
        return _Chains(after, left, chains.steps + jumps.sum(), chains.fault.after(is_invalid, states), totals)

    def is_running(chains: _Chains) -> Array:
        return (chains.left > 0) & ~chains.fault.was_invalid

    return until_ended(step, is_running, chains, splitmix(bits, jnp.arange(len(chains.left))))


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
