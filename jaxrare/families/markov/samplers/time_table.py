"""The zero-variance density in continuous time, from a table or from a power series."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxrare.families.markov.models.problem import INSTANT, Problem
from jaxrare.families.markov.solvers.shortest import TIE, shortest_paths
from jaxrare.families.markov.solvers.uniformisation import log_timed
from jaxrare.numerics.arrays import Count, Leaf, Numbers, Scalar
from jaxrare.numerics.logs import LN10, ZERO, log, log_group_sum
from jaxrare.numerics.streams import Stream
from jaxrare.paths.sampler import Step
from jaxrare.paths.status import HIT, MISS, RUNNING
from jaxrare.runtime.budget import Budget

# The zero-variance density in continuous time, from a table of μ(x, t) over states and times left.
#
# Between two times of the table, log μ is taken to be linear. The density λ(x, y) exp(−λ(x) δ) μ(y, t − δ) of a jump to
# y after δ is then a truncated exponential, which is drawn exactly. A path that does not jump before the table's next
# time takes a step to that time instead. The likelihood ratio is exact whatever the table holds.

_TABLE_ENTRIES, _FEWEST_TIMES = 4 * 10**7, 24
_EARLIEST, _RATIO = 1e-7, 0.18
# Values that underflowed are raised to this far below the start's, which keeps support.
_FLOOR = 300


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Jumps:
    """Only the jumps that can lead to a hit. Node `rows` is the hit; `entry` has the problem's own numbers."""

    offsets: Leaf
    node: Any
    log_rate: Leaf
    entry: Leaf
    exit_rate: Leaf
    width: int = field(metadata={"static": True})

    def row(self, row: Array) -> tuple[Array, Array, Array]:
        """The jumps, their nodes, and their log-rates, which are minus infinity in the padding."""
        jumps = self.offsets[row] + jnp.arange(self.width, dtype=jnp.int32)
        present = jumps < self.offsets[row + 1]
        jumps = jnp.where(present, jumps, 0)
        return jumps, self.node[jumps], jnp.where(present, self.log_rate[jumps], -jnp.inf)

    def status(self, node: Array) -> Array:
        return jnp.where(node == len(self.exit_rate), HIT, RUNNING)


def jumps_of(problem: Problem) -> Jumps:
    assert problem.timing is not None
    entry, rate = np.flatnonzero(problem.useful), problem.timing.rate
    offsets = np.searchsorted(problem.row[entry], np.arange(problem.rows + 1)).astype(np.int32)
    node = np.where(problem.successor == -HIT, problem.rows, problem.successor)[entry].astype(np.int32)
    log_rate = (log(problem.probability) + log(rate)[problem.row])[entry]
    if not len(entry):
        # Arrays may not be empty, and no row reads this.
        node, log_rate, entry = np.zeros(1, np.int32), np.zeros(1), np.zeros(1, int)
    return Jumps(offsets, node, log_rate, entry.astype(np.int32), rate, max(int(np.diff(offsets).max()), 1))


