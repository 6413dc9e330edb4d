"""Leaps: several transitions of a table for one draw.

Each state has a tree of the path pieces that start there. A draw picks a leaf with the probability of its piece, so the
paths have the law of single steps. The lanes run over leaps, and what a collector sees is in transitions again.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrare.engine.backends import Columns, CrossLane, on_backend, row_of
from jaxrare.engine.chunk import Paths
from jaxrare.engine.lanes import Lanes, Observer, run_jobs
from jaxrare.engine.sampler import Step
from jaxrare.models.status import HIT, INVALID, MISS, RUNNING, TRUNCATED
from jaxrare.numerics.alias import column_of, outcome_of
from jaxrare.numerics.arrays import Count, read
from jaxrare.numerics.precision import require_x64
from jaxrare.numerics.streams import Stream, at_step, quick_seeds, splitmix

# A node's length shares an int32 with where it leads.
LENGTH_BITS = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Leaps:
    """The trees lie end to end, with `size` nodes each. Paths start in the first. A node is a piece of a path.

    `cells` are the trees' alias tables. `ends` has a node's length in its low bits, and above them the first node of
    the tree in which the path goes on, or minus its status. A node's piece is its `parent`'s and then its `transition`.
    Nodes come in groups of `fan` siblings, after their parent. The first group of a tree has the parent -1.
    """

    cells: Array
    ends: Array
    log_ratio: Array
    parent: Array
    transition: Array
    size: int = field(metadata={"static": True})
    fan: int = field(metadata={"static": True})

    def leaf(self, tree: Array, bits: Array) -> Array:
        return tree + outcome_of(bits, read(self.cells, tree + column_of(bits, self.size)), self.size)

    def end(self, node: Array) -> tuple[Array, Array]:
        """Where it leads, and its length."""
        packed = read(self.ends, node)
        return packed >> LENGTH_BITS, packed & (2**LENGTH_BITS - 1)

    def cut(self, nodes: Array, lengths: Array) -> Array:
        """The beginnings of these pieces that are no longer than `lengths`, which are at least 1."""

        def too_long(nodes: Array) -> Array:
            return self.end(nodes)[1] > lengths

        def shorten(nodes: Array) -> Array:
            return jnp.where(too_long(nodes), read(self.parent, nodes), nodes)

        return lax.while_loop(lambda nodes: too_long(nodes).any(), shorten, nodes)


def leaps_of(sampler: object) -> Leaps | None:
    return found if isinstance(found := getattr(sampler, "leaps", None), Leaps) else None


class _Leaping(NamedTuple):
    """A sampler whose steps are leaps, with a tree and the transitions so far for a state.

    A path's last leap adds nothing here, since the step limit may yet cut it short.
    """

    leaps: Leaps
    max_steps: Array

    def start(self) -> tuple[Array, Array]:
        return jnp.int32(0), jnp.int32(0)

    def step(self, state: tuple[Array, Array], stream: Stream) -> Step:
        tree, steps = state
        leaf = self.leaps.leaf(tree, stream.bits())
        onward, length = self.leaps.end(leaf)
        last = (onward < 0) | (steps + length >= self.max_steps)
        after = onward, jnp.where(last, steps, steps + length)
        return Step(after, jnp.where(last, 0.0, read(self.leaps.log_ratio, leaf)), jnp.where(last, MISS, RUNNING), leaf)


class _Unfolded(NamedTuple):
    """The same paths, a transition at a time. A state is the leaps so far, the present leaf, and the way along it."""

    sampler: Any

    def start(self) -> tuple[Array, Array, Array]:
        return jnp.int32(0), jnp.int32(0), jnp.int32(0)

    def step(self, state: tuple[Array, Array, Array], stream: Stream) -> Step:
        (drawn, leaf, along), leaps = state, self.sampler.leaps
        onward, length = leaps.end(leaf)
        fresh = (drawn == 0) | (along >= length)
        tree = jnp.where(drawn == 0, 0, jnp.maximum(onward, 0))
        leaf = jnp.where(fresh, leaps.leaf(tree, at_step(stream, drawn).bits()), leaf)
        along = jnp.where(fresh, 1, along + 1)
        step = self.sampler.taking(read(leaps.transition, leaps.cut(leaf, along)))
        return step._replace(state=(drawn + fresh, leaf, along))

    def observe(self, step: Step) -> object:
        return self.sampler.observe(step)


@dataclass(frozen=True)
class _LeapPaths(Paths):
    """`_last` is the node of each path's last leap, and a path is `_longer` if it has others."""

    _leaps: Leaps
    _last: Array
    _longer: Array

    def sum_by_transition(self, values: Array, selected: Array, transitions: int) -> Array:
        def count(cross_lane: CrossLane, *arguments: Any) -> Array:
            leaping, seeds, values, last, longer = arguments
            leaps = leaping.leaps
            slot_of, jobs = cross_lane.where(longer)

            def fetch(job: Array) -> tuple[Array, Array]:
                slot = row_of(slot_of, job)
                return row_of(seeds, slot), jnp.where(job < jobs, row_of(values, slot), 0)

            def add(table: Array, lanes: Lanes, step: Step) -> Array:
                return cross_lane.add(
                    table, step.transition, jnp.where(step.status[:, None] == RUNNING, lanes.cargo, 0)
                )

            by_node = cross_lane.add(jnp.zeros((len(leaps.ends), values.shape[1]), values.dtype), last, values)
            observer = Observer(carry=by_node, each_step=add)
            by_node = run_jobs(cross_lane, leaping, fetch, jobs, observer, self._lanes, leaping.max_steps, _TURN)[1]
            by_transition = jnp.zeros((transitions, values.shape[1]), values.dtype)
            return cross_lane.add(by_transition, leaps.transition, _with_descendants(cross_lane, leaps, by_node))

        selected = selected & self.present
        arguments = self._seeds, jnp.where(selected[:, None], values, 0), self._last, selected & self._longer
        return on_backend(count, _Leaping(self._leaps, self._max_steps), *arguments, native=True)


