"""A listed chain's transitions as arrays for the device."""

from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array

from jaxrare.families.markov.models.problem import Problem
from jaxrare.families.markov.samplers.timed import Timed
from jaxrare.numerics.arrays import Leaf
from jaxrare.paths.status import MISS


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Table:
    """A `Problem` as a pytree. A state is the offset of its row, and `successor` is coded likewise.

    `timed` lacks only its inner sampler.
    """

    offsets: Array
    row: Array
    successor: Array
    source: Array
    destination: Array
    probability: Array
    reward: Array | None
    timed: Timed | None
    depth: int = field(metadata={"static": True})

    @property
    def useful(self) -> Array:
        return self.successor != -MISS

    def row_totals(self, values: Leaf) -> Array:
        """For each entry, the sum over its row."""
        rows = self.offsets.shape[0] - 1
        return jax.ops.segment_sum(values, self.row, rows, indices_are_sorted=True)[self.row]


def table_of(problem: Problem) -> Table:
    successor = np.where(problem.successor < 0, problem.successor, problem.offsets[problem.successor.clip(0)])
    columns = problem.offsets, problem.row, successor, problem.source, problem.destination
    indices = (column.astype(np.int32) for column in columns)
    depth = (int(np.diff(problem.offsets).max()) - 1).bit_length()
    timing = problem.timing
    timed = timing and Timed(None, timing.rate[problem.row], np.float64(timing.horizon), timing.forcing, timing.weak)
    return Table(*indices, problem.probability, problem.reward, timed, depth)  # type: ignore[call-arg, arg-type]
