"""Importance functions for splitting: the higher, the nearer to a hit. Each takes a crude sampler's state."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxrare.models.chain import Reach
from jaxrare.models.distance import distance_to
from jaxrare.models.events import CLOCK, clock_limit
from jaxrare.models.expressions import INT, variable
from jaxrare.models.problem import Problem
from jaxrare.models.program import Program, compile_program
from jaxrare.models.status import HIT
from jaxrare.proposals.rule_sampler import variables_in


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ByFormula:
    constants: Any
    program: Program = field(metadata={"static": True})

    def __call__(self, state: Any) -> Array:
        return jnp.float64(self.program.run(jnp, self.constants, variables_in(state))[0])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ByRow:
    """A table's state is its row's offset, and comes first."""

    by_offset: Any

    def __call__(self, state: Any) -> Array:
        return self.by_offset[jnp.maximum(jax.tree.leaves(state)[0], 0)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ByTime:
    """For an event that is to outlast a time."""

    def __call__(self, state: Any) -> Array:
        return -state[1]


def rule_importance(reach: Reach) -> Any:
    if reach.weak and reach.time is not None:
        return ByTime()
    outlasting = reach.weak and clock_limit(reach)
    program, constants = compile_program([variable(CLOCK, INT, 2**30) if outlasting else -distance_to(reach.target)])
    return ByFormula(constants, program)


def table_importance(problem: Problem) -> Any:
    """The log-probability of the likeliest path to a hit."""
    if problem.timing is not None and problem.timing.weak:
        return ByTime()
    useful, rows = problem.useful, problem.rows
    nodes = np.where(problem.successor == -HIT, rows, problem.successor)[useful]
    merged = sparse.csr_array((problem.probability[useful], (nodes, problem.row[useful])), shape=(rows + 1, rows + 1))
    merged.data = 1e-6 - np.log(np.minimum(merged.data, 1))
    return ByRow(-dijkstra(merged, indices=rows)[problem.row])
