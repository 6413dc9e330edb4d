"""Sampling an explicit chain from a table of probabilities, by inversion.

Each entry stores one integer mark: its row's offset in the high bits, and below them the row's probability
that lies before it. Marks rise along the whole table, so a branch-free binary search from the row's first
entry needs neither the row's length nor padding. Only differences of nearby marks are compared, so the
offset's high bits may wrap away. Unlike an alias table, this is continuous in the probabilities: a change
in their last bit changes no path.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.families.markov.models.problem import Problem
from jaxrare.families.markov.samplers.leap_trees import TreeShape, grown
from jaxrare.families.markov.samplers.summing import Summing, TableReward
from jaxrare.families.markov.samplers.table import Table, table_of
from jaxrare.numerics.arrays import Leaf, read, require_x64
from jaxrare.numerics.streams import Stream
from jaxrare.paths.leaps import Leaps
from jaxrare.paths.sampler import Sampler, Step
from jaxrare.trust.probing import Probeable


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TableSampler:
    """`step` takes one transition. The engine takes `leaps` in its place, if there are any."""

    marks: Array
    successor: Array
    log_ratio: Array
    source: Array
    destination: Array
    depth: int = field(metadata={"static": True})
    leaps: Leaps | None = None
    has_small_steps = True

    @property
    def transitions(self) -> int:
        return self.successor.shape[-1]

    def start(self) -> Array:
        return jnp.int32(0)

    def step(self, state: Array, stream: Stream) -> Step:
        precision = _precision(self.depth)
        drawn = (state.astype(jnp.int64) << precision) + (stream.bits() >> (64 - precision)).astype(jnp.int64)
        entry = state
        for level in reversed(range(self.depth)):
            further = entry + (1 << level)
            entry = jnp.where(drawn - read(self.marks, further) >= 0, further, entry)
        return self.taking(entry)

    def taking(self, entry: Array) -> Step:
        successor = read(self.successor, entry)
        return Step(successor, read(self.log_ratio, entry), jnp.maximum(-successor, 0), entry)

    def observe(self, step: Step) -> Array:
        return self.destination[step.transition]

    def row(self, step: Step) -> Array:
        return self.observe(step)[None]


def _precision(depth: int) -> int:
    return 62 - depth


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ProbeableTable:
    """`even` takes the proposal's transitions with equal chances, which are `boost` times the proposal's."""

    proposal: TableSampler
    even: TableSampler
    boost: Array

    def start(self) -> Array:
        return self.proposal.start()

    def probe_step(self, state: Array, stream: Stream, forced: Array) -> tuple[Step, Array]:
        entry = jnp.where(
            forced, self.even.step(state, stream).transition, self.proposal.step(state, stream).transition
        )
        return self.proposal.taking(entry), read(self.boost, entry)


def table_sampler(table: Table, proposal: Leaf, trees: TreeShape | None = None) -> Sampler:
    """Traceable. `proposal` has a probability for each entry of `table`. With `trees`, the sampler leaps."""
    sampler = _plain_sampler(table, proposal)
    if trees is not None:
        return replace(sampler, leaps=grown(table, proposal, sampler.log_ratio, trees))
    return _for_question(table, sampler)


def host_sampler(problem: Problem, proposal: np.ndarray, trees: TreeShape | None = None) -> Any:
    """With NumPy arrays for leaves."""
    with jax.enable_x64():
        return jax.device_get(jax.jit(table_sampler, static_argnums=2)(table_of(problem), proposal, trees))


def probeable_table(table: Table, proposal: Array) -> Probeable:
    offered = jnp.where(proposal > 0, 1.0, 0.0)
    even = offered / table.row_totals(offered)
    boost = even / jnp.where(proposal > 0, proposal, 1.0)
    return _for_question(table, ProbeableTable(_plain_sampler(table, proposal), _plain_sampler(table, even), boost))


def _for_question(table: Table, sampler: Any) -> Any:
    if table.timed is not None:
        return replace(table.timed, inner=sampler)
    return sampler if table.reward is None else Summing(sampler, TableReward(table.reward))


def _plain_sampler(table: Table, proposal: Leaf) -> TableSampler:
    require_x64()
    precision = _precision(table.depth)
    width = jnp.ceil(proposal * 2.0**precision).astype(jnp.int64)
    # Integer sums wrap, so their differences within a row are exact however long the table is.
    through = jnp.cumsum(width)
    before, offset = through - width, table.offsets[table.row]
    share = jnp.minimum(before - before[offset], 1 << precision)
    # Rounding must not leave a sliver of the row to a trailing entry of probability 0.
    share = jnp.where(through[table.offsets[table.row + 1] - 1] == before, 1 << precision, share)
    beyond = table.offsets[-1] + jnp.arange(1 << table.depth, dtype=jnp.int64)
    marks = jnp.concatenate([(offset.astype(jnp.int64) << precision) + share, beyond << precision])
    log_ratio = jnp.log(table.probability) - jnp.log(jnp.where(proposal > 0, proposal, 1.0))
    return TableSampler(marks, table.successor, log_ratio, table.source, table.destination, table.depth)
