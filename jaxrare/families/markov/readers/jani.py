"""JANI models of the types dtmc and ctmc."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from jaxrare.families.markov.expressions.arrays import Array, assigned, leaves
from jaxrare.families.markov.expressions.expression import BOOL, INT, REAL, Expr, all_of, any_of, constant, expression
from jaxrare.families.markov.expressions.scope import Definition, Node, Scope, at, error_at
from jaxrare.families.markov.models.rules import TYPES, Rules, add_command, variables_of
from jaxrare.families.markov.models.transitions import check_size
from jaxrare.families.markov.readers.initial_state import with_initial
from jaxrare.families.markov.readers.jani_syntax import Assigned, Entry, Properties, Transients, read_json
from jaxrare.runtime.errors import InputError, shown, unknown

_BASIC = {"bool": BOOL, "int": INT, "real": REAL}
_OTHER_TYPES = {"ma": "a Markov automaton", "mdp": "an MDP", "pta": "a probabilistic timed automaton"}


@dataclass
class _Automaton:
    """One element of the system. `renaming` takes its local names to the model's."""

    name: str
    entry: Entry
    input_enabled: list[str]
    renaming: dict[str, str] = field(default_factory=dict)
    locations: dict[str, int] = field(default_factory=dict)

    @property
    def location(self) -> str:
        return f"{self.name}.location"

    def number(self, name: object, where: str) -> int:
        if not isinstance(name, str) or name not in self.locations:
            raise error_at(where, unknown("location", str(name), self.locations))
        return self.locations[name]


def read_jani(path: Path, scope: Scope) -> Rules:
    model = read_json(path)
    kind = model.field("type", str)
    if kind not in TYPES:
        named = f" ({_OTHER_TYPES[kind]})" if kind in _OTHER_TYPES else ""
        raise error_at(
            model.place("type"), f"the model's type is {shown(kind)}{named}; only dtmc and ctmc are supported."
        )
    if model.field("jani-version") != 1:
        raise error_at(model.place("jani-version"), f"JANI version {shown(model['jani-version'])} is not supported.")
    for entry in model.entries("constants"):
        body = entry.node("value") if "value" in entry else None
        scope.define(entry.field("name", str), Definition(body, entry.where, _type(entry)), entry.where)
    scope.check_given()
    names, builder = set[str](), _Builder(scope, Rules(kind))
    properties = Properties(builder.transients, scope)
    for entry in model.entries("properties"):
        if (name := entry.field("name", str)) in names:
            raise error_at(entry.where, f"a second property is named {shown(name)}.")
        names.add(name)
        scope.properties.setdefault(name, partial(properties.syntax, entry))
    return builder.build(model)


def _base(entry: Entry) -> Any:
    """Its type, or that of its elements."""
    kind = entry.field("type")
    while isinstance(kind, Entry) and kind.get("kind") == "array":
        kind = kind.field("base")
    return kind


def _type(entry: Entry) -> str:
    kind = _base(entry)
    if isinstance(kind, Entry):
        kind = kind.field("base", str) if kind.get("kind") == "bounded" else kind.field("kind")
    if not isinstance(kind, str) or kind not in _BASIC:
        raise error_at(entry.where, f"the type {shown(kind)} is not supported.")
    return _BASIC[kind]


def _renamed(node: Node, renaming: dict[str, str]) -> Node:
    return Node("local", (node,), node.where, renaming) if renaming else node


