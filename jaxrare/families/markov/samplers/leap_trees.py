"""The trees of path pieces by which a table's sampler leaps: how large they should be, and growing them.

A tree grows as a Tunstall code does. Its likeliest leaf is extended by every transition, again and again.
The trees' size follows from the graph and the number of paths, never from the probabilities, so learning compiles once.
Time bounds, sums and sensitivities take single steps.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxrare.families.markov.models.problem import Problem
from jaxrare.hardware.backends import CrossLane, on_backend, stored
from jaxrare.numerics.alias import alias_tables
from jaxrare.numerics.arrays import Leaf, read
from jaxrare.paths.leaps import LENGTH_BITS, Leaps
from jaxrare.paths.status import HIT

if TYPE_CHECKING:
    from jaxrare.families.markov.samplers.table import Table

_SIZES = (8, 16, 32, 64, 128, 256)
# Beyond this many nodes in all, a leap waits for memory.
_MOST_NODES = 2**18
# In the time of a single step: a leap, and building a node in a tree of 128.
_LEAP_COST, _NODE_COST = 1.3, 20
_LONGEST_COUNTED, _GUESSED_LENGTH = 256, 20
# Compiling the trees takes as long as this many steps. A learner pays that once for all its iterations and runs.
COMPILING = 10**8
# An estimate must learn as a study's run does, so both count on the thousand iterations of a small study.
_FOR_AN_ITERATION = COMPILING / 1000
# Leaves are ranked by whole numbers, so that the last bit of a probability changes no tree.
_RANKS_IN_A_NAT, _NEVER = 64, 2**30


class TreeShape(NamedTuple):
    """A tree's nodes, and the children that each may have."""

    size: int
    fan: int


class Branching(NamedTuple):
    """What a table's graph says of its trees. No probability has a say, so a change of the numbers compiles nothing.

    `fan` and `degree` are the largest and the mean number of a row's entries. `entropy` is the mean of its logarithm,
    which no proposal exceeds. A typical path has this `length`.
    """

    rows: int
    fan: int
    degree: float
    entropy: float
    length: float

    def trees(self, paths: float, setup: float = _FOR_AN_ITERATION) -> TreeShape | None:
        """The shape that saves most on a sample of `paths`, or None if none saves more than `setup` steps."""
        sizes = [size for size in _SIZES if size * self.rows <= _MOST_NODES and size >= 2 * self.fan]
        best = max(sizes, key=lambda size: self._saving(size, paths), default=None)
        return TreeShape(best, self.fan) if best and self._saving(best, paths) > setup else None

    def _saving(self, size: int, paths: float) -> float:
        extensions = size // self.fan
        leaves = 1 + extensions * (self.degree - 1)
        leap = min(math.log(leaves) / self.entropy if self.entropy else extensions, extensions, self.length)
        building = _NODE_COST * (0.5 + size / 256) * size * self.rows
        return paths * self.length * (1 - _LEAP_COST / leap) - building


def branching_of(problem: Problem) -> Branching | None:
    """None where no tree can serve: a time bound or a sum needs every step, and a large table has no room."""
    if not (problem.is_plain and 0 < problem.rows * _SIZES[0] <= _MOST_NODES):
        return None
    degrees = np.diff(problem.offsets)
    means = float(degrees.mean()), float(np.log(degrees).mean())
    return Branching(problem.rows, max(int(degrees.max()), 2), *means, _typical_length(problem))


def branching_by_shape(table: "Table") -> Branching | None:
    """A guess from the sizes of the arrays, for a table whose numbers are traced."""
    if table.timed is not None or table.reward is not None:
        return None
    rows = len(table.offsets) - 1
    degree = len(table.row) / rows
    return Branching(rows, max(2**table.depth, 2), degree, math.log(degree), min(rows, _GUESSED_LENGTH))


def trees_for(branching: Branching | None, paths: float, setup: float = _FOR_AN_ITERATION) -> TreeShape | None:
    return None if branching is None else branching.trees(paths, setup)


