"""A course through time as a weighted ensemble sees it."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxrare.learning.spaces import LEVELS, Formulas, Moves, RuleSpace, Space, equal_rows
from jaxrare.models.chains.chain import Chain, Reach, state_name
from jaxrare.models.expressions import constant
from jaxrare.models.questions.course import NO_READING, Course, Readings, are_valid, as_numbers, leaving_rates, read
from jaxrare.models.rules.rules import Rules
from jaxrare.models.rules.transitions import exit_rate
from jaxrare.runtime.errors import InputError

# Where paths must last until a window opens, their weight may fall steeply with time.
_CELLS_BEFORE_A_WINDOW = 48


def course_space(model: Chain | Rules, course: Course) -> Space:
    space = _RuleCourse(model, course) if isinstance(model, Rules) else _ChainCourse(model, course)
    space.schedule, space.is_discrete = course.schedule, model.type == "dtmc"
    space.horizon, space.is_probability = float(course.schedule.horizon) or None, course.is_probability
    space.weak = bool(course.schedule.closing)
    if course.schedule.window < course.schedule.horizon:
        space.time_cells = _CELLS_BEFORE_A_WINDOW
    return space


def _going_on(
    source: np.ndarray, after: np.ndarray, chance: np.ndarray, rates: np.ndarray, readings: Readings
) -> Moves:
    return Moves(source, after, chance, np.zeros(len(source)), chance > 0, rates, readings)


class _RuleCourse(RuleSpace):
    def __init__(self, rules: Rules, course: Course) -> None:
        toward = course.support | ~course.readings.hold if course.schedule.escaping else course.support
        super().__init__(rules, Reach(constant(False), constant(False)), toward)
        rate = exit_rate(rules) if rules.type == "ctmc" else constant(1.0)
        self._readings = Formulas(rate, *as_numbers(course.readings))
        self.operations += self._readings.operations

    def moves(self, states: np.ndarray) -> Moves:
        source, after, chance = self._successors(states)
        rates, *numbers = self._readings(self._columns(states))
        for state in states[~are_valid(read(numbers))][:1]:
            raise InputError(f"In the state {self.name(state)}, {NO_READING}.")
        stays = equal_rows(after, states.take(source, axis=0), self.variables)
        leaving = np.bincount(source, chance * ~stays, len(states))
        if self.is_discrete:
            return _going_on(source, after, chance, np.sign(leaving), read(numbers))
        # A self-loop only slows a path down.
        chance = np.where(stays, 0.0, chance / np.maximum(leaving, 1e-308)[source])
        return _going_on(source, after, chance, rates * leaving, read(numbers))


class _ChainCourse(Space):
    """A state is the chain's number for it."""

    variables, operations = 1, 20

    def __init__(self, chain: Chain, course: Course) -> None:
        self._chain, self._readings, self._rates = chain, course.readings, leaving_rates(chain)
        self.start = np.array([[np.argmax(chain.start)]])
        costs = sparse.csr_array(chain.matrix.T)
        costs.data = 1e-9 - np.log(costs.data)
        paying = np.flatnonzero(course.support)
        cost = dijkstra(costs, indices=paying, min_only=True) if len(paying) else np.zeros(chain.states)
        # A level is a factor of 2 or more in the probability of the likeliest path.
        unit = max(np.nan_to_num(cost[self.start[0, 0]], posinf=0) / LEVELS, np.log(2))
        self._levels = np.ceil(np.minimum(cost / unit, 2 * LEVELS)).astype(np.int64)

    def first_paths(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        states = np.flatnonzero(self._chain.start)
        copies = -(-count // len(states))
        return np.repeat(states, copies)[:, None], np.repeat(self._chain.start[states] / copies, copies)

    def moves(self, states: np.ndarray) -> Moves:
        here, rows = states[:, 0], self._chain.matrix[states[:, 0]].tocoo()
        readings = Readings(*(each[here] for each in self._readings))
        return _going_on(rows.row, rows.col[:, None].astype(np.int64), rows.data, self._rates[here], readings)

    def levels(self, states: np.ndarray) -> np.ndarray:
        return self._levels[states[None, :, 0]]

    def ways_of_changing(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return (after - before).T.astype(np.int64, order="C")

    def name(self, state: np.ndarray) -> str:
        return state_name(self._chain, int(state[0]))
