"""Leaps: several transitions of a table for one draw.

Each state has a tree of the path pieces that start there. A draw picks a leaf with the probability of its piece, so the
paths have the law of single steps. The lanes run over leaps, and what a collector sees is in transitions again.
A piece has its probability to 2⁻⁶². Leaves are counted, and the counts are added up the tree. A step limit cuts the
last piece short. Paths that leap are short, so their seeds come from SplitMix64 on one encrypted number.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrare.hardware.backends import Columns, CrossLane, on_backend, row_of
from jaxrare.numerics.alias import column_of, outcome_of
from jaxrare.numerics.arrays import Count, read, require_x64
from jaxrare.numerics.streams import Stream, at_step, quick_seeds, splitmix
from jaxrare.paths.chunk import Paths
from jaxrare.paths.lanes import Lanes, Observer, run_jobs
from jaxrare.paths.sampler import Step
from jaxrare.paths.status import HIT, INVALID, MISS, RUNNING, TRUNCATED

# A node's length shares an int32 with where it leads.
LENGTH_BITS = 8
# Most paths take few leaps, and a tape of one int64 saves their replay.
_TAPED, _NODE_BITS = 3, 21
# What counts for no node is added to rows of its own, and to several, so that no sum waits for the one before.
_SPARE_ROWS = 8
_LEAPS_PER_TURN = 8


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
    """Only a field of its own counts. A sampler that wraps another, and passes on its attributes, has its own step."""
    found = getattr(sampler, "leaps", None) if "leaps" in getattr(type(sampler), "__dataclass_fields__", ()) else None
    return found if isinstance(found, Leaps) else None


class _Progress(NamedTuple):
    """A path before its next leap. Its `tape` has the nodes of its latest leaps, each plus 1."""

    tree: Array
    steps: Array
    tape: Array


def _on_tape(tape: Array, back: int) -> Array:
    return (tape >> (_NODE_BITS * back)).astype(jnp.int32) & (2**_NODE_BITS - 1)


class _Leaping(NamedTuple):
    """A sampler whose steps are leaps. The step limit may yet cut a path's last leap short, so that one adds nothing.

    Each step therefore gives the ratio of the leap before it, from `log_ratio`, which has a 0 before the nodes'.
    """

    leaps: Leaps
    log_ratio: Array
    max_steps: Array

    @property
    def has_small_steps(self) -> bool:
        return True

    def start(self) -> _Progress:
        return _Progress(jnp.int32(0), jnp.int32(0), jnp.int64(0))

    def step(self, state: _Progress, stream: Stream) -> Step:
        leaf = self.leaps.leaf(state.tree, stream.bits())
        onward, length = self.leaps.end(leaf)
        last = (onward < 0) | (state.steps + length >= self.max_steps)
        tape = jnp.where(last, state.tape, (state.tape << _NODE_BITS) | (leaf + 1))
        after = _Progress(onward, jnp.where(last, state.steps, state.steps + length), tape)
        return Step(after, read(self.log_ratio, _on_tape(state.tape, 0)), jnp.where(last, MISS, RUNNING), leaf)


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
    """`_last` is each path's last node. The others are on its `_tape`, which is -1 if they are too many."""

    _leaping: _Leaping
    _last: Array
    _tape: Array

    def sum_by_transition(self, values: Array, selected: Array, transitions: int) -> Array:
        def count(cross_lane: CrossLane, *arguments: Any) -> Array:
            leaping, seeds, values, selected, last, tape = arguments
            leaps, nodes = leaping.leaps, len(leaping.leaps.ends)

            def taped(slot: Array) -> list[Array]:
                return [_or_spare(_on_tape(row_of(tape, slot), back) - 1, nodes + back) for back in range(_TAPED)]

            by_node = jnp.zeros((nodes + _SPARE_ROWS, values.shape[1]), values.dtype)
            by_node = cross_lane.add_flagged(by_node, selected, lambda slot: [row_of(last, slot)], values)
            by_node = cross_lane.add_flagged(by_node, selected & (tape > 0), taped, values)
            by_node = self._replayed(cross_lane, leaping, seeds, values, selected & (tape < 0), by_node)
            by_transition = jnp.zeros((transitions, values.shape[1]), values.dtype)
            return cross_lane.add(
                by_transition, leaps.transition, _with_descendants(cross_lane, leaps, by_node[:nodes])
            )

        arguments = self._leaping, self._seeds, values, selected & self.present, self._last, self._tape
        return on_backend(count, *arguments, native=True)

    def _replayed(
        self, cross_lane: CrossLane, leaping: _Leaping, seeds: Array, values: Array, flags: Array, by_node: Array
    ) -> Array:
        """With the flagged paths' values added for every leap but the last."""
        slot_of, jobs = cross_lane.where(flags)
        spare = len(leaping.leaps.ends) + jnp.arange(self._lanes, dtype=jnp.int32) % _SPARE_ROWS

        def fetch(job: Array) -> tuple[Array, Array]:
            slot = row_of(slot_of, job)
            return row_of(seeds, slot), row_of(values, slot)

        def add(table: Array, lanes: Lanes, step: Step) -> Array:
            counts = (step.status == RUNNING) & (lanes.job < jobs)
            return cross_lane.add(table, jnp.where(counts, step.transition, spare), lanes.cargo * counts[:, None])

        observer = Observer(carry=by_node, each_step=add)
        return run_jobs(cross_lane, leaping, fetch, jobs, observer, self._lanes, leaping.max_steps, _LEAPS_PER_TURN)[1]