_TURN = 8


def _with_descendants(cross_lane: CrossLane, leaps: Leaps, by_node: Array) -> Array:
    """A path that takes a piece takes all its beginnings. So from the last group to the second, add to the parents."""
    siblings = jnp.arange(0, len(by_node), leaps.size, dtype=jnp.int32)[:, None] + jnp.arange(
        leaps.fan, dtype=jnp.int32
    )
    groups = leaps.size // leaps.fan

    def add_group(done: Array, table: Array) -> Array:
        nodes = siblings.ravel() + (groups - done) * leaps.fan
        # A group that the tree did not need has no parent, and nothing to add.
        return cross_lane.add(table, jnp.maximum(read(leaps.parent, nodes), 0), read(table, nodes))

    return lax.fori_loop(jnp.int32(1), jnp.int32(groups), add_group, by_node)


def leap_chunk(
    sampler: Any, words: Array, first: Count, count: Count, max_steps: Count, *, slots: int, lanes: int
) -> Paths:
    """`simulate_chunk` for a sampler that has `leaps`."""
    require_x64()

    def forward(cross_lane: CrossLane, *arguments: Any) -> Columns:
        leaping, seeds, last, longer = arguments
        slot_of, jobs = cross_lane.where(longer)

        def fetch(job: Array) -> tuple[Array, Array]:
            slot = row_of(slot_of, job)
            return row_of(seeds, slot), slot

        def at_end(lanes: Lanes, step: Step) -> Columns:
            return step.transition, step.state[1], lanes.log_weight

        outcomes = last, jnp.zeros(slots, jnp.int32), jnp.zeros(slots)
        observer = Observer(outcomes, at_end, row=lambda lanes: lanes.cargo)
        return run_jobs(cross_lane, leaping, fetch, jobs, observer, lanes, leaping.max_steps, _TURN)[0]

    leaps, slot, max_steps = sampler.leaps, jnp.arange(slots), jnp.int32(max_steps)
    present, seeds = slot < jnp.int32(count), quick_seeds(words, first + slot)
    # Many paths end with their first leap, and those need no lane.
    last = leaps.leaf(jnp.int32(0), splitmix(seeds, jnp.int32(0)))
    onward, length = leaps.end(last)
    longer = present & (onward >= 0) & (length < max_steps)
    last, steps, log_ratio = on_backend(forward, _Leaping(leaps, max_steps), seeds, last, longer, native=True)

    last = leaps.cut(last, max_steps - steps)
    (onward, length), log_ratio = leaps.end(last), log_ratio + read(leaps.log_ratio, last)
    status = jnp.where(onward < 0, -onward, TRUNCATED)
    status = jnp.where(present, jnp.where(log_ratio < jnp.inf, status, INVALID), MISS)
    log_weight, steps = jnp.where(status == HIT, log_ratio, -jnp.inf), jnp.where(present, steps + length, 0)
    known = present, first + slot, status, steps, log_weight, log_ratio
    return _LeapPaths(*known, _Unfolded(sampler), seeds, lanes, max_steps, leaps, last, longer)
