"""The zero-variance approximation from dominant paths.

States are explored from the start, the likeliest first, until leaving them is far less likely than a hit
within them. v is the probability of a hit or of leaving, solved exactly, so cycles count in full however
likely they are. Paths follow p·v inside, and the model itself outside. Every weight is then at most
v(start), and the relative variance at most P(leave) / P(hit inside). Under a time bound, v is a table
over the explored states and the time left.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxrare.families.markov.analysis.exploration import StateGraph, Successors
from jaxrare.families.markov.expressions.program import compile_program, evaluate
from jaxrare.families.markov.models.chain import Chain, Reach, set_exit_rates
from jaxrare.families.markov.models.problem import Problem, reduce_chain
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.models.transitions import exit_rate
from jaxrare.families.markov.proposals.schemes import zero_variance
from jaxrare.families.markov.questions.events import CLOCK, clock_limit, ending
from jaxrare.families.markov.samplers.rule_sampler import RuleSampler, rule_sampler
from jaxrare.families.markov.samplers.table_sampler import TableSampler, host_sampler
from jaxrare.families.markov.samplers.time_table import TimeTable, time_table
from jaxrare.families.markov.samplers.timed import Timed
from jaxrare.families.markov.samplers.wide_sampler import WideSampler
from jaxrare.families.markov.solvers.values import log_values_of
from jaxrare.numerics.arrays import Leaf
from jaxrare.numerics.logs import ZERO
from jaxrare.numerics.streams import Stream
from jaxrare.paths.sampler import Step
from jaxrare.paths.status import HIT, RUNNING
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError
from jaxrare.runtime.peers import passed

_LARGEST_LEAK = 0.01
_GROWTH = 1.5
# A tentative search must prove a relative variance under this, and gets this share of its work only after a hit.
_LOOSEST, _AFTER_A_HIT = 1000, 0.75


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DominantSampler:
    """A state is one of `inside`, one of `outside`, and whether the path has left the explored states.

    For each transition inside, `destination` is a row of `variables`, and `leaves` says if that is unexplored.
    """

    inside: TableSampler | TimeTable
    destination: Leaf
    leaves: Leaf
    variables: Leaf
    outside: RuleSampler | WideSampler | Timed

    def start(self) -> Any:
        return self.outside.start(), self.inside.start(), jnp.bool_(False)

    def step(self, state: Any, stream: Stream) -> Step:
        inner, outer = self.inside.step(state[1], stream), self.outside.step(state[0], stream)
        leaving, row = self.leaves[inner.transition], self.destination[inner.transition]
        rules = self.outside.inner if isinstance(self.outside, Timed) else self.outside
        handed: Any = rules.state_from(self.variables[row])
        handed = (handed, inner.state[2]) if isinstance(self.outside, Timed) else handed
        # A step inside is still computed after the path has left, so it must keep a state that is a row.
        kept = jax.tree.map(lambda a, b: jnp.where(inner.status == RUNNING, a, b), inner.state, state[1])
        inside = Step(
            (handed, kept, leaving), inner.log_ratio, jnp.where(leaving, RUNNING, inner.status), inner.transition
        )
        beyond = Step((outer.state, *state[1:]), outer.log_ratio, outer.status, 0)
        return jax.tree.map(lambda a, b: jnp.where(state[2], a, b), beyond, inside)


class Dominant(NamedTuple):
    """`sampler` is None if no path hits. The probability lies from exp(`log_hit`) to exp(`log_bound`).

    `inside` has the variables of the states that were expanded.
    """

    sampler: DominantSampler | None
    states: int
    log_hit: float
    log_bound: float
    inside: np.ndarray


class _Explorer:
    """The last column of a state is its clock. State 0 is the start at time 0, to which no path returns."""

    def __init__(self, rules: Rules, reach: Reach) -> None:
        self._successors, self._limit = Successors(rules), max(clock_limit(reach), 1)
        self._ending, self._constants = compile_program(ending(reach))
        initial = np.append(self._successors.initial, [[0]], axis=1)
        dtype = np.promote_types(self._successors.initial.dtype, np.min_scalar_type(-self._limit - 2))
        self.graph = StateGraph(self._step, initial.astype(dtype), self._successors.operations)
        self.hit, self.open = np.zeros(1, bool), np.ones(1, bool)
        self.cost, self._rate = np.zeros(1), None if reach.time is None else exit_rate(rules)

    def _step(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        source, after, probability = self._successors(states)
        after[:, -1] = np.minimum(after[:, -1] + 1, self._limit)
        return source, after, probability

    def ends(self, states: np.ndarray) -> list[np.ndarray]:
        variables = self._successors.columns(states) | {CLOCK: states[:, -1]}
        return [np.broadcast_to(x, len(states)) for x in self._ending.run(np, self._constants, variables)]

    def expand(self, numbers: np.ndarray, most: int, budget: Budget) -> None:
        graph, known, batches = self.graph, len(self.hit), len(self.graph.edges)
        try:
            graph.expand(numbers, most, budget)
        except LimitError:
            graph.size = known
            del graph.edges[batches:]
            raise
        budget.work -= 30 * known
        hit, stop, _ = self.ends(graph.states[known:])
        self.open[numbers] = False
        self.hit, self.open = np.append(self.hit, hit), np.append(self.open, ~hit & ~stop)
        self.cost = np.append(self.cost, np.full(len(hit), np.inf))
        for source, destination, probability in graph.edges[batches:]:
            np.minimum.at(self.cost, destination, self.cost[source] - np.log(probability))

    def chain(self) -> Chain:
        """Unexpanded states absorb. This also brings the costs up to date."""
        source, destination, probability = map(np.concatenate, zip(*self.graph.edges, strict=True))
        size = self.graph.size
        loops = np.flatnonzero(np.bincount(source, minlength=size) == 0)
        cells = np.append(source, loops), np.append(destination, loops)
        chain = Chain(sparse.coo_array((np.append(probability, np.ones(len(loops))), cells), shape=(size, size)))
        if self._rate is not None:
            set_exit_rates(chain, evaluate(self._rate, self._successors.columns(self.graph.states), size))
        lengths = chain.matrix.copy()
        lengths.data = 1e-9 - np.log(lengths.data)
        self.cost = dijkstra(lengths, indices=0)
        return chain


def _solved(chain: Chain, question: Reach, budget: Budget) -> tuple[Problem, np.ndarray]:
    problem = reduce_chain(chain, question)
    return problem, log_values_of(problem, budget) if problem.rows else np.array([ZERO])


def _questions(explorer: _Explorer, reach: Reach) -> tuple[Reach, Reach]:
    """A hit within the explored states; and a hit or a way out of them."""
    stop = ~explorer.hit & ~explorer.open & explorer.ends(explorer.graph.states)[1] & (np.arange(len(explorer.hit)) > 0)
    inside = Reach(explorer.hit, stop | explorer.open, weak=reach.weak, time=reach.time)
    return inside, Reach(explorer.hit | explorer.open, stop, weak=reach.weak, time=reach.time)


def explore_dominant(rules: Rules, reach: Reach, max_states: int, budget: Budget, tentative: bool = False) -> Dominant:
    """`reach` holds expressions, and does not end at time 0. At a limit, what was explored so far is used.

    A `tentative` search leaves most of the work to other methods, and raises LimitError if it promises little.
    """
    explorer, next_check, full, allowed = _Explorer(rules, reach), 1.0, False, budget.work
    # What was explored must still be solved after the exploring has spent its own budget.
    solving, held_back = Budget(4 * allowed), 0.0
    if tentative:
        solving, held_back = Budget(allowed, budget.deadline), _AFTER_A_HIT * allowed
        budget = Budget(allowed - held_back, budget.deadline)
    explorer.expand(np.zeros(1, np.int64), max_states, budget)
    while True:
        waiting = np.flatnonzero(explorer.open)
        done = full or not len(waiting)
        if held_back and explorer.hit.any():
            budget.work, held_back = budget.work + held_back, 0.0
        if done or (explorer.graph.size >= next_check and explorer.hit.any()):
            chain, next_check, before = explorer.chain(), _GROWTH * explorer.graph.size, solving.work
            inside, either = _questions(explorer, reach)
            log_hit, (problem, log_values) = _solved(chain, inside, solving)[1][0], _solved(chain, either, solving)
            budget.work -= before - solving.work
            done = done or budget.work < 0 or passed(budget.deadline)
            # The rarer a step of the dominant paths, the smaller the leak that is allowed.
            if done or log_values[0] - log_hit <= min(_LARGEST_LEAK, _step_rarity(explorer, log_hit, chain)):
                break
        cheapest = waiting[explorer.cost[waiting] <= explorer.cost[waiting].min() + 2]
        try:
            explorer.expand(
                cheapest[np.argsort(explorer.cost[cheapest])[: 64 + explorer.graph.size // 8]], max_states, budget
            )
        except LimitError as error:
            if not explorer.hit.any():
                raise LimitError(f"'zva' found no path to the target. {error} Try the method 'bfb'.") from None
            full = True
    if tentative and problem.rows and log_values[0] - log_hit > math.log(_LOOSEST):
        raise LimitError("The dominant paths bound the probability too loosely.")
    sampler = _sampler(rules, reach, explorer, problem, log_values, Budget(4 * allowed)) if problem.rows else None
    expanded = explorer.graph.states[~explorer.open, :-1]
    return Dominant(sampler, explorer.graph.size, float(log_hit), float(log_values[0]), expanded)


def _step_rarity(explorer: _Explorer, log_hit: float, chain: Chain) -> float:
    return math.exp(log_hit / dijkstra(chain.matrix, indices=0, unweighted=True)[explorer.hit].min())


def _sampler(
    rules: Rules, reach: Reach, explorer: _Explorer, problem: Problem, log_values: np.ndarray, budget: Budget
) -> DominantSampler:
    if reach.time is None:
        table = host_sampler(problem, zero_variance(problem, log_values))
    else:
        table = time_table(problem, budget)[0]
    # One more entry, for a step that only lets time pass.
    leaves = np.append((problem.successor == -HIT) & explorer.open[problem.destination], False)
    destination, variables = np.append(problem.destination, 0).astype(np.int32), explorer.graph.states.astype(np.int32)
    return DominantSampler(table, destination, leaves, variables, rule_sampler(rules, reach))
