"""From a Galileo file to a fault tree, and so to rules."""

from dataclasses import replace
from pathlib import Path

from jaxrare.families.fault_trees.galileo.declarations import GATE_WORDS, Declaration, Declarations, Word
from jaxrare.families.fault_trees.galileo.spares import with_dormancies, with_modules
from jaxrare.families.fault_trees.graphs import strong_components
from jaxrare.families.fault_trees.structure import TreeStructure
from jaxrare.families.fault_trees.translation import translated
from jaxrare.families.fault_trees.tree import (
    COIN,
    DEPENDENCY,
    PART,
    RESTRICTIONS,
    VOTE,
    Element,
    Event,
    Gate,
    Tree,
    can_fail,
)
from jaxrare.families.markov.expressions.scope import Scope, error_at
from jaxrare.families.markov.models.origin import origin_of, set_origin
from jaxrare.families.markov.models.rules import Rules
from jaxrare.formats.text import at_line
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import shown, unknown


def read_galileo(path: Path, scope: Scope) -> Rules:
    """Properties can ask about any element, by the label "NAME_failed"."""
    declared = Declarations(path, scope)
    tree = _Builder(declared).tree()
    _check_acyclic(tree)
    declarations, warnings = list(declared.by_name.values()), list[str]()
    tree = with_dormancies(tree, declarations, warnings)
    tree = _with_restricted_chances(with_modules(tree, warnings))
    _check_repairs(tree)
    whole = _with_uncovered_failures(tree, declarations)
    translation = translated(whole, Budget())
    for index, name in enumerate(tree.names[: len(declarations)]):
        if can_fail(tree.elements[index]) and f'"{name}_failed"' not in scope.definitions:
            scope.values[f'"{name}_failed"'] = translation.state.failed[whole.top if index == tree.top else index]
    rules = translation.rules
    set_origin(rules, replace(origin_of(rules), structure=TreeStructure(translation), warnings=tuple(warnings)))
    return rules


class _Builder:
    """The declared elements keep their order. Those that stand in for a part of one follow them."""

    def __init__(self, declared: Declarations) -> None:
        self._declared = declared
        self._index = {name: index for index, name in enumerate(declared.by_name)}
        self._elements = [each.element for each in declared.by_name.values()]
        self._names = list(declared.by_name)
        self._places = [declared.where(each.name) for each in declared.by_name.values()]

    def tree(self) -> Tree:
        declared = self._declared
        if declared.top is None:
            raise at_line(declared.path, 1, 'there is no top event. Name one, as in: toplevel "System";')
        top = self._failing(declared.top, "the top event")
        for index, each in enumerate(declared.by_name.values()):
            if isinstance(gate := each.element, Gate):
                inputs = self._dependency(index, each) if gate.kind == DEPENDENCY else self._inputs(each, gate)
                self._elements[index] = gate._replace(inputs=inputs, threshold=min(gate.threshold, len(inputs)))
        return Tree(tuple(self._elements), tuple(self._names), tuple(self._places), top)

    def _found(self, word: Word) -> int:
        if word.text not in self._index:
            hint = " Is a semicolon missing?" * (not word.is_quoted and word.text.lower() in GATE_WORDS)
            raise error_at(self._declared.where(word), f"{unknown('element', word.text, self._index)}{hint}")
        return self._index[word.text]

    def _failing(self, word: Word, role: str) -> int:
        if not can_fail(self._elements[index := self._found(word)]):
            problem = f"{shown(word.text)} is a dependency or a restriction, so it cannot be {role}."
            raise error_at(self._declared.where(word), problem)
        return index

    def _inputs(self, declaration: Declaration, gate: Gate) -> tuple[int, ...]:
        """A dependency or a restriction that hangs under a gate is no input of it."""
        if gate.kind in RESTRICTIONS:
            return tuple(self._failing(word, "restricted") for word in declaration.inputs)
        inputs = tuple(index for index in map(self._found, declaration.inputs) if can_fail(self._elements[index]))
        if len(inputs) < (1 if declaration.word == "and" else max(gate.threshold, 1)):
            problem = f"{shown(declaration.name.text)} has too few inputs that can fail."
            raise error_at(self._declared.where(declaration.name), problem)
        return inputs

    def _dependency(self, index: int, declaration: Declaration) -> tuple[int, int]:
        """That on its first event. Each other event gets one of its own, and a `pdep` tosses one coin for them all."""
        trigger, events = self._failing(declaration.inputs[0], "a trigger"), list[int]()
        for word in declaration.inputs[1:]:
            events.append(self._found(word))
            if not isinstance(self._elements[events[-1]], Event):
                problem = f"{shown(word.text)} is a gate, and only a basic event can depend on a trigger."
                raise error_at(self._declared.where(word), problem)
        if declaration.chance < 1:
            coin = self._added(index, COIN, Event(chance=declaration.chance))
            trigger = self._added(index, "#trigger of ", Gate(VOTE, (trigger, coin), 2))
        for event in events[1:]:
            self._added(index, PART, Gate(DEPENDENCY, (trigger, event)))
        return trigger, events[0]

    def _added(self, source: int, prefix: str, element: Element) -> int:
        self._elements.append(element)
        self._names.append(prefix + self._names[source])
        self._places.append(self._places[source])
        return len(self._elements) - 1


