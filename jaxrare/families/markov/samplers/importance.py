"""Importance functions for splitting: the higher, the nearer to a hit. Each takes a crude sampler's state."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxrare.families.markov.analysis.distance import progress_distance
from jaxrare.families.markov.analysis.lanewise import run_on
from jaxrare.families.markov.expressions.expression import INT, variable
from jaxrare.families.markov.expressions.program import Program, compile_program
from jaxrare.families.markov.models.chain import Reach
from jaxrare.families.markov.models.problem import Problem
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.questions.events import CLOCK, clock_limit
from jaxrare.families.markov.samplers.rule_sampler import variables_in
from jaxrare.families.markov.samplers.value_network import ValueSampler
from jaxrare.numerics.arrays import Leaf, Scalar
from jaxrare.paths.status import HIT


class Importance(Protocol):
    """A pytree."""

    def __call__(self, state: Any) -> Array: ...


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ByFormula:
    constants: Any
    program: Program = field(metadata={"static": True})

    def __call__(self, state: Any) -> Array:
        return jnp.float64(run_on(self.program, self.constants, variables_in(state))[0])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hurried:
    """In a short time t, the chance of d more steps goes like t to the power d. `haste` scales that effect."""

    nearness: ByFormula
    horizon: Scalar
    haste: Scalar

    def __call__(self, state: Any) -> Array:
        return self.nearness(state) * (1 - self.haste * jnp.log(jnp.maximum(state[1] / self.horizon, 1e-300)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ByRow:
    """A table's state is its row's offset, and comes first."""

    by_offset: Leaf

    def __call__(self, state: Any) -> Array:
        return self.by_offset[jnp.maximum(jax.tree.leaves(state)[0], 0)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ByTime:
    """For an event that is to outlast a time."""

    def __call__(self, state: Any) -> Array:
        return -state[1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ByValue:
    """The log of a learned value function."""

    learned: ValueSampler

    def __call__(self, state: Any) -> Array:
        left = jnp.float64(1) if self.learned.horizon is None else jnp.maximum(state[1], 0.0)
        variables = variables_in(state)
        return self.learned.log_values({name: variables[name][None] for name in variables}, left)[0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OfInner:
    """For a sampler whose state starts with that of a crude one."""

    importance: Importance

    def __call__(self, state: Any) -> Array:
        return self.importance(state[0])


def rule_importance(rules: Rules, reach: Reach) -> Importance:
    if reach.weak and reach.time is not None:
        return ByTime()
    outlasting = reach.weak and clock_limit(reach)
    program, constants = compile_program(
        [variable(CLOCK, INT, 2**30) if outlasting else -progress_distance(rules, reach.target)]
    )
    nearness = ByFormula(constants, program)
    return nearness if reach.time is None else Hurried(nearness, np.float64(reach.time), np.float64(0))


def table_importance(problem: Problem) -> Importance:
    if problem.timing is not None and problem.timing.weak:
        return ByTime()
    return ByRow(likeliest_paths(problem)[problem.row])


def likeliest_paths(problem: Problem) -> np.ndarray:
    """From each row, the log-probability of the likeliest path to a hit."""
    useful, rows = problem.useful, problem.rows
    nodes = np.where(problem.successor == -HIT, rows, problem.successor)[useful]
    merged = sparse.csr_array((problem.probability[useful], (nodes, problem.row[useful])), shape=(rows + 1, rows + 1))
    merged.data = 1e-6 - np.log(np.minimum(merged.data, 1))
    return -dijkstra(merged, indices=rows)[:rows]
