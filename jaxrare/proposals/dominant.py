"""The zero-variance approximation from dominant paths.

States are explored from the start, the likeliest first, until leaving them is far less likely than a hit
within them. v is the probability of a hit or of leaving, solved exactly, so cycles count in full however
likely they are. Paths follow p·v inside, and the model itself outside. Every weight is then at most
v(start), and the relative variance at most P(leave) / P(hit inside).
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxrare._budget import Budget
from jaxrare._errors import LimitError
from jaxrare.models.chain import Chain, Reach
from jaxrare.models.events import CLOCK, clock_limit, ending
from jaxrare.models.exploration import StateGraph, Successors
from jaxrare.models.problem import Problem, reduce_chain
from jaxrare.models.program import compile_program
from jaxrare.models.rules import Rules
from jaxrare.models.sampler import Step
from jaxrare.models.status import HIT, RUNNING
from jaxrare.numerics.logs import ZERO
from jaxrare.numerics.streams import Stream
from jaxrare.proposals.rule_sampler import RuleSampler, rule_sampler
from jaxrare.proposals.schemes import zero_variance
from jaxrare.proposals.table_sampler import TableSampler, host_sampler
from jaxrare.solvers.moments import log_probabilities

_LARGEST_LEAK = 0.01
_GROWTH = 1.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DominantSampler:
    """The state is a row of the table, or -1 outside it, and the variables. `exits` has those of each exit."""

    table: TableSampler
    exit_of: Any
    exits: Any
    outside: RuleSampler

    def start(self) -> Any:
        return jnp.int32(0), self.outside.start()

    def step(self, state: Any, stream: Stream) -> Step:
        row, variables = state
        inner, outer = self.table.step(jnp.maximum(row, 0), stream), self.outside.step(variables, stream)
        leaving = self.exit_of[inner.transition]
        left = {name: self.exits[leaving, index] for index, name in enumerate(self.outside.structure.names)}
        status = jnp.where(leaving > 0, RUNNING, inner.status)
        inside = Step((jnp.where(leaving > 0, -1, inner.state), left), inner.log_ratio, status, 0)
        beyond = Step((row, outer.state), outer.log_ratio, outer.status, 0)
        return jax.tree.map(lambda a, b: jnp.where(row >= 0, a, b), inside, beyond)


class Dominant(NamedTuple):
    """`sampler` is None if no path hits. The probability lies from exp(`log_hit`) to exp(`log_bound`).

    `inside` has the variables of the states that were expanded.
    """

    sampler: DominantSampler | TableSampler | None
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
        self.cost = np.zeros(1)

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
        lengths = chain.matrix.copy()
        lengths.data = 1e-9 - np.log(lengths.data)
        self.cost = dijkstra(lengths, indices=0)
        return chain


def _solved(chain: Chain, question: Reach, budget: Budget) -> tuple[Problem, np.ndarray]:
    problem = reduce_chain(chain, question)
    return problem, log_probabilities(problem, budget) if problem.rows else np.array([ZERO])


def _questions(explorer: _Explorer, weak: bool) -> tuple[Reach, Reach]:
    """A hit within the explored states; and a hit or a way out of them."""
    stop = ~explorer.hit & ~explorer.open & explorer.ends(explorer.graph.states)[1] & (np.arange(len(explorer.hit)) > 0)
    inside = Reach(explorer.hit, stop | explorer.open, weak=weak)
    return inside, Reach(explorer.hit | explorer.open, stop, weak=weak)


def explore_dominant(rules: Rules, reach: Reach, max_states: int, budget: Budget) -> Dominant:
    """`reach` holds expressions, and does not end at time 0. At a limit, what was explored so far is used."""
    explorer, next_check, full = _Explorer(rules, reach), 1.0, False
    # What was explored must still be solved after the exploring has spent its own budget.
    solving = Budget(4 * budget.work)
    explorer.expand(np.zeros(1, np.int64), max_states, budget)
    while True:
        waiting = np.flatnonzero(explorer.open)
        done = full or not len(waiting)
        if done or (explorer.graph.size >= next_check and explorer.hit.any()):
            chain, next_check, before = explorer.chain(), _GROWTH * explorer.graph.size, solving.work
            inside, either = _questions(explorer, reach.weak)
            log_hit, (problem, log_values) = _solved(chain, inside, solving)[1][0], _solved(chain, either, solving)
            budget.work -= before - solving.work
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
    sampler = _sampler(rules, reach, explorer, problem, log_values) if problem.rows else None
    expanded = explorer.graph.states[~explorer.open, :-1]
    return Dominant(sampler, explorer.graph.size, float(log_hit), float(log_values[0]), expanded)


def _step_rarity(explorer: _Explorer, log_hit: float, chain: Chain) -> float:
    return math.exp(log_hit / dijkstra(chain.matrix, indices=0, unweighted=True)[explorer.hit].min())


def _sampler(
    rules: Rules, reach: Reach, explorer: _Explorer, problem: Problem, log_values: np.ndarray
) -> DominantSampler | TableSampler:
    table = host_sampler(problem, zero_variance(problem, log_values))
    exits = np.append(0, np.flatnonzero(explorer.open))
    if len(exits) == 1:
        return table
    leaves = (problem.successor == -HIT) & explorer.open[problem.destination]
    exit_of = np.where(leaves, np.searchsorted(exits, problem.destination), 0).astype(np.int32)
    return DominantSampler(
        table, exit_of, explorer.graph.states[exits].astype(np.int32), rule_sampler(rules, reach, "crude")
    )
