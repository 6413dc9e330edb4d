"""A fault tree as rules: a command for each thing that can happen to a basic event."""

import operator
import statistics
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

from jaxrare.families.fault_trees.failing import Cascades, Failing, order_doubt
from jaxrare.families.fault_trees.state import State
from jaxrare.families.fault_trees.tree import COIN, GATES, POR, VOTE, Tree
from jaxrare.families.markov.expressions.expression import Expr, apply, constant
from jaxrare.families.markov.models.origin import origin_of, set_origin
from jaxrare.families.markov.models.rules import Rules, add_command
from jaxrare.families.markov.models.transitions import check_size
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import shown

FAILED = "failed"
# Rules have one initial state, so events with a chance are drawn in first steps of this rate. Listing takes those steps
# out. In a sample, the time that they take is far below the rounding of any time bound.
INSTANT = 1e24


class Happening(NamedTuple):
    """What one transition is. Unless it `advances` the event, it is a repair or a chance that did not come up."""

    event: int
    advances: bool


@dataclass(frozen=True, eq=False)
class Translation:
    """`happenings` are in the order of the rules' transitions. `undrawn` is for the events with a chance."""

    tree: Tree
    rules: Rules
    state: State
    cascades: Cascades
    happenings: list[Happening]
    undrawn: dict[int, Expr]

    @cached_property
    def doubt(self) -> str | None:
        return order_doubt(self.cascades)

    @cached_property
    def distances(self) -> dict[int, Expr]:
        """By the id of an element's failure."""
        return {id(self.state.failed[index]): each for index, each in distances_of(self.state).items()}

    @cached_property
    def _elements(self) -> dict[int, int]:
        return {id(failed): index for index, failed in enumerate(self.state.failed)}

    def element_of(self, condition: object) -> int | None:
        """The one whose failure this is."""
        while isinstance(condition, Expr) and condition.op == "!" and condition.args[0].op == "!":
            condition = condition.args[0].args[0]
        return self._elements.get(id(condition))


def translated(tree: Tree, budget: Budget) -> Translation:
    rules = Rules("ctmc")
    translation = Translation(tree, rules, State(tree, rules, budget), Cascades(tree), [], {})
    chances = [index for index, event in tree.events.items() if event.chance]
    # The coin of a `pdep` comes first, so that it is there when a chance triggers it.
    chances.sort(key=lambda index: not tree.names[index].startswith(COIN))
    drawn = rules.variable("#drawn", 0, len(chances)) if chances else constant(0)
    for number, index in enumerate(chances):
        _add_chance(translation, index, drawn, number)
    has_begun = drawn >= len(chances)
    for index, event in tree.events.items():
        if event.rate:
            _add_lifetime(translation, index, has_begun)
    check_size(rules)
    rules.label(FAILED, translation.state.failed[tree.top])
    set_origin(rules, replace(origin_of(rules), passing=~has_begun if chances else None))
    return translation


def _add(translation: Translation, index: int, guard: Expr, *branches: tuple[object, dict, bool]) -> None:
    where = f"{translation.tree.places[index]}, the event {shown(translation.tree.names[index])}"
    add_command(translation.rules, guard, [branch[:2] for branch in branches], where, None, None)
    translation.happenings.extend(Happening(index, advances) for _, _, advances in branches)


def _add_chance(translation: Translation, index: int, drawn: Expr, number: int) -> None:
    chance, onward = translation.tree.events[index].chance or 0.0, {drawn: drawn + 1}
    translation.undrawn[index] = drawn <= number
    failure = Failing(translation.state, translation.cascades).updates(index)
    branches = (INSTANT * chance, failure | onward, True), (INSTANT * (1 - chance), onward, False)
    _add(translation, index, drawn == number, *branches)


def _add_lifetime(translation: Translation, index: int, has_begun: Expr) -> None:
    state, event = translation.state, translation.tree.events[index]
    phase, failing = state.variables[index], Failing(state, translation.cascades)
    ages = has_begun & ~state.failed[index] & failing.is_allowed(index)
    rate = state.is_active(index).where(event.rate, event.rate * event.dormancy)
    if event.phases > 1:
        _add(translation, index, ages & (phase < event.phases - 1), (rate, {phase: phase + 1}, True))
        ages &= phase == event.phases - 1
    _add(translation, index, ages, (rate, failing.updates(index) | {phase: phase + 1}, True))
    if event.repair:
        _add(translation, index, state.failed[index], (event.repair, {phase: phase - event.phases}, False))


# How far each element of a fault tree with repair is from failing, for the methods that steer by a distance.
#
# The target's formula alone would count every failure as one step, and see progress only toward the nearest cut set.
# This is the log of the chance that the working events are down too, as if the inputs of each gate were independent.

# A vote whose inputs times its threshold are more than this is left to its formula, and so is all above it.
_LARGEST_VOTE = 100
_LEAST_CHANCE, _MOST_CHANCE = 1e-300, 0.5


def distances_of(state: State) -> dict[int, Expr]:
    """For some of the elements. Each is a whole number, and 0 just where the element has failed."""
    tree, chances = state.tree, dict[int, Expr]()
    if not (repairs := [event.repair for event in tree.events.values() if event.repair]):
        return {}
    usual_repair = statistics.median(repairs)
    for index, event in tree.events.items():
        down = min(event.rate / (event.rate + (event.repair or usual_repair)), _MOST_CHANCE)
        working = down if event.phases == 1 else down ** (event.phases - state.variables[index])
        chances[index] = state.failed[index].where(1.0, working)
    for index in tree.rank:
        if (gate := tree.gates.get(index)) is None or gate.kind not in GATES:
            continue
        inputs = gate.inputs[:1] if gate.kind == POR else gate.inputs
        needed = gate.threshold if gate.kind == VOTE else len(inputs)
        is_small = needed in (1, len(inputs)) or needed * len(inputs) <= _LARGEST_VOTE
        if is_small and all(each in chances for each in inputs):
            chance = _sum_of_products(needed, [chances[each] for each in inputs])
            chances[index] = state.failed[index].where(1.0, apply("min", chance, _MOST_CHANCE))
    return {index: apply("ceil", -apply("log", apply("max", x, _LEAST_CHANCE))) for index, x in chances.items()}


def _sum_of_products(size: int, terms: list[Expr]) -> Expr:
    """Over all the sets of this size."""
    if size == len(terms):
        return reduce(operator.mul, terms)
    # Those of the terms so far, for the sizes 1, 2, ...
    sums = terms[:1]
    for term in terms[1:]:
        with_it = [term, *(each * term for each in sums[: size - 1])]
        sums = [a + b for a, b in zip(sums, with_it, strict=False)] + with_it[len(sums) :]
    return sums[size - 1]