def _check_acyclic(tree: Tree) -> None:
    for members in strong_components(range(len(tree)), tree.inputs):
        if len(members) > 1 or members[0] in tree.inputs(members[0]):
            inside, path = set(members), {min(members): 0}
            index = min(members)
            while (index := next(each for each in tree.inputs(index) if each in inside)) not in path:
                path[index] = len(path)
            cycle = " -> ".join(shown(tree.names[each]) for each in [*list(path)[path[index] :][:20], index])
            raise error_at(tree.places[index], f"the gates form a cycle: {cycle}.")


def _with_restricted_chances(tree: Tree) -> Tree:
    """Such an event waits for its turn, so it becomes one that depends on its own coin."""
    elements, names, places = list(tree.elements), list(tree.names), list(tree.places)
    for index, event in tree.events.items():
        if event.chance and tree.restrictions[index]:
            elements[index] = Event()
            elements += [event, Gate(DEPENDENCY, (len(elements), index))]
            names += [f"#{names[index]}", PART + names[index]]
            places += [places[index]] * 2
    return Tree(tuple(elements), tuple(names), tuple(places), tree.top)


def _check_repairs(tree: Tree) -> None:
    for index, gate in tree.gates.items():
        if gate.kind != VOTE and not tree.recovering.isdisjoint(gate.inputs):
            repaired = min(tree.below(gate.inputs) & tree.events.keys() & tree.recovering)
            raise error_at(
                tree.places[index],
                f"{shown(tree.names[repaired])} has repair= and lies under this {gate.kind} gate. Repair is supported "
                "only under and, or and voting gates.",
            )


def _with_uncovered_failures(tree: Tree, declarations: list[Declaration]) -> Tree:
    """Each event with cov= gets a coin. A new top fails with the old one, and with any event whose coin came up."""
    elements, names, places, ways = list(tree.elements), list(tree.names), list(tree.places), [tree.top]
    for index in (index for index, each in enumerate(declarations) if each.uncovered):
        if index in tree.recovering or tree.dependencies[index] or tree.top in tree.recovering:
            problem = "cov= is supported only in a tree without repair, for an event that no trigger can fail."
            raise error_at(tree.places[index], problem)
        elements += [Event(chance=declarations[index].uncovered), Gate(VOTE, (index, len(elements)), 2)]
        names += [f"{COIN}{names[index]} uncovered", f"#uncovered failure of {names[index]}"]
        places += [places[index]] * 2
        ways.append(len(elements) - 1)
    if len(ways) == 1:
        return tree
    elements.append(Gate(VOTE, tuple(ways), 1))
    return Tree(tuple(elements), (*names, f"#{names[tree.top]}"), (*places, places[tree.top]), len(elements) - 1)
