"""The cross-entropy and variance-minimising updates of a table of transition probabilities, as pure functions."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.families.markov.proposals.schemes import SUPPORT_FLOOR
from jaxrare.families.markov.samplers.leap_trees import branching_by_shape, trees_for
from jaxrare.families.markov.samplers.table import Table
from jaxrare.families.markov.samplers.table_sampler import table_sampler
from jaxrare.numerics.arrays import Leaf, Scalar
from jaxrare.numerics.moments import effective_size
from jaxrare.paths.chunk import Tally
from jaxrare.paths.collectors import TransitionCounts, WeightedCounts
from jaxrare.paths.kernel import run_range, shape_for
from jaxrare.updates.info import CEInfo

# The effective size from which a sample is taken to show the chain, and not just its luckiest paths.
HEALTHY_SAMPLE = 300
_FULL_WEIGHT_STEPS = 20
_PSEUDO_GROWTH = 0.3


class CEState(NamedTuple):
    """What a step carries: the proposal, the one it started from, and what the update keeps of earlier steps."""

    probabilities: Leaf
    initial: Leaf
    evidence: Any
    table: Table


class Update(Protocol):
    """A pytree. One that `settles` is repeated until the proposal stops improving, unless the user says how often."""

    @property
    def settles(self) -> bool: ...

    def start(self, initial: Leaf) -> object:
        """The first state's `evidence`."""

    def __call__(self, state: CEState, hits: Array, counts: WeightedCounts) -> CEState: ...


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BuiltInUpdate:
    """It minimises the cross-entropy or the `variance`. The result has the share `smoothing` of the next proposal."""

    safeguard: bool = field(metadata={"static": True})
    variance: bool = field(metadata={"static": True})
    smoothing: Scalar

    @property
    def settles(self) -> bool:
        return self.safeguard

    def start(self, initial: Leaf) -> Array:
        return jnp.zeros_like(initial)

    def __call__(self, state: CEState, hits: Array, counts: WeightedCounts) -> CEState:
        table, before = state.table, state.probabilities
        visits = table.row_totals(counts.weight)
        observed = counts.weight / jnp.where(visits > 0, visits, 1.0)
        if self.variance:
            roots = jnp.sqrt(before * counts.squared_weight)
            totals = table.row_totals(roots)
            observed = jnp.where(totals > 0, roots / jnp.where(totals > 0, totals, 1.0), observed)
        if self.safeguard:
            state = _safeguarded(state, counts, visits, observed)
            # Smoothing must not bring the dead ends back.
            before = jnp.where(table.useful, before, 0.0)
            before /= jnp.maximum(table.row_totals(before), SUPPORT_FLOOR)
        else:
            state = state._replace(probabilities=jnp.where(visits > 0, observed, before))
        return state._replace(probabilities=self.smoothing * state.probabilities + (1 - self.smoothing) * before)


def update(state: CEState, tally: Tally, counts: WeightedCounts, rule: Update) -> tuple[CEState, CEInfo]:
    state = rule(state, tally.hits, counts)
    lost = jnp.any(state.table.useful & (state.probabilities == 0))
    return state, CEInfo(tally.hits, tally.truncated, tally.steps, counts.moments, lost)


def _safeguarded(state: CEState, counts: WeightedCounts, visits: Array, observed: Array) -> CEState:
    table, moments = state.table, counts.moments
    squares = table.row_totals(counts.squared_weight)
    effective = jnp.where(squares > 0, visits**2 / jnp.where(squares > 0, squares, 1.0), visits > 0)
    # Without pooling, a large table fits each sample's noise, and the next sample is worse for it.
    evidence = state.evidence + effective * observed
    health = effective_size(moments) / HEALTHY_SAMPLE
    # With few effective visits, a whole pseudo-observation at each step of a long path stalls the learning.
    hit_length = jnp.sum(counts.weight) / jnp.maximum(moments.mean * moments.count, 1.0)
    pseudo = jnp.minimum(1.0, jnp.maximum(health, _FULL_WEIGHT_STEPS / jnp.maximum(hit_length, 1.0)))
    prior = jnp.where(table.useful, state.initial, 0.0)
    # Against a fixed prior, an unseen transition would fade as fast as the visits grow, and stay unseen.
    pseudo *= jnp.maximum(table.row_totals(evidence), 1.0) ** _PSEUDO_GROWTH
    mixed = evidence + pseudo * prior / table.row_totals(prior)
    learned = jnp.where(table.useful, jnp.maximum(mixed / table.row_totals(mixed), SUPPORT_FLOOR), 0.0)
    return state._replace(probabilities=learned, evidence=jnp.where(health >= 1, evidence, state.evidence))


@partial(jax.jit, static_argnames="paths")
def table_step(
    state: CEState, key_data: Array, max_steps: Array, rule: Update, *, paths: int
) -> tuple[CEState, CEInfo]:
    sampler = table_sampler(state.table, state.probabilities, trees_for(branching_by_shape(state.table), paths))
    shape = shape_for(jax.default_backend(), None).for_paths(paths)
    sample = run_range(sampler, TransitionCounts(len(state.probabilities)), key_data, 0, paths, max_steps, shape, paths)
    return update(state, *sample, rule)
