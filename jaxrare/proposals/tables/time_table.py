"""The zero-variance density in continuous time, from a table of μ(x, t) over states and times left.

Between two times of the table, log μ is taken to be linear. The density λ(x, y) exp(−λ(x) δ) μ(y, t − δ) of a
jump to y after δ is then a truncated exponential, which is drawn exactly. A path that does not jump before the
table's next time takes a step to that time instead. The likelihood ratio is exact whatever the table holds.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxrare.engine.sampler import Step
from jaxrare.models.chains.problem import Problem
from jaxrare.models.status import HIT, MISS, RUNNING
from jaxrare.numerics.arrays import Count, Leaf
from jaxrare.numerics.streams import Stream
from jaxrare.proposals.tables.jumps import Jumps, draw_in_logs, jumps_of
from jaxrare.runtime.budget import Budget
from jaxrare.solvers.timed.uniformisation import log_timed

_TABLE_ENTRIES, _FEWEST_TIMES = 4 * 10**7, 24
_EARLIEST, _RATIO = 1e-7, 0.18
# Values that underflowed are raised to this far below the start's, which keeps support.
_FLOOR = 300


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
