"""The numbers of a chain and its question, and their slopes in the constants that they were made from."""

import itertools
from functools import cached_property
from types import ModuleType
from typing import Any, cast

import numpy as np

from jaxrare.families.markov.analysis.arrays import transition_count
from jaxrare.families.markov.expressions.expression import Expr, nodes_of
from jaxrare.families.markov.expressions.program import compile_program
from jaxrare.families.markov.expressions.scope import Tracked
from jaxrare.families.markov.models.chain import Chain, Reach, exit_rates, window_of
from jaxrare.families.markov.models.origin import listing_of
from jaxrare.families.markov.models.rules import Rules, actions_of, variables_of, with_actions
from jaxrare.families.markov.models.transitions import Branch, multiplied_out
from jaxrare.families.markov.questions.totals import LongRun, Total, as_reward, event_of
from jaxrare.families.markov.readers.questions import any_question
from jaxrare.methods.gradients import Parametric, central_difference, scales_of
from jaxrare.runtime.errors import InputError

# A number is differenced over this share of itself.
SHIFT = 1e-5


class Numbers:
    """The `values` of a matrix are its weights and then its start; those of rules are their constant `nodes`. The last
    is the time bound, or 1. A guard, an update, a set or a reward reads those that `decide`. Models of one
    `structure` differ only in their values.
    """

    def __init__(self, model: Chain | Rules, question: object) -> None:
        self.model: Any = model
        self.asked = cast(Any, any_question(model, question))
        # What a path looks out for.
        self.reach = Reach(self.asked.states) if isinstance(self.asked, LongRun) else event_of(self.asked)
        sets = [self.reach.target] if isinstance(self.asked, LongRun | Total) else [self.asked.target, self.asked.avoid]
        if isinstance(self.asked, Total):
            sets.append(as_reward(cast(Rules, model), self.asked.reward))
        self.nodes, self.transitions = list[Expr](), list[Branch]()
        structure, values, decide = self._of_matrix(sets) if listing_of(model) else self._of_rules(sets)
        self.structure = structure, window_of(self.reach), self.reach.time is None
        self.values, self.decide = np.append(values, self.reach.time or 1.0), np.append(decide, False)

    def _of_matrix(self, sets: list[Any]) -> tuple[object, np.ndarray, np.ndarray]:
        chain = self.model
        pattern = chain.matrix.indices, chain.matrix.indptr, chain.start > 0, *map(chain.mask, sets)
        values = np.append(weights_of(chain), chain.start)
        return [each.tobytes() for each in pattern], values, np.zeros(len(values), bool)

    def _of_rules(self, sets: list[Expr]) -> tuple[object, np.ndarray, np.ndarray]:
        self.transitions = multiplied_out(self.model)
        guards = [each.guard for parts in actions_of(self.model).values() for part in parts.values() for each in part]
        deciding = [*sets, *guards, *(new for each in self.transitions for new in each.updates.values())]
        outputs = [*deciding, *(each.weight for each in self.transitions)]
        self.nodes, read = _constants_in(outputs), set(_constants_in(deciding))
        ranges = [(each.low, each.high, each.initial) for each in variables_of(self.model).values()]
        values = np.array([node.value for node in self.nodes], float)
        # How exactly an operation is computed depends on the values, so that is no part of the structure.
        program = compile_program(outputs)[0]
        code = [(op.split()[-1], operands, dtype) for op, operands, dtype in program.code]
        return (code, program.outputs, ranges), values, np.array([node in read for node in self.nodes], bool)

    def transitions_of(self, fewer: Rules) -> list[Branch]:
        """Those of the model's transitions that are left in a copy with `fewer` actions."""
        kept, transitions = list[Branch](), iter(self.transitions)
        for action in actions_of(self.model):
            own = list(itertools.islice(transitions, transition_count(with_actions(self.model, {action}))))
            kept += own if action in actions_of(fewer) else []
        return kept

    def places_read_by(self, outputs: list[Expr]) -> list[int]:
        """In the order that their program has them."""
        return [self._place_of[node] for node in _constants_in(outputs)]

    @cached_property
    def _place_of(self) -> dict[Expr, int]:
        return {node: place for place, node in enumerate(self.nodes)}

    def moved(self, ways: int) -> np.ndarray:
        """A row of values for each way in which `Tracked` constants were moved."""
        rows = np.tile(self.values, (ways, 1))
        for place, node in enumerate(self.nodes):
            if node.moved is not None:
                rows[:, place] = node.moved
        return rows


def _constants_in(outputs: list[Expr]) -> list[Expr]:
    """In the order that their program has them."""
    return [node for node in nodes_of(outputs) if node.traced]


def weights_of(chain: Chain) -> np.ndarray:
    """The rate or the probability of each entry of its matrix."""
    rates = exit_rates(chain)
    return chain.matrix.data * (1 if rates is None else np.repeat(rates, np.diff(chain.matrix.indptr)))


def with_slopes(parametric: Parametric, values: np.ndarray) -> tuple[Numbers, np.ndarray]:
    """The numbers, and a row of slopes for each. A constant's column is NaN if it changes more than smooth weights.

    Constants that track their own arithmetic give all slopes in one reading of the model. NumPy, `math` and some
    readers lose the track. A second reading shows that, and then the model is read again for each constant.
    """
    count, shifts = len(values), SHIFT * scales_of(values)
    mixed = shifts * np.random.default_rng(0).uniform(0.5, 1, count) / count
    points = values + np.vstack([np.diag(shifts), -np.diag(shifts), mixed])
    numbers = Numbers(*parametric([Tracked(value, moved) for value, moved in zip(values, points.T, strict=True)]))

    def read_at(point: np.ndarray) -> np.ndarray:
        try:
            other = Numbers(*parametric(point))
        except InputError:
            return np.full(len(numbers.values), np.nan)
        return other.values if other.structure == numbers.structure else np.full(len(numbers.values), np.nan)

    moved = numbers.moved(len(points))
    if not numbers.nodes or not np.allclose(moved[-1], read_at(points[-1]), rtol=1e-13, atol=0):
        moved = np.array([read_at(point) for point in points[:-1]])
    rounding = 1e-8 * np.abs(numbers.values)
    slopes = central_difference(moved[:count], numbers.values, moved[count : 2 * count], shifts[:, None], rounding).T
    # A number may be infinite.
    slopes[np.all(moved == numbers.values, axis=0)] = 0
    is_rough = np.isnan(slopes).any(axis=0) | slopes[numbers.decide].any(axis=0)
    return numbers, np.where(is_rough, np.nan, slopes)


def weight_slope(xp: ModuleType, up: Any, down: Any, shift: Any) -> Any:
    """Of a transition's weight, in a number that was shifted both ways. It is NaN if that turns it on or off."""
    return xp.where((up > 0) == (down > 0), (up - down) / (2 * shift), np.nan)
