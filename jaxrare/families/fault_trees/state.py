"""A fault tree's state as variables, and whether each element has failed as a formula in them.

An event counts its phases, a spare gate holds the position of the input that it uses, and a priority gate notes whether
its inputs came out of order. Static gates need no variable.
"""

import itertools
import operator
from collections.abc import Sequence
from functools import reduce

from jaxrare.families.fault_trees.graphs import settling_order, strong_components
from jaxrare.families.fault_trees.tree import GATES, PAND, POR, SPARE, VOTE, Event, Tree
from jaxrare.families.markov.expressions.expression import BOOL, Expr, all_of, any_of, constant
from jaxrare.families.markov.models.rules import Rules
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError

MAX_OPERATIONS = 500_000
# In rough nanoseconds: making an operation's formulas, and then their program.
_WORK_OF_AN_OPERATION = 8e4
_MOST_TERMS = 32


def count_of(conditions: Sequence[Expr]) -> Expr:
    return reduce(operator.add, (each.where(1, 0) for each in conditions))


def voted(threshold: int, inputs: Sequence[Expr]) -> Expr:
    if threshold == 1:
        return any_of(inputs)
    return all_of(inputs) if threshold == len(inputs) else count_of(inputs) >= threshold


class _SharedFormulas:
    """A cycle of dependencies is gone through several times. This keeps the formulas from growing with each."""

    def __init__(self) -> None:
        self._made: dict[tuple[int, object], Expr] = {}
        self._terms: dict[Expr, list[Expr]] = {}
        self._kept: list[Expr] = []

    def voted(self, threshold: int, inputs: Sequence[Expr]) -> Expr:
        # They are known by their ids, which must not be used again.
        self._kept += inputs
        if threshold > 1:
            return self._made.setdefault((threshold, tuple(map(id, inputs))), voted(threshold, inputs))
        terms = list(dict.fromkeys(term for each in inputs for term in self._terms.get(each, [each])))
        terms = list(inputs) if len(terms) > _MOST_TERMS else [term for term in terms if not term.is_constant]
        made = self._made.setdefault((1, frozenset(map(id, terms))), any_of(terms))
        self._terms[made] = terms
        return made


