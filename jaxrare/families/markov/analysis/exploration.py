"""Listing the states of a rule-based model, a frontier at a time."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from jaxrare.families.markov.analysis.arrays import ArrayRules, array_rules, is_wide
from jaxrare.families.markov.expressions.expression import BOOL, NO_VALUE, Expr, where_undefined
from jaxrare.families.markov.expressions.program import batch_for, compile_program, evaluate
from jaxrare.families.markov.models.chain import SMALLEST_PROBABILITY, Chain, evaluate_on, set_exit_rates, set_rules
from jaxrare.families.markov.models.origin import Origin, describe_state, is_bounded, origin_of, set_origin, start_count
from jaxrare.families.markov.models.rules import Rules, labels_of, variables_of
from jaxrare.families.markov.models.transitions import Branch, compile_rules, exit_rate, fault_in
from jaxrare.numerics.rows import row_keys
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError, LimitError

CUT = "#cut"
# In rough nanoseconds.
WORK_OF_A_TRANSITION = 400
# From this many transitions on, NumPy is quicker on arrays than branch by branch.
_WIDE = 12
# Beyond the states that the question needs, an unbounded model is explored only this much.
_UNBOUNDED_WORK = 3e8


class Successors:
    """The rules in NumPy. States are the rows of an integer array, which may have further columns."""

    def __init__(self, rules: Rules) -> None:
        self.rules, (self._layout, self._constants) = rules, compile_rules(rules)
        self._column = {name: index for index, name in enumerate(variables_of(rules))}
        largest = max(max(-v.low, v.high) for v in variables_of(rules).values())
        self.initial = np.array([[v.initial for v in variables_of(rules).values()]], np.min_scalar_type(-largest - 1))
        # For each state: the work, and the values that are in memory at once.
        program, firing = self._layout.program, 10 * len(self._layout.actions)
        self.operations, self.width = program.operations + firing, program.width + firing
        self._arrays = array_rules(rules) if is_wide(rules, _WIDE) else None

    def columns(self, states: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self._column, states.T, strict=False))

    def __call__(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For every transition: the position of its source, its new state, and its probability."""
        size = len(states)
        if self._arrays is None:
            found = self._by_branch(states)
        else:
            source, _, after, weight = fired(self.rules, self._arrays, states)
            found = [(source, after, weight)]
        totals = sum((np.bincount(source, weight, size) for source, _, weight in found), np.zeros(size))
        if not np.isfinite(totals).all():
            raise fault_in(self.rules, states[np.argmin(np.isfinite(totals))])
        stuck = np.flatnonzero(totals == 0)
        totals[stuck] = 1
        source, after, weight = map(np.concatenate, zip(*found, (stuck, states[stuck], totals[stuck]), strict=True))
        return source, after, np.maximum(weight / totals[source], SMALLEST_PROBABILITY)

    def _by_branch(self, states: np.ndarray) -> list[Any]:
        faulty, actions = self._layout.run(np, self._constants, self.columns(states))
        if np.any(faulty):
            raise fault_in(self.rules, states[np.argmax(faulty)])
        everyone = np.arange(len(states))
        return [move for action in actions for move in self._fire(action, states, everyone, states, 1.0)]

    def _fire(
        self, parts: list[list[Branch]], states: np.ndarray, source: np.ndarray, after: np.ndarray, weight: Any
    ) -> list[Any]:
        """Join the parts one by one, keeping the combinations that are enabled."""
        totals = [np.sum([_at(branch.weight, source) for branch in part], axis=0) for part in parts[1:]]
        ready = np.all(np.array(totals) > 0, axis=0)
        moves = [(source, after, weight * ready)]
        for level, part in enumerate(parts):
            source, after, weight = moves[0] if level == 0 else map(np.concatenate, zip(*moves, strict=True))
            moves = []
            for branch in part:
                product = weight * _at(branch.weight, source)
                kept = np.flatnonzero(product)
                if len(kept):
                    moves.append(
                        (source[kept], self._updated(branch, states, source[kept], after[kept]), product[kept])
                    )
            if not moves:
                break
        return moves

    def _updated(self, branch: Branch, states: np.ndarray, source: np.ndarray, after: np.ndarray) -> np.ndarray:
        for name, values in branch.updates.items():
            new, variable = _at(values, source), variables_of(self.rules)[name]
            inside = (new >= variable.low) & (new <= variable.high)
            inside = inside & (new == np.floor(new)) if new.dtype.kind == "f" else inside
            if not inside.all():
                raise fault_in(self.rules, states[source[np.argmin(inside)]])
            after[:, self._column[name]] = new
        return after