def _typical_length(problem: Problem) -> float:
    """The larger of the shortest hit's length, and the mean length under the uniform proposal up to a limit."""
    inner = problem.successor >= 0
    chances = 1 / np.diff(problem.offsets)[problem.row[inner]]
    step = sparse.csr_array((chances, (problem.row[inner], problem.successor[inner])), (problem.rows,) * 2)
    distances = dijkstra(step, indices=0, unweighted=True)[problem.row[problem.successor == -HIT]]
    surviving, mean = np.ones(problem.rows), 0.0
    for _ in range(_LONGEST_COUNTED):
        mean, surviving = mean + surviving[0], step @ surviving
    return max(float(distances.min()) + 1 if len(distances) else 0, mean)


class _Nodes(NamedTuple):
    """A row for each node, and a column for each tree. A leaf's `rank` is lower the likelier it is."""

    rank: Array
    transition: Array
    parent: Array
    length: Array
    probability: Array
    log_ratio: Array


def grown(table: "Table", proposal: Leaf, log_ratio: Array, shape: TreeShape) -> Leaps:
    """Traceable. `proposal` and `log_ratio` have a value for each entry."""
    size, fan = shape
    onward = jnp.where(table.successor < 0, table.successor, read(table.row, jnp.maximum(table.successor, 0)))
    surprise = jnp.round(-_RANKS_IN_A_NAT * jnp.log(jnp.maximum(proposal, 1e-100))).astype(jnp.int32)

    def grow(_: CrossLane, *arguments: Any) -> _Nodes:
        return _grown_nodes(shape, *arguments)

    nodes = on_backend(grow, table.offsets, onward, proposal, surprise, log_ratio, native=True)
    rank, transition, parent, length, probability, log_ratio = (column.T for column in nodes)
    ends, first = read(onward, transition), size * jnp.arange(len(rank), dtype=jnp.int32)[:, None]
    columns = (
        alias_tables(jnp.where(rank < 0, 0.0, probability)),
        (jnp.where(ends < 0, ends, ends * size) << LENGTH_BITS) + length,
        log_ratio,
        jnp.where(parent < 0, -1, first + parent),
        transition,
    )
    return Leaps(*stored([column.ravel() for column in columns]), size, fan)  # type: ignore[call-arg]


def _grown_nodes(
    shape: TreeShape, offsets: Array, onward: Array, proposal: Array, surprise: Array, log_ratio: Array
) -> _Nodes:
    """A node that has been extended has the rank -1. A rank's low bits are the node's own number."""
    (size, fan), trees = shape, len(offsets) - 1
    tree, child = jnp.arange(trees, dtype=jnp.int32), jnp.arange(fan, dtype=jnp.int32)[:, None]

    def extend(group: Array, nodes: _Nodes) -> _Nodes:
        best = jnp.min(jnp.where(nodes.rank < 0, _NEVER, nodes.rank), axis=0)
        is_root, found, number = group == 0, best < _NEVER, best & (size - 1)
        before = _Nodes(*(read(column.ravel(), number * trees + tree) for column in nodes))
        state = jnp.where(found, read(onward, before.transition), tree)
        entry = read(offsets, state) + child
        exists = (found | is_root) & (entry < read(offsets, state + 1))
        entry = jnp.where(exists, entry, 0)
        probability = jnp.where(exists, jnp.where(is_root, 1.0, before.probability) * read(proposal, entry), 0.0)
        rank = jnp.where(found, best - number, 0) + read(surprise, entry) * size + group * fan + child
        children = _Nodes(
            jnp.where((probability > 0) & (read(onward, entry) >= 0), rank, _NEVER),
            entry,
            jnp.broadcast_to(jnp.where(found, number, -1), entry.shape),
            jnp.broadcast_to(jnp.where(found, before.length, 0) + 1, entry.shape),
            probability,
            jnp.where(found, before.log_ratio, 0.0) + read(log_ratio, entry),
        )
        nodes = nodes._replace(rank=jnp.where(found & (nodes.rank == best), -1, nodes.rank))
        pairs = zip(nodes, children, strict=True)
        return _Nodes(*(lax.dynamic_update_slice_in_dim(old, new, group * fan, 0) for old, new in pairs))

    whole, real = jnp.zeros((size, trees), jnp.int32), jnp.zeros((size, trees))
    blank = _Nodes(whole + _NEVER, whole, whole - 1, whole + 1, real, real)
    return lax.fori_loop(jnp.int32(0), jnp.int32(size // fan), extend, blank)
