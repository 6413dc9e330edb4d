"""A user's rule for updating a table of transition probabilities."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.families.markov.learning.cross_entropy import CEState
from jaxrare.numerics.arrays import Leaf
from jaxrare.numerics.moments import effective_size
from jaxrare.paths.checks import check_alike, check_array, check_leaves
from jaxrare.paths.collectors import WeightedCounts
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.user_code import blaming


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