def fired(rules: Rules, arrays: ArrayRules, states: np.ndarray) -> tuple[np.ndarray, ...]:
    """For every transition, with few calls: the position of its source, its number, its new state and its weight."""
    values = arrays.values(np, states[:, : len(variables_of(rules))].T.astype(np.int32, order="C"))
    if np.any(faulty := values.rows("faulty", "bool")[0]):
        raise fault_in(rules, states[np.argmax(faulty)])
    weights = values.rows("weights", "float64")
    transition, source = np.divmod(np.flatnonzero(weights > 0), len(states))
    # Writes are in the order of their transitions.
    counts = np.bincount(arrays.structure.writers.owner, minlength=len(weights))
    row = np.repeat(np.arange(len(source)), counts[transition])
    write = np.arange(len(row)) + (np.cumsum(counts)[transition] - np.cumsum(counts[transition]))[row]
    column, writing = arrays.structure.written.owner[write], source[row]
    new = values.state[column, writing] + values.rows("changes", "int32")[write, writing]
    if np.any(outside := (new < arrays.ranges[0, column]) | (new > arrays.ranges[1, column])):
        raise fault_in(rules, states[writing[np.argmax(outside)]])
    after = states.take(source, axis=0)
    after[row, column] = new
    return source, transition, after, weights[transition, source]


def _at(values: Any, source: np.ndarray) -> np.ndarray:
    return values[source] if values.ndim else np.full(len(source), values)


class StateGraph:
    """States numbered as they are met, and the transitions of those that were expanded."""

    def __init__(
        self, successors: Callable[[np.ndarray], Any], initial: np.ndarray, operations: int, width: int | None = None
    ) -> None:
        self._successors, self._operations, self._batch = successors, operations, batch_for(width or operations)
        self._states, self.size = np.empty((0, initial.shape[1]), initial.dtype), 0
        self._tickets: dict[bytes, int] = {}
        self._numbers, self._issued = np.empty(0, np.int32), 0
        self.edges: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._number(initial)

    @property
    def states(self) -> np.ndarray:
        return self._states[: self.size]

    def _number(self, states: np.ndarray) -> np.ndarray:
        # One pass in C: every row draws a ticket, and a known state answers with its first one.
        keys = row_keys(states).tolist()
        first, count = self._issued, len(keys)
        tickets = np.fromiter(map(self._tickets.setdefault, keys, itertools.count(first)), np.int64, count)
        new = np.flatnonzero(tickets == np.arange(first, first + count))
        self._numbers, self._states = _grown(self._numbers, first + count), _grown(self._states, self.size + len(new))
        self._numbers[first + new] = np.arange(self.size, self.size + len(new))
        self._states[self.size : self.size + len(new)] = states[new]
        self._issued, self.size = first + count, self.size + len(new)
        return self._numbers[tickets]

    def expand(self, numbers: np.ndarray, most: int, budget: Budget) -> None:
        for first in range(0, len(numbers), self._batch):
            chosen = numbers[first : first + self._batch]
            source, after, probability = self._successors(self._states[chosen])
            self.edges.append((chosen[source].astype(np.int32), self._number(after), probability))
            if self.size > most:
                raise LimitError(f"The model has more than {most:,} states (--max-states).")
            budget.spend(
                self._operations * (2000 + len(chosen)) + WORK_OF_A_TRANSITION * len(source),
                "Listing the model's states",
            )


def _graph_of(successors: Successors) -> StateGraph:
    starts = origin_of(successors.rules).starts
    initial = successors.initial if starts is None else starts.astype(successors.initial.dtype)
    return StateGraph(successors, initial, successors.operations, successors.width)


def _tester(successors: Successors, condition: Expr) -> Callable[[np.ndarray], np.ndarray]:
    """From states to whether one of the question's conditions holds in each."""
    undefined = where_undefined([condition]).get(id(condition))
    program, constants = compile_program(
        [condition if undefined is None else undefined.where(-1, condition.where(1, 0))]
    )

    def holds(states: np.ndarray) -> np.ndarray:
        values = program.column(constants, successors.columns(states), len(states))
        for state in states[values < 0][:1]:
            raise InputError(f"In the state {describe_state(successors.rules, state)}, the question {NO_VALUE}.")
        return values > 0

    return holds


