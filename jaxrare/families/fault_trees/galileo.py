"""From a Galileo file to a fault tree, and so to rules, or to components that age."""

from dataclasses import replace
from pathlib import Path

from jaxrare.families.family import Model
from jaxrare.families.fault_trees.galileo_syntax import GATE_WORDS, Declaration, Declarations, Word
from jaxrare.families.fault_trees.graphs import groups_of, reached, strong_components
from jaxrare.families.fault_trees.structure import TreeStructure
from jaxrare.families.fault_trees.translation import translated
from jaxrare.families.fault_trees.tree import (
    COIN,
    DEPENDENCY,
    PAND,
    PART,
    POR,
    RESTRICTIONS,
    SPARE,
    VOTE,
    Element,
    Event,
    Gate,
    Tree,
    can_fail,
)
from jaxrare.families.markov.expressions.scope import Scope, error_at
from jaxrare.families.markov.models.origin import origin_of, set_origin
from jaxrare.formats.text import at_line
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import shown, unknown
from jaxrare.runtime.startup import prepare_jax


def read_galileo(path: Path, scope: Scope) -> Model:
    """Properties can ask about any element, by the label "NAME_failed"."""
    declared = Declarations(path, scope)
    tree = _Builder(declared).tree()
    _check_acyclic(tree)
    declarations, warnings = list(declared.by_name.values()), list[str]()
    if any(each.law for each in declarations):
        prepare_jax()
        from jaxrare.families.fault_trees.ageing import ageing_tree

        return ageing_tree(tree, declarations)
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


# How cold each spare is, and which spare each element of a tree is dormant with.

_IMPLIED = {"csp": 0.0, "hsp": 1.0}


def with_dormancies(tree: Tree, declarations: list[Declaration], warnings: list[str]) -> Tree:
    """An event without dorm= is cold in a spare of a `csp` gate, and else hot. One with it keeps it, as in Storm."""
    spares: dict[str, set[int]] = {word: set() for word in ("csp", "wsp", "hsp", "spare")}
    for gate in tree.of_kind(SPARE):
        spares[declarations[gate].word].update(tree.inputs(gate)[1:])
    within = {word: tree.below(each) for word, each in spares.items()}
    elements, notes = list(tree.elements), list[str]()
    for index, event in ((index, event) for index, event in tree.events.items() if event.rate):
        place, name = tree.places[index], shown(tree.names[index])
        words = [word for word, members in within.items() if index in members]
        if declarations[index].has_dormancy:
            for word in (
                word for word, implied in _IMPLIED.items() if index in spares[word] and implied != event.dormancy
            ):
                notes.append(
                    f"{place}: {name} is a spare of a {word} gate, and ages by its own dorm={event.dormancy:g}."
                )
        elif words == ["csp"]:
            elements[index] = event._replace(dormancy=0.0)
        elif "csp" in words:
            raise error_at(place, f"{name} waits under a csp gate and a {words[1]} gate. Give its dorm=.")
        elif "wsp" in words:
            notes.append(f"{place}: {name} is a spare of a wsp gate, and has the format's default, dorm=1.")
    warnings += notes[:1]
    return replace(tree, elements=tuple(elements))


def with_modules(tree: Tree, warnings: list[str]) -> Tree:
    """A spare's module is all that gates other than spare gates join it to. One that joins the top is never dormant."""
    _check_inputs(tree)
    group = groups_of(((gate, *tree.inputs(gate)) for gate in tree.of_kind(VOTE, PAND, POR)), len(tree))
    unit_of: dict[int, int] = {}
    joined: list[int] = []
    for unit in (index for index, gates in enumerate(tree.claimers) if gates):
        if group[unit] == group[tree.top]:
            joined.append(unit)
        elif (other := unit_of.setdefault(group[unit], unit)) != unit:
            names = f"{shown(tree.names[other])} and {shown(tree.names[unit])}"
            raise error_at(tree.places[unit], f"the spare modules {names} overlap, so their dormancy has no meaning.")
    gates_in: dict[int | None, list[int]] = {}
    for gate in tree.of_kind(SPARE):
        gates_in.setdefault(unit_of.get(group[gate]), []).append(gate)

    def units_in(unit: int) -> list[int]:
        return [each for gate in gates_in.get(unit, ()) for each in tree.inputs(gate)]

    for unit, *others in strong_components(unit_of.values(), units_in):
        if others or unit in units_in(unit):
            problem = f"the spare module {shown(tree.names[unit])} overlaps one that it is a spare of."
            raise error_at(tree.places[unit], problem)

    def primaries(unit: int | None) -> list[int]:
        return [tree.inputs(gate)[0] for gate in gates_in.get(unit, ())]

    active = reached(primaries(None), primaries)

    def placed(index: int, element: Element) -> Element:
        unit = unit_of.get(group[index])
        matters = element.dormancy < 1 and element.rate > 0 if isinstance(element, Event) else element.kind == SPARE
        return element._replace(module=unit) if matters and unit not in active else element

    for unit in [unit for unit in joined if unit not in active and _may_be_dormant(tree, unit)][:1]:
        warnings.append(
            f"{tree.places[unit]}: the spare {shown(tree.names[unit])} is joined to the top event by other gates too, "
            "so it is active from the start, as in Storm."
        )
    return replace(tree, elements=tuple(placed(index, element) for index, element in enumerate(tree.elements)))


def _may_be_dormant(tree: Tree, unit: int) -> bool:
    return any(tree.events[index].dormancy < 1 for index in tree.below([unit]) & tree.events.keys())


def _check_inputs(tree: Tree) -> None:
    for gate in tree.of_kind(SPARE):
        inputs, name = tree.inputs(gate), shown(tree.names[gate])
        if len(set(inputs)) < len(inputs):
            raise error_at(tree.places[gate], f"the spare gate {name} lists an input twice.")
        for other in (other for other in tree.claimers[inputs[0]] if other < gate):
            if tree.inputs(other)[0] == inputs[0]:
                primary = shown(tree.names[inputs[0]])
                raise error_at(tree.places[gate], f"{primary} is the primary of {shown(tree.names[other])} and {name}.")