def draw_in_logs(log_masses: Array, uniform: Array) -> tuple[Array, Array]:
    """One position by inversion, and the log of the total mass."""
    top = log_masses.max()
    running = jnp.cumsum(jnp.exp(log_masses - top))
    return jnp.sum(running <= uniform * running[-1], dtype=jnp.int32), top + jnp.log(running[-1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TimeTable:
    """A state is a row, the index of the last of `times` below the time left, and the time left.

    A step without a jump is transition number `waiting`, and `at_deadline` is the status when time runs out.
    """

    jumps: Jumps
    times: Leaf
    log_values: Leaf
    waiting: Count
    at_deadline: Count

    def start(self) -> tuple[Array, Array, Array]:
        return jnp.int32(0), jnp.int32(len(self.times) - 2), self.times[-1]

    def step(self, state: tuple[Array, Array, Array], stream: Stream) -> Step:
        row, cell, left = state
        jumps, nodes, log_rates = self.jumps.row(row)
        rate, earlier = self.jumps.exit_rate[row], self.times[cell]
        span = jnp.maximum(left - earlier, 1e-300)
        low, high = (self.log_values[nodes, index].astype(jnp.float64) for index in (cell, cell + 1))
        rise = (high - low) * (span / (self.times[cell + 1] - earlier))
        decay = rate * span + rise
        size = jnp.maximum(jnp.abs(decay), 1e-100)
        masses = log_rates + low + rise + jnp.maximum(-decay, 0) + jnp.log(-jnp.expm1(-size) / size) + jnp.log(span)
        here = self.log_values[row, cell].astype(jnp.float64)
        chosen, log_total = draw_in_logs(jnp.append(masses, here - rate * span), stream.uniform())

        waits, chosen = chosen >= len(masses), jnp.minimum(chosen, len(masses) - 1)
        early = -jnp.log1p(stream.uniform(1) * jnp.expm1(-size[chosen])) / size[chosen]
        spent = jnp.where(decay[chosen] < 0, 1 - early, early)
        node, there = nodes[chosen], low[chosen] + rise[chosen] * (1 - spent)
        jumped = Step(
            (node, cell, left - spent * span),
            log_total - there,
            self.jumps.status(node),
            self.jumps.entry[jumps[chosen]],
        )
        waited = Step(
            (row, cell - 1, earlier), log_total - here, jnp.where(cell == 0, self.at_deadline, RUNNING), self.waiting
        )
        return jax.tree.map(lambda a, b: jnp.where(waits, a, b), waited, jumped)


def _times(jumps: Jumps, horizon: float) -> np.ndarray:
    """Geometric, since μ grows like a power of t. A path of k jumps needs them closer, like 1/√k, late on."""
    rows = len(jumps.exit_rate)
    graph = sparse.csr_array(
        (np.ones(jumps.offsets[-1]), jumps.node[: jumps.offsets[-1]], np.append(jumps.offsets, jumps.offsets[-1])),
        (rows + 1,) * 2,
    )
    depth = dijkstra(graph, indices=0, unweighted=True)[rows]
    widest, latest = _RATIO, 0.6 / math.sqrt(depth if depth < math.inf else 1)
    while True:
        shares = [1.0]
        while shares[-1] > _EARLIEST:
            shares.append(shares[-1] * math.exp(-min(widest, latest / shares[-1] ** (1 / 3))))
        if len(shares) <= max(_TABLE_ENTRIES // rows, _FEWEST_TIMES):
            return horizon * np.array([0, *shares[::-1]])
        widest, latest = min(1.3 * widest, 3), 1.05 * latest


def time_table(problem: Problem, budget: Budget) -> tuple[TimeTable, float]:
    """The sampler, and the log of the probability."""
    assert problem.timing is not None
    jumps, weak = jumps_of(problem), problem.timing.weak
    times = _times(jumps, problem.timing.horizon)
    logs = log_timed(problem, times[1:], budget)
    table = np.zeros((problem.rows + 1, len(times)), np.float32)
    table[:-1, 1:] = np.maximum(logs, logs[-1, 0] - _FLOOR, out=logs).T
    # μ is 0 when no time is left, which a logarithm cannot follow.
    table[:-1, 0] = 0 if weak else table[:-1, 1] - 1
    waiting, status = np.int32(len(problem.successor)), np.int32(HIT if weak else MISS)
    return TimeTable(jumps, times, table, waiting, status), float(logs[-1, 0])


# The approximate zero-variance density of de Boer, L'Ecuyer, Rubino and Tuffin (2007), sections 3.2 and 3.3.
#
# μ(y, t) is replaced by Σᵢ A(y, i) tⁱ / i!, where A(y, i) adds up the products of the rates along the dominant paths of
# i jumps, and the density of a jump to y after δ is in proportion to λ(x, y) μ(y, t − δ).

# Dominant paths with a cycle of order 0 have every length.
_MOST_TERMS = 32


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PowerSeries:
    """A state is a row and the log of the time left. A node's terms have the powers from `lowest` up."""

    jumps: Jumps
    lowest: Leaf
    log_coefficients: Leaf
    log_horizon: Scalar

    def start(self) -> tuple[Array, Array]:
        return jnp.int32(0), jnp.float64(self.log_horizon)

    def terms(self, nodes: Leaf, log_time: Numbers) -> tuple[Leaf, Leaf]:
        """The powers of the nodes' series, and the logs of their terms."""
        powers = self.lowest[nodes][..., None] + jnp.arange(self.log_coefficients.shape[1])
        return powers, self.log_coefficients[nodes] + powers * log_time

    def step(self, state: tuple[Array, Array], stream: Stream) -> Step:
        row, log_left = state
        (jumps, nodes, log_rates), rate = self.jumps.row(row), self.jumps.exit_rate[row]
        (powers, terms), instant = self.terms(nodes, log_left), rate == INSTANT
        masses = log_rates[:, None] + terms + jnp.where(instant, -math.log(INSTANT), log_left - jnp.log(powers + 1.0))
        chosen, log_total = draw_in_logs(masses.ravel(), stream.uniform())
        shrink = jnp.where(instant, 0.0, jnp.log(stream.uniform(1)) / (powers.ravel()[chosen] + 1))
        jump = chosen // terms.shape[1]
        held = rate * jnp.expm1(shrink) * jnp.exp(log_left)
        log_ratio = held + log_total - logsumexp(self.terms(nodes[jump], log_left + shrink)[1])
        return Step(
            (nodes[jump], log_left + shrink), log_ratio, self.jumps.status(nodes[jump]), self.jumps.entry[jumps[jump]]
        )


def orders_by_size(problem: Problem) -> np.ndarray:
    """Each entry's order, in units of the mildest of the rates that are small for the horizon."""
    assert problem.timing is not None
    decades = (
        -(np.log(problem.probability) + np.log(problem.timing.rate)[problem.row] + math.log(problem.timing.horizon))
        / LN10
    )
    small = decades[decades > 0.5]
    if not len(small):
        return np.ones(len(decades))
    return np.round(np.maximum(decades, 0) / np.median(small[small < 1.5 * small.min() + 0.5]))


def power_series(problem: Problem, orders: np.ndarray, one_term: bool, budget: Budget) -> PowerSeries:
    """`orders` has the power of ε in each entry's rate."""
    assert problem.timing is not None
    jumps, rows = jumps_of(problem), problem.rows
    source, node, order = problem.row[jumps.entry], jumps.node, np.maximum(orders[jumps.entry], 0)
    least = shortest_paths(rows + 1, node, source, order, rows, budget).distance
    dominant = (order + least[node] < least[source] + 10 * TIE) & (node != source)
    source, node, log_rate = source[dominant], node[dominant], jumps.log_rate[dominant]
    lowest = shortest_paths(rows + 1, node, source, np.ones(len(node)), rows, budget).distance.astype(np.int32)
    table = np.full((rows + 1, 1 if one_term else _MOST_TERMS), ZERO)
    products = np.append(np.full(rows, ZERO), 0.0)
    for length in range(lowest.max() + table.shape[1]):
        budget.spend(30 * (len(node) + rows) + 50_000, "Adding up the dominant paths")
        kept = np.flatnonzero((lowest <= length) & (length < lowest + table.shape[1]))
        table[kept, length - lowest[kept]] = products[kept] - math.lgamma(length + 1)
        products = log_group_sum(log_rate + products[node], source, rows + 1)
    terms = 1 + int(np.flatnonzero(np.any(table > ZERO, axis=0))[-1])
    return PowerSeries(jumps, lowest, table[:, :terms], np.log(problem.timing.horizon))