def _grown(array: np.ndarray, size: int) -> np.ndarray:
    if size <= len(array):
        return array
    larger = np.empty((math.ceil(1.5 * size), *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def enumerate_chain(rules: Rules, ends: Expr | None, depth: float, max_states: int, budget: Budget) -> Chain:
    """The whole model if it fits. If not, the part that a question needs: the states that it reaches within
    `depth` steps and before a state where `ends` holds, those left unexpanded being absorbing.

    States are numbered in the order of their variables' values, as in PRISM.
    """
    if max_states == 0:
        raise LimitError("No state may be listed (--max-states is 0).")
    successors = Successors(rules)
    if (passing := origin_of(rules).passing) is not None:
        ends, depth = None if ends is None else ends & ~passing, math.inf
    graph, waiting = _graph_of(successors), [np.zeros(0, np.int64)]
    ending = None if ends is None else _tester(successors, ends)
    frontier = np.arange(graph.size)
    while len(frontier) and depth > 0:
        known, depth = graph.size, depth - 1
        graph.expand(frontier, max_states, budget)
        frontier = np.arange(known, graph.size)
        if ending is not None:
            over = ending(graph.states[known:])
            waiting.append(frontier[over])
            frontier = frontier[~over]

    needed = graph.size, len(graph.edges)
    frontier = absorbing = np.concatenate([frontier, *waiting])
    bounded = is_bounded(rules)
    budget = Budget(budget.work if bounded else min(budget.work, _UNBOUNDED_WORK), budget.deadline)
    try:
        while len(frontier):
            known = graph.size
            graph.expand(frontier, max_states, budget)
            frontier = np.arange(known, graph.size)
        return chain_of(rules, graph.states, graph.edges)
    except InputError as error:
        # An unbounded variable may outgrow its integer far from anything that the question needs.
        if bounded and not isinstance(error, LimitError):
            raise
        loops = absorbing, absorbing, np.ones(len(absorbing))
        part = chain_of(rules, graph.states[: needed[0]], [*graph.edges[: needed[1]], loops])
        set_origin(part, replace(origin_of(part), is_cut=True))
        return part


def growing_chains(
    rules: Rules, ends: Expr, max_states: int, budget: Budget, growth: Callable[[], float]
) -> Iterator[Chain]:
    """Ever larger parts of a model, breadth first. The states where it was cut off have the label `CUT`."""
    successors = Successors(rules)
    ending = _tester(successors, ends)
    graph = _graph_of(successors)
    unbounded = [column for column, variable in enumerate(variables_of(rules).values()) if not variable.bounded]
    # The states that are yet to be expanded, by their depth.
    waiting, wanted = {0: [np.arange(graph.size)]}, graph.size + 99
    while waiting:
        while waiting and graph.size < wanted:
            known, batches, depth = graph.size, len(graph.edges), min(waiting)
            graph.expand(np.concatenate(waiting.pop(depth)), max_states, budget)
            new = known + np.flatnonzero(~ending(graph.states[known:]))
            lengths = _lengths(graph, known, batches, unbounded)[new - known]
            for length in set(lengths.tolist()):
                waiting.setdefault(depth + length, []).append(new[lengths == length])
        frontier = np.concatenate([np.zeros(0, np.int64), *itertools.chain(*waiting.values())])
        sources = np.concatenate([edges[0] for edges in graph.edges])
        budget.spend(WORK_OF_A_TRANSITION * len(sources), "Listing the model's states")
        loops = np.flatnonzero(np.bincount(sources, minlength=graph.size) == 0)
        yield chain_of(rules, graph.states, [*graph.edges, (loops, loops, np.ones(len(loops)))], frontier)
        wanted = math.ceil(growth() * graph.size)


def _lengths(graph: StateGraph, known: int, batches: int, columns: list[int]) -> np.ndarray:
    """Of a step to each new state. A burst counts as many, or the part would reach far out and be full of holes."""
    lengths = np.ones(graph.size - known, np.int64)
    for source, destination, _ in graph.edges[batches:]:
        is_new = destination >= known
        jumps = (graph.states[destination[is_new]].astype(np.int64) - graph.states[source[is_new]])[:, columns]
        lengths[destination[is_new] - known] = np.abs(jumps).max(axis=1, initial=2) // 2
    return lengths


def _first_lasting(matrix: sparse.csr_array, start: int, lasting: np.ndarray) -> np.ndarray:
    """The law of the first state that lasts. Every path takes equally many steps to one."""
    law = np.zeros(len(lasting))
    law[start] = 1
    while not law[lasting].any():
        law = np.where(matrix.T @ (law > 0) > 0, np.maximum(matrix.T @ law, SMALLEST_PROBABILITY), 0)
    return law[lasting]


def chain_of(rules: Rules, states: np.ndarray, edges: list[Any], cut: np.ndarray | None = None) -> Chain:
    order = np.lexsort(states.T[::-1])
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order))
    source, destination, probability = map(np.concatenate, zip(*edges, strict=True))
    matrix = sparse.coo_array((probability, (rank[source], rank[destination])), shape=(len(states),) * 2)
    variables = {
        name: states[order, column].astype(bool if variable.node.type == BOOL else np.int32)
        for column, (name, variable) in enumerate(variables_of(rules).items())
    }
    start: Any = rank[0]
    if (passing := origin_of(rules).passing) is not None:
        lasting = ~evaluate(passing, variables, len(states))
        start = _first_lasting(matrix.tocsr(), start, lasting)
        matrix, variables = matrix.tocsr()[lasting][:, lasting], {name: x[lasting] for name, x in variables.items()}
    chain = Chain(matrix, start, labels=labels_of(rules, built_in=False), variables=variables, question=rules.question)
    if cut is not None:
        chain.labels[CUT] = chain.mask(rank[cut])
    set_rules(chain, rules)
    starts = None if origin_of(rules).starts is None else rank[: start_count(rules)]
    set_origin(chain, Origin(constants=origin_of(rules).constants, starts=starts))
    if starts is not None:
        chain.start = np.bincount(starts, minlength=chain.states) / len(starts)
    if rules.type == "ctmc":
        set_exit_rates(chain, evaluate_on(chain, exit_rate(rules)))
    return chain
