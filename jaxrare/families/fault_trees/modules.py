"""A fault tree as static gates over independent parts: basic events, and the modules that hold its dynamic gates."""

from typing import NamedTuple

from jaxrare.families.fault_trees.graphs import depth_first, groups_of, reached
from jaxrare.families.fault_trees.tree import DEPENDENCY, PART, VOTE, Event, Gate, Tree, can_fail

# Splitting a gate's inputs may reveal modules that can be split in turn. It is done at most this often.
_MOST_SPLITS = 20


class Split(NamedTuple):
    """Above its `dynamic` modules, each of which is a Markov chain of its own, the `tree` is static."""

    tree: Tree
    dynamic: set[int]


def split(tree: Tree, element: int, first_failure: bool) -> Split:
    """For whether the element has failed at a time; or, for its `first_failure`, whether it has ever failed by then."""
    tree = tree.part(element)
    for _ in range(_MOST_SPLITS):
        dynamic = _dynamic_modules(tree, first_failure)
        if (grouped := _with_inputs_grouped(tree, dynamic)) is None:
            return Split(tree, dynamic)
        tree = grouped
    return Split(tree, _dynamic_modules(tree, first_failure))


def _is_dynamic(tree: Tree, index: int, first_failure: bool) -> bool:
    element = tree.elements[index]
    if isinstance(element, Event):
        return element.module is not None or bool(element.repair and element.phases > 1 and not first_failure)
    if element.kind == VOTE:
        # Inputs that have each been down need not have been down together.
        return first_failure and element.threshold > 1 and index in tree.recovering
    return element.kind != DEPENDENCY or index in tree.ordered


def _dynamic_modules(tree: Tree, first_failure: bool) -> set[int]:
    """The least modules that hold all that is dynamic. A module is swayed, and sways, only through its own top.

    As Dutuit and Rauzy saw, that shows in the numbers of a depth-first walk.
    """
    walk = list(depth_first([tree.top], tree.swaying))
    number = {index: count for count, index in enumerate(index for index, entering in walk if entering)}
    swayed: dict[int, list[int]] = {index: [] for index in number}
    for index in number:
        for other in tree.swaying(index):
            swayed[other].append(number[index])
    found, path, entered = list[int](), list[_Visit](), 0
    for index, entering in walk:
        if entering:
            path.append(_Visit(number[index], _is_dynamic(tree, index, first_failure), len(found)))
            path[-1].touches([number[other] for other in tree.swaying(index)])
            entered += 1
            continue
        visit = path.pop()
        if visit.low >= number[index] and visit.high < entered and visit.is_dynamic and can_fail(tree.elements[index]):
            found[visit.found_before :], visit.is_dynamic = [index], False
        if path:
            path[-1].touches([visit.low, visit.high, *swayed[index]])
            path[-1].is_dynamic |= visit.is_dynamic
    return set(found)


class _Visit:
    """`low` and `high` span the numbers of all that the walk below an element is linked with."""

    def __init__(self, number: int, is_dynamic: bool, found_before: int) -> None:
        self.low = self.high = number
        self.is_dynamic, self.found_before = is_dynamic, found_before

    def touches(self, numbers: list[int]) -> None:
        self.low, self.high = min([self.low, *numbers]), max([self.high, *numbers])


def _with_inputs_grouped(tree: Tree, modules: set[int]) -> Tree | None:
    """Where a module's top is an `and` or an `or`, each group of inputs that is independent of the rest gets a gate.

    None if there is no such group.
    """
    elements, names, places = list(tree.elements), list(tree.names), list(tree.places)
    for index in sorted(modules):
        gate = tree.elements[index]
        if isinstance(gate, Event) or gate.kind != VOTE or 1 < gate.threshold < len(gate.inputs):
            continue
        groups = _independent_inputs(tree, index)
        if len(groups) == 1 or all(len(group) == 1 for group in groups):
            continue
        inputs = []
        for group in groups:
            inputs.append(group[0] if len(group) == 1 else len(elements))
            if len(group) > 1:
                elements.append(Gate(VOTE, tuple(group), 1 if gate.threshold == 1 else len(group)))
                names.append(PART + tree.names[index])
                places.append(tree.places[index])
        elements[index] = Gate(VOTE, tuple(inputs), 1 if gate.threshold == 1 else len(inputs))
    return None if len(elements) == len(tree) else Tree(tuple(elements), tuple(names), tuple(places), tree.top)


def _independent_inputs(tree: Tree, gate: int) -> list[list[int]]:
    inside = {index: place for place, index in enumerate(reached(tree.inputs(gate), tree.swaying))}
    links = ([place, *(inside[other] for other in tree.swaying(index))] for index, place in inside.items())
    leaders, found = groups_of(links, len(inside)), dict[int, list[int]]()
    for index in tree.inputs(gate):
        found.setdefault(leaders[inside[index]], []).append(index)
    return list(found.values())
