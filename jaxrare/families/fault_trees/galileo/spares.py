"""How cold each spare is, and which spare each element of a tree is dormant with."""

from dataclasses import replace

from jaxrare.families.fault_trees.galileo.declarations import Declaration
from jaxrare.families.fault_trees.graphs import groups_of, reached, strong_components
from jaxrare.families.fault_trees.tree import PAND, POR, SPARE, VOTE, Element, Event, Tree
from jaxrare.families.markov.expressions.scope import error_at
from jaxrare.runtime.errors import shown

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
