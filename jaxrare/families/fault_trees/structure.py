"""A fault tree as the `Structure` of its rules, for the Markov chains' solver and methods."""

from collections.abc import Mapping
from dataclasses import dataclass

from jaxrare.families.fault_trees.questions import asked_of, check_can_be_sampled, mission_of
from jaxrare.families.fault_trees.solvers.modular import TreeSolver
from jaxrare.families.fault_trees.translation import Translation
from jaxrare.families.markov.expressions.expression import Expr
from jaxrare.families.markov.models.origin import LowerBound, MarkovModel, structure_of
from jaxrare.families.markov.models.rules import Rules, actions_of
from jaxrare.runtime.budget import Budget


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