class State:
    """It adds the variables to `rules`. `activated` has those of the spares that are modules."""

    def __init__(self, tree: Tree, rules: Rules, budget: Budget) -> None:
        self.tree, self._operations, self._budget = tree, 0, budget
        self.variables: dict[int, Expr] = {}
        for index, element in enumerate(tree.elements):
            if isinstance(element, Event):
                self.variables[index] = rules.variable(tree.names[index], 0, element.phases)
            elif element.kind == SPARE:
                self.variables[index] = rules.variable(tree.names[index], 0, len(element.inputs))
            elif element.kind in (PAND, POR):
                self.variables[index] = rules.variable(tree.names[index], initial=False)
        self.activated = {
            spare: rules.variable(f"#{tree.names[spare]} active", initial=False)
            for spare in sorted(tree.dormant_modules)
        }
        self.failed = [constant(False)] * len(tree)
        cycles = (members for members in strong_components(range(len(tree)), self._reads) if len(members) > 1)
        self._in_a_cycle, self._shared = set(itertools.chain(*cycles)), _SharedFormulas()
        self._own = {index: self.variables[index] >= event.phases for index, event in tree.events.items()}
        for index in settling_order(range(len(tree)), self._reads):
            self.spend(index, 1 + len(tree.inputs(index)))
            self.failed[index] = self._failure(index)
        self._counts: dict[int, Expr] = {}
        self._in_use: dict[int, Expr] = {}
        self._positions: dict[int, dict[int, list[int]]] = {}

    def spend(self, index: int, operations: int) -> None:
        self._operations += operations
        self._budget.spend(_WORK_OF_AN_OPERATION * operations, "Making the rules of the tree's modules")
        if self._operations > MAX_OPERATIONS:
            raise LimitError(
                f"{self.tree.places[index]}: the tree's rules pass the limit of {MAX_OPERATIONS:,} operations. Its "
                "dynamic gates are too deep, or too many dependencies can set each other off."
            )

    def _reads(self, index: int) -> Sequence[int]:
        tree = self.tree
        if index in tree.events:
            return [tree.inputs(each)[0] for each in tree.dependencies[index] if each not in tree.ordered]
        return tree.inputs(index) if tree.gates[index].kind in GATES else ()

    def _failure(self, index: int) -> Expr:
        element, inputs = self.tree.elements[index], [self.failed[each] for each in self._reads(index)]
        vote = self._shared.voted if index in self._in_a_cycle else voted
        if isinstance(element, Event):
            can_fail = element.rate or element.chance or index in self.tree.ordered
            return vote(1, [self._own[index], *inputs] if can_fail else inputs)
        if element.kind == VOTE:
            return vote(element.threshold, inputs)
        if element.kind == SPARE:
            return self.variables[index] >= len(inputs)
        if element.kind in (PAND, POR):
            return all_of(inputs if element.kind == PAND else inputs[:1]) & ~self.variables[index]
        return constant(False)

    def count(self, gate: int) -> Expr:
        """Of its inputs that have failed."""
        if gate not in self._counts:
            self._counts[gate] = count_of([self.failed[each] for each in self.tree.inputs(gate)])
        return self._counts[gate]

    def positions(self, gate: int) -> dict[int, list[int]]:
        """Of each of its inputs, which may be listed more than once."""
        if gate not in self._positions:
            self._positions[gate] = {}
            for position, each in enumerate(self.tree.inputs(gate)):
                self._positions[gate].setdefault(each, []).append(position)
        return self._positions[gate]

    def uses(self, gate: int, spare: int) -> Expr:
        return self.variables[gate] == self.positions(gate)[spare][0]

    def in_use(self, spare: int) -> Expr:
        if spare not in self._in_use:
            self._in_use[spare] = any_of(self.uses(gate, spare) for gate in self.tree.claimers[spare])
        return self._in_use[spare]

    def is_active(self, index: int) -> Expr:
        """Of an event or a spare gate. A spare that is a single event is active while an active gate uses it."""
        if (spare := self.tree.elements[index].module) is None:
            return constant(True)
        if spare in self.activated:
            return self.activated[spare]
        return any_of(self.uses(gate, spare) & self.is_active(gate) for gate in self.tree.claimers[spare])


# Which elements of a tree can no longer sway its top. States that differ only in those are as one.


class Relevance:
    """An element is `watched` while one that it sways is `open`: watched, and neither failed for good nor fail-safe.

    Elements that sway each other are watched together. For a `first_failure`, the top fails for good.
    """

    def __init__(self, state: State, first_failure: bool) -> None:
        self._state, self._first_failure, tree = state, first_failure, state.tree
        self.watched: dict[int, Expr] = {}
        self.open: dict[int, Expr] = {}
        watchers: dict[int, list[Expr]] = {index: [] for index in range(len(tree))}
        watchers[tree.top].append(self._is_undecided(tree.top))
        for members in reversed(strong_components([tree.top], tree.swaying)):
            is_watched = any_of(each for index in members for each in watchers[index])
            for index in members:
                self.watched[index], self.open[index] = is_watched, is_watched & self._is_undecided(index)
                for other in tree.swaying(index):
                    watchers[other].append(self.open[index])

    def _is_undecided(self, index: int) -> Expr:
        state, tree = self._state, self._state.tree
        if index in tree.recovering and not (self._first_failure and index == tree.top):
            return constant(True)
        is_priority = index in tree.gates and tree.gates[index].kind in (PAND, POR)
        return ~state.failed[index] & ~state.variables[index] if is_priority else ~state.failed[index]

    def usual_values(self) -> dict[str, Expr]:
        """For the variables: their own values, or where they no longer matter, those of a failed element."""
        state, tree, found = self._state, self._state.tree, dict[str, Expr]()
        for index, variable in state.variables.items():
            if variable.type == BOOL:
                found[variable.value] = variable if index == tree.top else variable & self.watched[index]
            else:
                failed = tree.events[index].phases if index in tree.events else len(tree.inputs(index))
                found[variable.value] = self.open[index].where(variable, failed)
        return found | {each.value: each | ~self.watched[spare] for spare, each in state.activated.items()}