class _Builder:
    def __init__(self, scope: Scope, rules: Rules) -> None:
        self.scope, self.rules = scope, rules
        self.transients = Transients()
        self.free: list[str] = []

    def build(self, model: Entry) -> Rules:
        system, scope = model.field("system", dict), self.scope
        automata = self._automata(model, system)
        owners = [(model, dict[str, str]()), *((automaton.entry, automaton.renaming) for automaton in automata)]
        for owner, renaming in owners:
            for entry in owner.entries("functions"):
                name = entry.field("name", str)
                parameters = tuple(p.field("name", str) for p in entry.entries("parameters"))
                definition = Definition(_renamed(entry.node("body"), renaming), entry.where, _type(entry), parameters)
                scope.define(renaming.get(name, name), definition, entry.where)
            for entry in owner.entries("variables"):
                self._variable(entry, renaming)
        starts = [self._locations(automaton) for automaton in automata]
        self._actions(system, automata)
        check_size(self.rules)
        for owner, renaming in owners:
            starts.append(
                scope.resolve(_renamed(owner.wrapped("restrict-initial", True), renaming), BOOL, "restrict-initial")
            )
        with at(model.wrapped("restrict-initial", True).where):
            self.rules = with_initial(self.rules, all_of(starts), self.free)
        for name in sorted(name for name in self.transients.initial if scope.definitions[name].type == BOOL):
            if isinstance(value := scope.resolve_any(Node("name", (), model.where, name)), Expr):
                self.rules.label(name, value)
        return self.rules

    def _automata(self, model: Entry, system: Entry) -> list[_Automaton]:
        declared = {entry.field("name", str): entry for entry in model.entries("automata")}
        automata, copies = [], Counter[str]()
        for element in system.entries("elements"):
            name = element.field("automaton", str)
            if name not in declared:
                raise error_at(element.where, unknown("automaton", name, declared))
            copies[name] += 1
            enabled = list(map(str, element.field("input-enable", list, [])))
            automata.append(
                _Automaton(name if copies[name] == 1 else f"{name}_{copies[name]}", declared[name], enabled)
            )

        def names(owner: Entry) -> list[str]:
            return [
                e.field("name", str) for kind in ("variables", "functions", "constants") for e in owner.entries(kind)
            ]

        uses = Counter(name for owner in (model, *(automaton.entry for automaton in automata)) for name in names(owner))
        for automaton in automata:
            automaton.renaming = {name: f"{automaton.name}_{name}" for name in names(automaton.entry) if uses[name] > 1}
        return automata

    def _variable(self, entry: Entry, renaming: dict[str, str]) -> None:
        name, kind, scope = renaming.get(entry.field("name", str), entry["name"]), _type(entry), self.scope
        if entry.field("transient", bool, False):
            self.transients.initial[name] = entry.node("initial-value")
            scope.define(name, Definition(entry.node("initial-value"), entry.where, kind, ()), entry.where)
            return
        with at(entry.where):
            if kind == REAL:
                raise InputError(f"the variable {shown(name)} is real; only bool and int variables are supported.")
            bounds = _base(entry) if isinstance(_base(entry), Entry) else Entry()
            low, high = (
                scope.fixed(bounds.node(end), INT, "a bound") if end in bounds else None
                for end in ("lower-bound", "upper-bound")
            )
            if _base(entry) is not entry["type"]:
                if not isinstance(values := scope.resolve_any(entry.node("initial-value")), Array):
                    raise InputError(f"the initial value of {shown(name)} must be an array, which fixes its length.")
                scope.define(name, self._elements(name, values, kind, low, high), entry.where)
                return
            if "initial-value" in entry:
                initial = scope.fixed(entry.node("initial-value"), kind, "an initial value")
            else:
                initial = False if kind == BOOL else high if low is None else low
                self.free.append(name)
            scope.define(name, self.rules.variable(name, low, high, initial=initial), entry.where)

    def _elements(self, name: str, initial: Any, kind: str, low: int | None, high: int | None) -> Any:
        if isinstance(initial, Array):
            return Array(self._elements(f"{name}[{index}]", x, kind, low, high) for index, x in enumerate(initial))
        if not expression(initial, kind, "an initial value").is_constant:
            raise InputError("an initial value must be constant.")
        return self.rules.variable(name, low, high, initial=initial.value)

    def _in(self, automaton: _Automaton, location: object, where: str) -> Expr:
        number = automaton.number(location, where)
        return self.scope.values[automaton.location] == number if len(automaton.locations) > 1 else constant(True)

    def _locations(self, automaton: _Automaton) -> Expr:
        """Declare them, and the transient values that they set. Return the condition on the first one."""
        entries, name, scope = automaton.entry.entries("locations"), automaton.location, self.scope
        automaton.locations = {entry.field("name", str): number for number, entry in enumerate(entries)}
        if len(automaton.locations) > 1:
            scope.define(name, self.rules.variable(name, 0, len(entries) - 1), automaton.entry.where)
            variables_of(self.rules)[name] = replace(variables_of(self.rules)[name], control=True)
            self.free.append(name)
        for location in entries:
            here = Node("value", (), location.where, self._in(automaton, location["name"], location.where))
            for entry in location.entries("transient-values"):
                target = automaton.renaming.get(entry.field("ref", str), entry["ref"])
                if target not in self.transients.initial:
                    raise error_at(entry.where, unknown("transient variable", target, self.transients.initial))
                before: Any = scope.definitions[target]
                value = _renamed(entry.node("value"), automaton.renaming)
                scope.definitions[target] = before._replace(body=Node("?", (here, value, before.body), entry.where))
        where = automaton.entry.where
        return any_of(self._in(automaton, start, where) for start in automaton.entry.field("initial-locations", list))

    def _actions(self, system: Entry, automata: list[_Automaton]) -> None:
        syncs = system.entries("syncs")
        edges: list[dict[str | None, list[Entry]]] = [{} for _ in automata]
        for automaton, by_action in zip(automata, edges, strict=True):
            for edge in automaton.entry.entries("edges"):
                alone = len(automata) == 1 and not syncs
                by_action.setdefault(None if alone else edge.field("action", str, None), []).append(edge)
            for edge in by_action.get(None, ()):
                self._edge(edge, automaton, None)
        for number, sync in enumerate(syncs):
            vector = sync.field("synchronise", list)
            if len(vector) != len(automata) or not all(action is None or isinstance(action, str) for action in vector):
                raise error_at(
                    sync.where, f"a sync vector needs an action or null for each of {len(automata)} elements."
                )
            parts = [(automata[i], x, edges[i].get(x, [])) for i, x in enumerate(vector) if x is not None]
            if all(found or action in automaton.input_enabled for automaton, action, found in parts):
                for automaton, action, found in parts:
                    guards = [self._edge(edge, automaton, number) for edge in found]
                    if action in automaton.input_enabled:
                        # Where none of its edges can take part, it does so by staying as it is.
                        where = f"{automaton.entry.where}, the input {shown(action)} of {automaton.name}"
                        add_command(self.rules, ~any_of(guards), [(1, {})], where, number, id(automaton), 1)
                check_size(self.rules) if number % 100 == 0 else None

    def _edge(self, edge: Entry, automaton: _Automaton, action: int | None) -> Expr:
        """Add its command, and return its guard."""

        def resolve(node: Node, kind: str, what: str) -> Expr:
            return self.scope.resolve(_renamed(node, automaton.renaming), kind, what)

        branches, rewards = [], []
        for destination in edge.entries("destinations"):
            number = automaton.number(destination.field("location"), destination.where)
            updates = {automaton.location: constant(number)} if len(automaton.locations) > 1 else {}
            changes, transient = self._assignments(
                [*edge.entries("assignments"), *destination.entries("assignments")], automaton
            )
            branches.append((resolve(destination.wrapped("probability", 1), REAL, "a probability"), updates | changes))
            rewards.append(transient)
        with at(edge.where):
            if ("rate" in edge) != (self.rules.type == "ctmc") and ("rate" in edge or action is None):
                raise InputError("an edge of a ctmc needs a rate, and one of a dtmc has none.")
            guard = self._in(automaton, edge.field("location"), edge.where) & resolve(
                edge.wrapped("guard", True), BOOL, "a guard"
            )
            rate, where = resolve(edge.wrapped("rate", 1), REAL, "a rate"), f"{edge.where}, an edge of {automaton.name}"
            command = add_command(self.rules, guard, branches, where, action, id(automaton), rate)
        self.transients.assigned[command] = rewards
        return guard

    def _assignments(self, entries: list[Entry], automaton: _Automaton) -> tuple[dict[str, Expr], Assigned]:
        """Those to variables, and those to transient ones, which carry rewards and no state."""
        scope, renaming, variables = self.scope, automaton.renaming, variables_of(self.rules)
        values, transient = dict[str, Any](), Assigned()
        for entry in entries:
            reference, indices = entry.field("ref"), list[Node]()
            while isinstance(reference, Entry) and reference.get("op") == "aa":
                reference, indices = reference.field("exp"), [reference.node("index"), *indices]
            with at(entry.where):
                if not isinstance(reference, str):
                    raise InputError('the field "ref" must be a string, or an element of an array.')
                name, value = renaming.get(reference, reference), _renamed(entry.node("value"), renaming)
                if entry.get("index", 0) != 0:
                    raise InputError("ordered assignments (an index other than 0) are not supported.")
                if name in transient or (name in values and not indices):
                    raise InputError(f"{shown(name)} is assigned twice.")
                if name in self.transients.initial:
                    if indices:
                        raise InputError("an assignment to an element of a transient array is not supported.")
                    transient[name] = value
                elif isinstance(old := values.get(name, scope.values.get(name)), Array):
                    places = [scope.resolve(_renamed(index, renaming), INT, "an index") for index in indices]
                    values[name] = assigned(old, places, scope.resolve_any(value))
                elif name not in variables or indices:
                    raise unknown("array" if indices else "variable", name, variables)
                else:
                    values[name] = scope.resolve(value, variables[name].node.type, f"the new value of {name}")
        updates = (pair for name, value in values.items() for pair in leaves(value, name))
        return {name: new for name, new in updates if name in values or new is not variables[name].node}, transient
