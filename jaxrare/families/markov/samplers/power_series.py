"""The approximate zero-variance density of de Boer, L'Ecuyer, Rubino and Tuffin (2007), sections 3.2 and 3.3.

μ(y, t) is replaced by Σᵢ A(y, i) tⁱ / i!, where A(y, i) adds up the products of the rates along the dominant
paths of i jumps, and the density of a jump to y after δ is in proportion to λ(x, y) μ(y, t − δ).
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from jaxrare.families.markov.models.problem import INSTANT, Problem
from jaxrare.families.markov.samplers.time_table import Jumps, draw_in_logs, jumps_of
from jaxrare.families.markov.solvers.shortest import TIE, shortest_paths
from jaxrare.numerics.arrays import Leaf, Numbers, Scalar
from jaxrare.numerics.logs import LN10, ZERO, log_group_sum
from jaxrare.numerics.streams import Stream
from jaxrare.paths.sampler import Step
from jaxrare.runtime.budget import Budget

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
