"""The ancestral lines of particles that gained, drawn in proportion to their gains.

A population is run forward a block of steps at a time, and only the state before each block is kept. The blocks are
then run again from the last to the first, and the chosen lines are followed back through each.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp

from jaxrare.hardware.backends import compiler_options
from jaxrare.numerics.logs import log_sum
from jaxrare.paths.runner import member
from jaxrare.smc.particles import ParticleModel, Population, State, start, step_in_full

# A block has at most so many steps, and so many numbers in all its particles.
_LONGEST_BLOCK, _BLOCK_NUMBERS = 32, 2**23


class Lineage:
    """How to read a model's particles. These defaults suit a move that keeps each particle in its place."""

    def seen(self, population: Population) -> Any:
        """What a line keeps of each particle, which are on the last axis."""
        raise NotImplementedError

    def labelled(self, population: Population) -> Population:
        """Before a move."""
        return population

    def origins(self, moved: Population) -> Array:
        """The place that each particle had before the move."""
        return jnp.arange(len(moved.log_weights))

    def log_gains(self, moved: Population, log_gains: Array) -> Array:
        return log_gains


def ancestral_lines(
    model: ParticleModel, lineage: Lineage, size: int, tasks: list[Any], count: int, random: np.random.Generator
) -> list[Any]:
    """From a population for each task. A line has what was `seen` at the start and after each move, on a first axis.

    There are none if nothing was gained. Needs float64.
    """
    begin = jax.jit(partial(start, size=size))
    firsts = [begin(model, seed=random.integers(2**63, dtype=np.uint64), task=task) for task in tasks]
    numbers = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(lineage.seen, firsts[0].population)))
    block = int(np.clip(_BLOCK_NUMBERS // numbers, 1, _LONGEST_BLOCK))
    forward, backward = (
        jax.jit(partial(function, lineage, block), compiler_options=compiler_options())
        for function in (_forward, _backward)
    )

    runs = []
    for state in firsts:
        states, gains = list[State](), list[np.ndarray]()
        while state.is_alive:
            states.append(state)
            state, gained = forward(model, state)
            gains.append(gained)
        runs.append((states, np.concatenate(gains)))
    logs = np.array([log_sum(gains) for _, gains in runs])
    if logs.max() == -np.inf:
        return []

    lines, homes = list[Any]([None] * count), drawn_by_weight(logs, count, random)
    for number in np.unique(homes):
        (states, log_gains), own = runs[number], np.flatnonzero(homes == number)
        ends = np.where(homes == number, drawn_by_weight(log_gains, count, random), -1)
        places, uniforms, tapes = np.zeros(count, int), random.random(count), list[Any]()
        for index in reversed(range(ends.max() // block + 1)):
            places, tape = jax.device_get(backward(model, states[index], places, ends - index * block, uniforms))
            tapes.insert(0, member(tape, np.s_[..., own]))
        first = member(lineage.seen(jax.device_get(states[0].population)), np.s_[None, ..., places[own]])
        whole = jax.tree.map(lambda *parts: np.concatenate(parts), first, *tapes)
        for column, line in enumerate(own):
            lines[line] = member(whole, np.s_[: ends[line] + 2, ..., column])
    return lines


def drawn_by_weight(log_weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return random.choice(len(weights), count, p=weights / weights.sum())


def _recorded(lineage: Lineage, block: int, model: ParticleModel, state: State) -> tuple[State, Any]:
    def one_step(state: State, _: None) -> tuple[State, Any]:
        later, moved, log_gains, parents = step_in_full(
            model, state._replace(population=lineage.labelled(state.population))
        )
        log_gains = jnp.where(state.is_alive, lineage.log_gains(moved, log_gains), -jnp.inf)
        later = jax.tree.map(lambda new, old: new.astype(old.dtype), later, state)
        return later, (log_gains, parents, lineage.origins(moved), lineage.seen(moved))

    return lax.scan(one_step, state, length=block)


def _forward(lineage: Lineage, block: int, model: ParticleModel, state: State) -> tuple[State, Array]:
    state, (log_gains, *_) = _recorded(lineage, block, model, state)
    return state, logsumexp(log_gains, axis=1)


def _backward(
    lineage: Lineage, block: int, model: ParticleModel, state: State, places: Array, ends: Array, uniforms: Array
) -> tuple[Array, Any]:
    """From the lines' `places` after the block to those before it. One that `ends` in it picks its particle there."""

    def one_step(places: Array, record: Any) -> tuple[Array, Any]:
        number, (log_gains, parents, origins, seen) = record
        cumulative = jnp.cumsum(jnp.exp(log_gains - log_gains.max()))
        picked = jnp.searchsorted(cumulative, uniforms * cumulative[-1], side="right")
        moved = jnp.where(ends == number, picked, parents[places])
        return origins[moved].astype(places.dtype), jax.tree.map(lambda leaf: leaf[..., moved], seen)

    return lax.scan(one_step, places, (jnp.arange(block), _recorded(lineage, block, model, state)[1]), reverse=True)
