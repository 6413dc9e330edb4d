"""One population of weighted particles: move, weigh, resample (Del Moral, Feynman-Kac Formulae, 2004).

A model says how particles start and move, and what they gain on the way. Its potential says where they are wanted:
a particle gets offspring in proportion to its weight times its potential, and each of them the inverse as its weight.
Resampling thus keeps the mean of every weight, so the sum of the gains is unbiased for any positive potential, even one
that is learned from the population itself. Particles that tie are treated alike, and a population that dies out
gains nothing more. Weights are logarithms, so nothing underflows.
"""

import math
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp

from jaxrare.numerics.arrays import quick_log
from jaxrare.numerics.streams import Stream, stream_at

_INDEX_BITS = 24
MOST_PARTICLES = 2**_INDEX_BITS


class Population(NamedTuple):
    """`particles` are arrays with one particle on each place of their last axis. One that has ended has the weight 0.

    `shared` is whatever the model keeps for the whole population.
    """

    particles: Any
    log_weights: Array
    shared: Any = None


class ParticleModel(Protocol):
    """A pytree, whose arrays can change without a new compilation."""

    @property
    def has_long_paths(self) -> bool:
        """If so, particles are resampled in the order of their potentials. That costs a sort, but keeps the total
        weight from wandering.
        """

    @property
    def stays_full(self) -> bool:
        """If so, only the ratios of potentials matter. Otherwise a particle's weight times its potential is its mean
        number of offspring, as far as there is room, and the places that are left over come last and stay empty.
        """

    def init(self, stream: Stream, size: int, task: Any) -> Population:
        """`task` is what tells this population from others beside it."""

    def move(self, stream: Stream, population: Population) -> tuple[Population, Array]:
        """The population after one step, which may have more particles, and the logs of what the step adds to the
        estimate.
        """

    def log_potential(self, population: Population) -> Array:
        """One for each particle."""


class State(NamedTuple):
    population: Population
    seed: Array
    steps: Array
    log_estimate: Array

    @property
    def is_alive(self) -> Array:
        return (self.population.log_weights > -math.inf).any(axis=-1)


class Fault(NamedTuple):
    """For a model to keep: if any step `was_invalid`, the first was from this `state`."""

    state: Any
    was_invalid: Any = np.False_

    def after(self, is_invalid: Array, states: Any) -> "Fault":
        first = jax.tree.map(lambda leaf: leaf[..., is_invalid.argmax()], states)
        state = jax.tree.map(partial(jnp.where, self.was_invalid), self.state, first)
        return Fault(state, self.was_invalid | is_invalid.any())


def start(model: ParticleModel, size: int, seed: Array, task: Any) -> State:
    population = model.init(stream_at(seed, jnp.int32(0)), size, task)
    return State(population, seed, jnp.int32(0), jnp.float64(-jnp.inf))


def step(model: ParticleModel, state: State) -> State:
    return step_in_full(model, state)[0]


def step_in_full(model: ParticleModel, state: State) -> tuple[State, Population, Array, Array]:
    """The next state; the population before it was resampled, and the logs of its gains; and the parents in that."""
    size = len(state.population.log_weights)
    moving, resampling = (stream_at(state.seed, 2 * state.steps + part) for part in (1, 2))

    moved, log_gains = model.move(moving, state.population)
    log_potentials = model.log_potential(moved)
    order = _by_potential(log_potentials) if model.has_long_paths else None
    parents, log_weights = resample(
        moved.log_weights, log_potentials, size, resampling.uniform(), order, model.stays_full
    )

    offspring = jax.tree.map(lambda leaf: leaf.at[..., parents].get(mode="promise_in_bounds"), moved.particles)
    population = Population(offspring, log_weights, moved.shared)
    log_estimate = jnp.logaddexp(state.log_estimate, logsumexp(log_gains))
    return State(population, state.seed, state.steps + state.is_alive, log_estimate), moved, log_gains, parents


def advance(model: ParticleModel, state: State, until: Array, block: int) -> State:
    """By a `block` of steps at a time, until the population has died out or has taken this many."""

    def goes_on(state: State) -> Array:
        return state.is_alive & (state.steps < until)

    def take_block(state: State) -> State:
        return lax.fori_loop(0, block, lambda _, state: step(model, state), state)

    return lax.while_loop(goes_on, take_block, state)


def resample(
    log_weights: Array, log_potentials: Array, size: int, uniform: Array, order: Array | None = None, fills: bool = True
) -> tuple[Array, Array]:
    """Systematic resampling (Kitagawa, 1996), in linear time: the parents of `size` particles, and their weights."""
    log_shares = jnp.where(log_weights > -jnp.inf, log_weights + log_potentials, -jnp.inf)
    log_largest = log_shares.max()
    shares = jnp.where(log_shares > -jnp.inf, jnp.exp(log_shares - log_largest), 0.0)
    cumulative = jnp.cumsum(shares if order is None else shares[order])
    # At least the largest share, which is 1, unless the population has died out.
    total = jnp.maximum(cumulative[-1], 1.0)
    # The offspring of the particle with the largest share.
    log_most = jnp.log(size / total) if fills else jnp.minimum(jnp.log(size / total), log_largest)

    # A particle's offspring end at this place, and a place's parent is the number of particles that end before it.
    ends = jnp.floor(cumulative * jnp.exp(log_most) + uniform).astype(jnp.int32)
    parents = jnp.cumsum(jnp.zeros(size, jnp.int32).at[ends].add(1, mode="drop"))
    is_empty = parents == len(shares)
    parents = jnp.minimum(parents, len(shares) - 1)
    parents = parents if order is None else order[parents]
    return parents, jnp.where(is_empty, -jnp.inf, log_largest - log_most - log_potentials[parents])


def log_totals(log_terms: Array, group: Array, groups: int) -> Array:
    """The sum over each group of particles, for potentials that share a population out."""
    largest = jnp.full(groups, -jnp.inf).at[group].max(log_terms)
    unit = jnp.where(largest > -jnp.inf, largest, 0.0)
    return unit + quick_log(jnp.zeros(groups).at[group].add(jnp.exp(log_terms - unit[group])))


def _by_potential(log_potentials: Array) -> Array:
    """The particles' places, in order. XLA sorts one array of integers far faster than two side by side."""
    ranks = (jnp.clip(log_potentials, -1e4, 1e4) * 2**20).astype(jnp.int64)
    keys = (ranks << _INDEX_BITS) + jnp.arange(len(ranks))
    return (jnp.sort(keys, stable=False) & (MOST_PARTICLES - 1)).astype(jnp.int32)
