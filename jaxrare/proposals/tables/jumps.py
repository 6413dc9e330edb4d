"""A CTMC's rows of rates, for samplers that weigh a row's jumps afresh at every step."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.models.chains.problem import Problem
from jaxrare.models.status import HIT, RUNNING
from jaxrare.numerics.arrays import Leaf
from jaxrare.numerics.logs import log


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