def _or_spare(node: Array, spare: int) -> Array:
    """For the node -1. It is arithmetic, since a branch here would be mispredicted."""
    return node + ((node >> 31) & (spare + 1))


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
    sampler: Any, key_data: Array, first: Count, count: Count, max_steps: Count, *, slots: int, lanes: int
) -> Paths:
    """`simulate_chunk` for a sampler that has `leaps`."""
    require_x64()

    def forward(cross_lane: CrossLane, *arguments: Any) -> Columns:
        leaping, seeds, leaf, longer = arguments
        slot_of, jobs = cross_lane.where(longer)

        def fetch(job: Array) -> tuple[Array, Array]:
            slot = row_of(slot_of, job)
            return row_of(seeds, slot), slot

        def at_end(lanes: Lanes, step: Step) -> Columns:
            tape = jnp.where(lanes.steps > _TAPED + 1, -1, step.state.tape)
            return step.transition, step.state.steps, lanes.log_weight, tape

        outcomes = leaf, jnp.zeros(slots, jnp.int32), jnp.zeros(slots), jnp.zeros(slots, jnp.int64)
        observer = Observer(outcomes, at_end, row=lambda lanes: lanes.cargo)
        return run_jobs(cross_lane, leaping, fetch, jobs, observer, lanes, leaping.max_steps, _LEAPS_PER_TURN)[0]

    leaps, number, max_steps = sampler.leaps, first + jnp.arange(slots), jnp.int32(max_steps)
    leaping = _Leaping(leaps, jnp.append(0.0, leaps.log_ratio), max_steps)
    present, seeds = jnp.arange(slots, dtype=jnp.int32) < jnp.int32(count), quick_seeds(key_data, number)
    # Many paths end with their first leap, and those need no lane.
    leaf = leaps.leaf(jnp.int32(0), splitmix(seeds, jnp.int32(0)))
    onward, length = leaps.end(leaf)
    longer = present & (onward >= 0) & (length < max_steps)
    last, steps, log_ratio, tape = on_backend(forward, leaping, seeds, leaf, longer, native=True)

    near_the_limit = steps.max() + leaps.size > max_steps
    last = lax.cond(near_the_limit, lambda: leaps.cut(last, max_steps - steps), lambda: last)
    (onward, length), log_ratio = leaps.end(last), log_ratio + read(leaps.log_ratio, last)
    status = jnp.where(onward < 0, -onward, TRUNCATED)
    status = jnp.where(present, jnp.where(log_ratio < jnp.inf, status, INVALID), MISS)
    log_weight, steps = jnp.where(status == HIT, log_ratio, -jnp.inf), jnp.where(present, steps + length, 0)
    known = present, number, status, steps, log_weight, log_ratio
    return _LeapPaths(*known, _Unfolded(sampler), seeds, lanes, max_steps, leaping, last, tape)
