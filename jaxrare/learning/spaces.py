"""A chain and a question as a weighted ensemble sees them: for an array of states, every transition, on the host."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from jaxrare.models.chains.chain import Chain, Reach, state_name
from jaxrare.models.chains.problem import Problem, reduce_chain
from jaxrare.models.expressions import Expr, constant
from jaxrare.models.long_run import CycleTotal
from jaxrare.models.program import compile_program
from jaxrare.models.questions.course import Readings, Schedule
from jaxrare.models.rules.distance import alternatives_of, progress_distance
from jaxrare.models.rules.events import CLOCK, clock_limit, ending, with_conditions, without_value
from jaxrare.models.rules.exploration import Successors
from jaxrare.models.rules.recurrence import Exits, Recurrent
from jaxrare.models.rules.rules import Rules
from jaxrare.models.rules.transitions import describe_state, exit_rate
from jaxrare.models.status import HIT, MISS
from jaxrare.models.totals import Total, event_of, reduce_total, reward_expression
from jaxrare.models.undefined import NO_VALUE
from jaxrare.proposals.importance import likeliest_paths
from jaxrare.runtime.errors import InputError

# Distances are rounded to this many levels up to the start's, and as many beyond.
LEVELS = 128
_MOST_ALTERNATIVES = 32
# Beyond this, going through an array column by column wastes the cache.
_MANY_COLUMNS = 12


class Moves(NamedTuple):
    """For each transition: the position of its source, and what a path gains by it and whether it goes on.

    `rates` has the exit rate of each source, under a time bound. Under a schedule, its `readings` say what is gained.
    """

    source: np.ndarray
    after: np.ndarray
    probability: np.ndarray
    gain: np.ndarray
    goes_on: np.ndarray
    rates: np.ndarray | None
    readings: Readings | None = None


class Space(ABC):
    """States are the rows of an integer array, whose first `variables` columns are the model's.

    A path that outlasts the `horizon` gains 1 if the question is `weak`. `operations` is the work of one state.
    A `schedule` takes the place of the gains, and only then does it matter whether time `is_discrete`.
    """

    start: np.ndarray
    variables: int
    horizon: float | None
    weak: bool
    is_probability: bool
    operations: int
    schedule: Schedule | None = None
    is_discrete = False
    # Paths are sorted by the time left into this many cells.
    time_cells = 8

    @abstractmethod
    def moves(self, states: np.ndarray) -> Moves: ...

    @abstractmethod
    def levels(self, states: np.ndarray) -> np.ndarray:
        """Whole numbers that say how far states are from the target: a row for each of its alternatives."""

    @abstractmethod
    def name(self, state: np.ndarray) -> str: ...

    def first_paths(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Their states and their weights."""
        return np.repeat(self.start, count, axis=0), np.full(count, 1 / count)

    def ways_of_changing(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """A row for each variable: whether it rose, stayed or fell. A last row has its new value, if it moved alone."""
        values = after[:, : self.variables].T.astype(np.int64, order="C")
        signs = np.sign(values - before[:, : self.variables].T)
        moved = np.abs(signs)
        return np.vstack([signs, (values * moved).sum(axis=0) * (moved.sum(axis=0) == 1)])


class Formulas:
    def __init__(self, *formulas: Expr) -> None:
        self._program, self._constants = compile_program(formulas)
        self.operations = self._program.operations

    def __call__(self, variables: dict[str, np.ndarray]) -> list[np.ndarray]:
        values = self._program.run(np, self._constants, variables)
        return [value if np.ndim(value) else np.full(len(variables[CLOCK]), value) for value in values]


class RuleSpace(Space):
    """A state's last column counts the steps. A sum is searched `toward` the states that earn it, if they are given."""

    def __init__(self, rules: Rules, question: Reach | Total, toward: Expr | None = None) -> None:
        reach = with_conditions(rules, event_of(question))
        self._reach = reach
        self._rules, self._successors, self._limit = rules, Successors(rules), clock_limit(reach)
        initial = self._successors.initial
        dtype = np.promote_types(initial.dtype, np.min_scalar_type(-self._limit - 2))
        self.start, self.variables = np.append(initial, [[0]], axis=1).astype(dtype), initial.shape[1]
        self.horizon, self.weak, self.is_probability = reach.time, reach.weak, isinstance(question, Reach)
        self._ending = Formulas(*ending(reach), without_value(reach))
        self._rate = None if reach.time is None else Formulas(exit_rate(rules))
        self._reward = Formulas(reward_expression(rules, question)) if isinstance(question, Total) else None
        self._earns_on_entry = isinstance(question, Total) and question.over == "states entered"
        toward = reach.target if toward is None and self.is_probability else toward
        ways = [constant(True)] if toward is None else alternatives_of(toward, _MOST_ALTERNATIVES)
        self._distance = Formulas(*(progress_distance(rules, way) for way in ways))
        first = np.array(self._distance(self._columns(self.start)), float)
        self._levels_per_unit = LEVELS / np.where((first > 0) & (first < np.inf), first, LEVELS)
        self.operations = self._successors.operations + self._ending.operations + self._distance.operations

    def time_inside(self, reward: Expr | None) -> "RuleSpace":
        """For a cycle's time in the target, or its `reward` there, where this is for its chance of entering it."""
        inside = CycleTotal(self._reach.target if reward is None else reward, until=self._reach.avoid, over="time")
        return RuleSpace(self._rules, inside, toward=self._reach.target)

    def _columns(self, states: np.ndarray) -> dict[str, np.ndarray]:
        if self.variables > _MANY_COLUMNS:
            blocks = (states[first : first + 4096].T for first in range(0, max(len(states), 1), 4096))
            states = np.concatenate([np.ascontiguousarray(block) for block in blocks], axis=1).T
        return self._successors.columns(states) | {CLOCK: states[:, -1]}

    def moves(self, states: np.ndarray) -> Moves:
        source, after, probability = self._successors(states)
        rates = None if self._rate is None else self._rate(self._columns(states))[0]
        if self._limit:
            after[:, -1] = np.minimum(after[:, -1] + 1, self._limit)
        hit, stop, settled, undefined = self._ending(self._columns(after))
        if undefined.any():
            raise InputError(f"In the state {self.name(after[np.argmax(undefined)])}, the question {NO_VALUE}.")
        goes_on = ~hit & ~stop
        if self._reward is not None:
            earning = after if self._earns_on_entry else states[source]
            return Moves(source, after, probability, self._reward(self._columns(earning))[0], goes_on, rates)

        stays = goes_on & equal_rows(after, states.take(source, axis=0), self.variables)
        if not stays.any():
            return Moves(source, after, probability, hit, goes_on, rates)
        leaving = np.bincount(source, probability * ~stays, len(states))
        stuck = stays & (leaving[source] == 0)
        hit, goes_on = hit | (stuck & settled), goes_on & ~stuck
        if self._limit:
            return Moves(source, after, probability, hit, goes_on, rates)
        # Where steps are not counted, a self-loop only slows a path down.
        leaving[leaving == 0] = 1
        probability = np.where(stays & ~stuck, 0.0, probability / leaving[source])
        return Moves(source, after, probability, hit, goes_on & ~stays, None if rates is None else rates * leaving)

    def levels(self, states: np.ndarray) -> np.ndarray:
        if self.weak and self._limit:
            return states[None, :, -1].astype(np.int64) * LEVELS // self._limit
        distances = np.array(self._distance(self._columns(states)), float)
        return np.ceil(np.fmin(distances * self._levels_per_unit, 2 * LEVELS)).astype(np.int64)

    def name(self, state: np.ndarray) -> str:
        return describe_state(self._rules, state.tolist())


class LeavingSpace(RuleSpace):
    """For the long-run share of a rare set, from the paths that leave a recurrent one."""

    def __init__(self, recurrent: Recurrent, reward: Expr | None = None) -> None:
        inside = CycleTotal(recurrent.rare if reward is None else reward, until=recurrent.home, over="time")
        super().__init__(recurrent.rules, inside, recurrent.rare)
        self._exits = Exits(recurrent)

    def first_paths(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        states, weights = self._exits.draw(self._exits.recurrent.states, count, random)
        return np.pad(states.T, [(0, 0), (0, 1)]).astype(self.start.dtype), weights / count


def equal_rows(one: np.ndarray, other: np.ndarray, columns: int) -> np.ndarray:
    if columns > _MANY_COLUMNS:
        return ~np.any(one[:, :columns] != other[:, :columns], axis=1)
    equal = one[:, 0] == other[:, 0]
    for column in range(1, columns):
        equal &= one[:, column] == other[:, column]
    return equal


class TableSpace(Space):
    """A state is the chain's number for it, and its row of the problem."""

    variables, operations = 1, 20

    def __init__(self, problem: Problem) -> None:
        self._problem, timing = problem, problem.timing
        self.start, self.is_probability = np.array([[problem.states[0], 0]]), problem.reward is None
        self.horizon, self.weak = (None, False) if timing is None else (timing.horizon, timing.weak)
        costs = np.nan_to_num(-likeliest_paths(problem), posinf=0)
        # A level is a factor of 2 or more in the probability of the likeliest path.
        self._levels = np.ceil(np.minimum(costs / max(costs[0] / LEVELS, np.log(2)), 2 * LEVELS)).astype(np.int64)

    def moves(self, states: np.ndarray) -> Moves:
        problem, rows = self._problem, states[:, 1]
        first, counts = problem.offsets[rows], problem.offsets[rows + 1] - problem.offsets[rows]
        source = np.repeat(np.arange(len(rows)), counts)
        entry = np.arange(len(source)) + (first - (np.cumsum(counts) - counts))[source]
        successor = problem.successor[entry]
        gain = successor == -HIT if problem.reward is None else problem.reward[entry] * (successor != -MISS)
        after = np.stack([problem.destination[entry], successor], axis=1)
        rates = None if problem.timing is None else problem.timing.rate[rows]
        return Moves(source, after, problem.probability[entry], gain, successor >= 0, rates)

    def levels(self, states: np.ndarray) -> np.ndarray:
        return self._levels[states[None, :, 1]]

    def ways_of_changing(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Where states are numbered by their variables' values, one command mostly moves the number equally far."""
        return (after[:, :1] - before[:, :1]).T.astype(np.int64, order="C")

    def name(self, state: np.ndarray) -> str:
        return "the start" if state[0] < 0 else state_name(self._problem.chain, int(state[0]))


def space_of(model: Chain | Rules, question: Reach | Total) -> Space:
    if isinstance(model, Rules):
        return RuleSpace(model, question)
    return TableSpace(reduce_total(model, question) if isinstance(question, Total) else reduce_chain(model, question))
