"""A chain and a question, reduced to the transitions that a path can take before it ends."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from jaxrare.families.markov.models.chain import Chain, Reach, exit_rates, state_name, window_of
from jaxrare.paths.status import HIT, MISS
from jaxrare.runtime.errors import LimitError

MAX_UNROLLED = 3 * 10**7
# The exit rate of the row that draws the start, which takes no time.
INSTANT = 1e200


class Timing(NamedTuple):
    """Each row's exit rate, and the time bound. A `weak` path hits if time runs out. `forcing` is the sampler's."""

    rate: np.ndarray
    horizon: float
    weak: bool
    forcing: str = "off"


@dataclass(frozen=True, eq=False)
class Problem:
    """A table with one row for each state in which a path can still hit. Paths start in row 0.

    Entries `offsets[r]` to `offsets[r + 1]` are the transitions of row r. `successor` is a row, or -HIT
    or -MISS where the path ends. `states` and `destination` give the chain's own numbers. A start
    distribution is a row of its own, whose state is -1. Under step bounds a state has a row for each time.
    There are no rows if the probability is 0. With a `reward` for each entry, the question is their expected
    sum, and a hit is where the sum ends.
    """

    chain: Chain
    states: np.ndarray
    offsets: np.ndarray
    destination: np.ndarray
    successor: np.ndarray
    probability: np.ndarray
    reward: np.ndarray | None = None
    timing: Timing | None = None

    @property
    def rows(self) -> int:
        return len(self.states)

    @property
    def is_plain(self) -> bool:
        """Whether the transition probabilities alone make the question."""
        return self.reward is None and self.timing is None

    @cached_property
    def row(self) -> np.ndarray:
        """The row of each entry."""
        return np.repeat(np.arange(self.rows), np.diff(self.offsets))

    @property
    def source(self) -> np.ndarray:
        return self.states[self.row]

    @property
    def useful(self) -> np.ndarray:
        """The entries that lie on a path to the target: those that a proposal must keep."""
        return self.successor != -MISS

    @property
    def random_start(self) -> bool:
        return bool(self.rows and self.states[0] < 0)

    @property
    def certain(self) -> float | None:
        """0 or 1 if the graph alone decides the probability."""
        if self.rows == 0:
            return 0.0
        if self.reward is not None:
            return None if self.reward.any() else 0.0
        if self.timing is not None and not self.timing.weak and self.rows > self.random_start:
            return None
        return 1.0 if self.useful[self.probability > 0].all() else None

    def row_sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.offsets[:-1])

    def normalised(self, values: np.ndarray) -> np.ndarray:
        return values / self.row_sums(values)[self.row]

    def describe(self, entry: int) -> str:
        source, destination = self.states[self.row[entry]], self.destination[entry]
        name = partial(state_name, self.chain)
        if source < 0:
            return f"the start in state {name(destination)}"
        return f"the transition {name(source)} -> {name(destination)}"


def reachable(size: int, sources: np.ndarray, destinations: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """A mask of the nodes that the edges lead to from `seeds`, those included."""
    edges = np.append(sources, np.full(len(seeds), size)), np.append(destinations, seeds)
    graph = sparse.csr_array((np.ones(len(edges[0])), edges), shape=(size + 1, size + 1))
    mask = np.zeros(size + 1, bool)
    mask[breadth_first_order(graph, size, return_predecessors=False)] = True
    return mask[:size]


class Outcomes:
    """The states in which a path hits, and else those in which it stops, at each time."""

    def __init__(self, chain: Chain, question: Reach) -> None:
        self._question, self._target, self._avoid = question, chain.mask(question.target), chain.mask(question.avoid)
        if question.weak and window_of(question)[1] is None:
            entries = chain.matrix.tocoo()
            onward, bad = ~self._target[entries.row], np.flatnonzero(self._avoid & ~self._target)
            self._target = ~reachable(chain.states, entries.col[onward], entries.row[onward], bad)

    def at(self, time: int) -> tuple[np.ndarray, np.ndarray]:
        return outcome_at(self._question, time, self._target, self._avoid)


def outcome_at(question: Reach, time: int, target: np.ndarray, avoid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first, last = window_of(question)
    due, over = time >= first, last is not None and time >= last
    avoid = avoid & (time > 0 or question.ignore_at_start == "nothing") & (due or not question.weak)
    return (target & due) | (~avoid & (question.weak and over)), avoid | over


def layers_of(question: Reach) -> int:
    """A question with step bounds needs a copy of the chain for each time that it tells apart."""
    first, last = window_of(question)
    return max(last, 1) if last is not None else first + 1 if first > 1 else 1


def reduce_chain(chain: Chain, question: Reach, also: sparse.csr_array | None = None) -> Problem:
    """`also` holds transitions that a proposal may take; those that the chain lacks become misses."""
    size, layers, outcomes = chain.states, layers_of(question), Outcomes(chain, question)
    if layers > 1 and layers * (chain.matrix.nnz + 100) > MAX_UNROLLED:
        raise LimitError(f"The step bound times the transitions passes the limit of {MAX_UNROLLED:,} for a table.")
    source, destination, probability = _entries(chain, also)
    drawn = int(np.sum(source == 0))

    # Node 0 draws the start, and node 1 + s + t * size is the state s in layer t.
    parts = [(source[:drawn], 0, *outcomes.at(0), slice(0, drawn))]
    for layer in range(layers):
        after = min(layer + 1, layers - 1) * size
        parts.append((source[drawn:] + layer * size, after, *outcomes.at(layer + 1), slice(drawn, None)))
    columns = (
        (
            node,
            1 + after + destination[span],
            hit[destination[span]],
            stop[destination[span]],
            destination[span],
            probability[span],
        )
        for node, after, hit, stop, span in parts
    )
    source, next_node, hits, stops, destination, probability = map(np.concatenate, zip(*columns, strict=True))
    hits &= probability > 0
    onward, count = ~hits & ~stops & (probability > 0), 1 + layers * size
    edges = source[onward], next_node[onward]
    # Where outlasting the time is a hit, every state can lead to one.
    hitting = np.append(source[hits], next_node[onward]) if question.weak and question.time else source[hits]
    live = reachable(count, *edges, np.array([0])) & reachable(count, *edges[::-1], hitting)
    first = next_node[0] if drawn == 1 and onward[0] else 0
    live[0] &= first == 0

    nodes = np.flatnonzero(live)
    nodes = nodes[np.argsort(nodes != first, kind="stable")]
    row_of = np.full(count, -MISS)
    row_of[nodes] = np.arange(len(nodes))
    successor = np.where(hits, -HIT, np.where(onward, row_of[next_node], -MISS))
    kept = np.flatnonzero(live[source])
    kept = kept[np.argsort(row_of[source[kept]], kind="stable")]
    offsets = np.searchsorted(row_of[source[kept]], np.arange(len(nodes) + 1))
    states = np.where(nodes > 0, (nodes - 1) % size, -1)
    timing = None
    if question.time is not None and exit_rates(chain) is not None:
        rates = exit_rates(chain)
        assert rates is not None
        timing = Timing(np.where(states < 0, INSTANT, rates[states]), question.time, question.weak)
    return Problem(chain, states, offsets, destination[kept], successor[kept], probability[kept], None, timing)


def with_start_row(matrix: sparse.csr_array, start: np.ndarray) -> sparse.csr_array:
    """The matrix below a first row that draws the start."""
    return sparse.vstack([sparse.csr_array(start[None, :]), matrix], format="csr")


def _entries(chain: Chain, also: sparse.csr_array | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    table = with_start_row(chain.matrix, chain.start)
    pattern = (table if also is None else table + also).tocoo()
    source, destination = pattern.row.astype(np.int64), pattern.col.astype(np.int64)
    return source, destination, pattern.data if also is None else table[source, destination]
