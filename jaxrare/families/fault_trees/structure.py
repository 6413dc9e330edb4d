"""A fault tree as the `Structure` of its rules: what the solver and the methods ask of it, and why it fails."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from jaxrare.families.fault_trees.questions import asked_of, check_can_be_sampled, mission_of
from jaxrare.families.fault_trees.solvers.causes import Causes, causes_of
from jaxrare.families.fault_trees.solvers.modular import TreeSolver
from jaxrare.families.fault_trees.translation import Translation
from jaxrare.families.markov.expressions.expression import Expr
from jaxrare.families.markov.models.origin import LowerBound, MarkovModel, structure_of
from jaxrare.families.markov.models.rules import Rules, actions_of
from jaxrare.families.markov.questions.measures import Query
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError
from jaxrare.runtime.progress import announce


@dataclass(frozen=True, eq=False)
class TreeStructure:
    translation: Translation

    @property
    def doubt(self) -> str | None:
        return self.translation.doubt

    @property
    def distances(self) -> Mapping[int, Expr]:
        return self.translation.distances

    def describes(self, model: Rules) -> bool:
        commands = (command for modules in actions_of(model).values() for each in modules.values() for command in each)
        return sum(len(command.branches) for command in commands) == len(self.translation.happenings)

    def is_failure(self, condition: object) -> bool:
        return self.translation.element_of(condition) is not None

    def can_solve(self, measure: object) -> bool:
        return asked_of(self.translation, measure) is not None

    def best_method(self, measure: object) -> str | None:
        return "sequences" if mission_of(self.translation, measure) else None

    def solve(self, measure: object, max_states: int, listing: Budget, solving: Budget, gap: float) -> LowerBound:
        solver, asked = TreeSolver(max_states, listing, solving, gap), asked_of(self.translation, measure)
        assert asked is not None
        log_value = solver.log_value(self.translation.tree, asked)
        return LowerBound(log_value, solver.cut_off, solver.states)

    def check_can_be_sampled(self, measure: object) -> None:
        check_can_be_sampled(self.translation, measure)


def translation_of(model: MarkovModel) -> Translation | None:
    """None unless the model is a tree's rules, with nothing added."""
    structure = structure_of(model)
    return structure.translation if isinstance(structure, TreeStructure) else None


# Adding to the answer about a fault tree why it fails. Finding that gives a second value, which checks a sample.

# In rough nanoseconds.
_WORK = 1.2e10


class Explanation(NamedTuple):
    causes: Causes | None = None
    warnings: tuple[str, ...] = ()


def explanation(model: MarkovModel, query: Query, max_states: int, budget: Budget) -> Explanation:
    translation = translation_of(model)
    asked = asked_of(translation, query.single) if translation else None
    if translation is None or asked is None or asked.is_mean_time or not max_states:
        return Explanation()
    if asked.time == math.inf and asked.first_failure:
        return Explanation()
    announce("finding the likeliest ways to fail")
    try:
        causes = causes_of(translation.tree, asked, max_states, Budget(min(budget.work, _WORK), budget.deadline))
    except LimitError as error:
        return Explanation(None, (f"The ways to fail and the importances were not found. {error}",))
    return Explanation(causes)
