"""The updates of a table of transition probabilities, as pure functions: cross-entropy (Ridder and Tuffin, 2012),
variance minimisation, and a user's own.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.families.markov.proposals.schemes import SUPPORT_FLOOR
from jaxrare.families.markov.samplers.leap_trees import branching_by_shape, trees_for
from jaxrare.families.markov.samplers.table import Table
from jaxrare.families.markov.samplers.table_sampler import table_sampler
from jaxrare.numerics.arrays import Leaf, Scalar
from jaxrare.numerics.moments import effective_size
from jaxrare.paths.checks import check_alike, check_array, check_leaves
from jaxrare.paths.chunk import Tally
from jaxrare.paths.collectors import TransitionCounts, WeightedCounts
from jaxrare.paths.kernel import run_range, shape_for
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.user_code import blaming
from jaxrare.updates.info import CEInfo

# The cross-entropy and variance-minimising updates of a table of transition probabilities, as pure functions.

# The effective size from which a sample is taken to show the chain, and not just its luckiest paths.
HEALTHY_SAMPLE = 300
# While a sample is poor, the prior adds at least and at most so many observations along a whole hit.
_FEWEST_PSEUDO, _MOST_PSEUDO = 2, 20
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
    hit_length = jnp.maximum(jnp.sum(counts.weight) / jnp.maximum(moments.mean * moments.count, 1.0), 1.0)
    # The rarer each step of progress is, the less a step that no hit took is worth.
    chance_of_a_step = jnp.exp((moments.log_scale + jnp.log(moments.mean)) / hit_length)
    for_a_hit = jnp.clip(2 * _MOST_PSEUDO * chance_of_a_step, _FEWEST_PSEUDO, _MOST_PSEUDO)
    pseudo = jnp.minimum(1.0, jnp.maximum(health, for_a_hit / hit_length))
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


# A user's rule for updating a table of transition probabilities.


class Counts(NamedTuple):
    """What an update rule learns from. The arrays have an entry for each transition, as the proposal does.

    `weight` adds up the weights of the hits over their uses of a transition, and `squared_weight` their squares. The
    weights are divided by exp(`log_scale`), which is the largest. `probability` is the model's. A transition is
    `useful` if the target can still be reached after it. It leads from the state `source` to `destination`; the source
    is -1 where it draws the start. Those with the same `row` are the alternatives of one choice. `iteration` counts
    from 0.
    """

    weight: Array
    squared_weight: Array
    probability: Array
    useful: Array
    source: Array
    destination: Array
    row: Array
    paths: Array
    hits: Array
    effective_size: Array
    log_scale: Array
    iteration: Array

    def row_totals(self, values: Leaf) -> Array:
        """For each transition, the sum of `values` over its row."""
        values = jnp.asarray(values, float)
        return jax.ops.segment_sum(values, self.row, len(self.row), indices_are_sorted=True)[self.row]


@runtime_checkable
class UpdateRule(Protocol):
    """For `method=` in `study`, `estimate` and `learn`. Both methods are pure JAX functions.

    A rule without a state can be a plain function `update(proposal, counts)`, which returns the next proposal.
    """

    def init(self, proposal: Array) -> Any:
        """The rule's own state before the first iteration: any pytree of arrays."""

    def update(self, proposal: Array, counts: Counts, state: Any) -> tuple[Array, Any]:
        """The next proposal and state. Each row is scaled to sum to 1, and a row of zeros stays as it was."""


@dataclass(frozen=True)
class Rule:
    """Rules of equal `identity` share compiled code. `file` is the one to blame for a fault, if any."""

    init: Callable[[Array], Any] = field(compare=False)
    update: Callable[[Array, Counts, Any], Any] = field(compare=False)
    identity: object
    name: str
    file: str | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OwnUpdate:
    """Its memory is the iteration and the rule's state. An entry that is no probability becomes NaN, and stays so."""

    rule: Rule = field(metadata={"static": True})
    settles = False

    def start(self, initial: Leaf) -> tuple[Array, object]:
        with blaming(self.rule.file):
            state = self.rule.init(jnp.asarray(initial))
        check_leaves(state, f"In what the init of {self.rule.name!r} gives, state")
        return jnp.int64(0), jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)

    def __call__(self, state: CEState, hits: Array, counts: WeightedCounts) -> CEState:
        (iteration, memory), table, moments = state.evidence, state.table, counts.moments
        chain = table.probability, table.useful, table.source, table.destination, table.row
        sample = moments.count, hits, effective_size(moments), moments.log_scale, iteration
        before = jnp.asarray(state.probabilities)
        with blaming(self.rule.file):
            answer = self.rule.update(before, Counts(counts.weight, counts.squared_weight, *chain, *sample), memory)
        shares, after = self._checked(answer, before, memory)
        faulty = jnp.isnan(before) | ~jnp.isfinite(shares) | (shares < 0)
        # The first fault is the one to report.
        faulty = jnp.where(jnp.isnan(before).any(), jnp.isnan(before), faulty)
        totals = table.row_totals(shares := jnp.where(faulty, 0.0, shares))
        learned = jnp.where(totals > 0, shares / jnp.where(totals > 0, totals, 1.0), before)
        faulty |= jnp.isinf(totals)
        return state._replace(probabilities=jnp.where(faulty, jnp.nan, learned), evidence=(iteration + 1, after))

    def _checked(self, answer: object, before: Array, memory: object) -> tuple[Array, object]:
        source = f"The update rule {self.rule.name!r}"
        if not (isinstance(answer, tuple) and len(answer) == 2):
            raise InputError(f"{source} must return the next proposal and its own state, as a pair.")
        shares, after = answer
        if not hasattr(shares, "dtype"):
            raise InputError(f"{source} must give the proposal as an array, not a {type(shares).__name__}.")
        check_array(shares := jnp.asarray(shares, float), before.shape, f"The proposal that {self.rule.name!r} gives")
        check_alike(after, memory, "state", source, promoting=True)
        return shares, jax.tree.map(lambda new, old: jnp.broadcast_to(new, old.shape).astype(old.dtype), after, memory)
