"""JANI's JSON, with a line for every object; and its expressions, properties and rewards in PRISM's form."""

import itertools
import json
import math
import operator
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from pathlib import Path
from typing import Any

from jaxrare.families.markov.expressions.expression import BOOL, REAL, Expr, constant, names_in, variable
from jaxrare.families.markov.expressions.scope import Node, Scope, error_at
from jaxrare.families.markov.models.rules import Command, Rules, actions_of
from jaxrare.families.markov.models.transitions import exit_rate
from jaxrare.families.markov.readers.properties.forms import Bound, Result, Reward, Rewards, Temporal, has_path_formula
from jaxrare.formats.text import parse_number, read_text
from jaxrare.runtime.errors import NOT_UNICODE, SAVE_AS_UTF8, InputError, LimitError, shown

# JANI's JSON, with a line for every object, and its expressions as syntax trees.

MAX_NESTING = 800

_REQUIRED: Any = object()
_KINDS = {dict: "an object", list: "a list", str: "a string", bool: "true or false"}
_BINARY = {
    "\u2228": "|", "∧": "&", "⇒": "=>", "≠": "!=", "≤": "<=", "≥": ">=", "%": "mod",
    **{op: op for op in ("=", "<", ">", "+", "-", "*", "/", "pow", "log", "min", "max")},
}  # fmt: skip
_UNARY = {"¬": "!", "floor": "floor", "ceil": "ceil", "abs": "abs", "sgn": "sign", "trc": "truncate"}
_CONSTANTS = {"e": math.e, "π": math.pi}
_STRING = r'"[^"\\]*(?:\\.[^"\\]*)*"?'
# An operator's name, its arguments and its value.
Parts = tuple[str, list[Any], Any]


class Entry(dict):
    """A JSON object that knows its place, and checks the fields that are read from it."""

    where: str
    # The model spans the whole file, so its fields have places of their own.
    places: Mapping[str, str] = {}

    def place(self, name: str) -> str:
        return self.places.get(name, self.where)

    def field(self, name: str, kind: type = object, default: Any = _REQUIRED) -> Any:
        if name not in self:
            if default is _REQUIRED:
                raise error_at(self.where, f'the field "{name}" is missing.')
            return default
        if not isinstance(self[name], kind):
            raise error_at(self.place(name), f'the field "{name}" must be {_KINDS[kind]}.')
        return self[name]

    def entries(self, name: str) -> list["Entry"]:
        found = self.field(name, list, [])
        if not all(isinstance(entry, Entry) for entry in found):
            raise error_at(self.place(name), f'the field "{name}" must be a list of objects.')
        return found

    def node(self, name: str) -> Node:
        return node_of(self.field(name), self.where)

    def wrapped(self, name: str, default: object) -> Node:
        """A guard, rate or probability: {"exp": ...}."""
        return self.field(name, dict).node("exp") if name in self else Node("literal", (), self.where, default)


def read_json(path: Path) -> Entry:
    text, line, position = read_text(path), 1, 0
    opened: list[int] = []
    closed: list[int] = []
    places: dict[str, str] = {}
    for mark in re.finditer(rf"({_STRING})\s*(:)?|[][{{}}]", text):
        line, position = line + text.count("\n", position, mark.start()), mark.start()
        if mark[2] and len(opened) == 1:
            places[mark[1][1:-1]] = f"{path}, line {line}"
        elif mark[0] in ("{", "["):
            opened.append(line)
            if len(opened) > MAX_NESTING:
                raise LimitError(f"{path}, line {line}: nested deeper than the limit of {MAX_NESTING}.")
        elif not mark[1] and opened:
            first_line = opened.pop()
            closed.extend([first_line] * (mark[0] == "}"))
    lines = iter(closed)

    # The decoder finishes objects in the order in which they close.
    def entry(pairs: list[tuple[str, Any]]) -> Entry:
        found = Entry(pairs)
        found.where = f"{path}, line {next(lines, 1)}"
        if len(found) < len(pairs):
            name = next(name for name, count in Counter(name for name, _ in pairs).items() if count > 1)
            raise error_at(found.where, f"an object has the same field twice: {shown(name)}.")
        return found

    def number(written: str) -> float:
        try:
            return parse_number(written)
        except InputError as error:
            words = re.finditer(rf"{_STRING}|[\w.+-]+", text)
            start = next((word.start() for word in words if word[0].startswith(written)), 0)
            raise error_at(f"{path}, line {text.count(chr(10), 0, start) + 1}", error) from None

    try:
        model = json.loads(text, object_pairs_hook=entry, parse_float=number, parse_constant=number)
    except json.JSONDecodeError as error:
        hint = SAVE_AS_UTF8 if NOT_UNICODE.match(text, error.pos) else ""
        raise error_at(f"{path}, line {error.lineno}", f"syntax error in the JSON: {error.msg}.{hint}") from None
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    if not isinstance(model, Entry):
        raise InputError(f"{path} is not a JANI model.")
    model.places = places
    return model


def parts_of(entry: Entry) -> Parts:
    if "constant" in entry and entry.field("constant", str) in _CONSTANTS:
        return "literal", [], _CONSTANTS[entry["constant"]]
    op = entry.field("op", str)
    if op == "call":
        return op, entry.field("args", list), entry.field("function", str)
    if op == "ite":
        return "?", [entry.field(name) for name in ("if", "then", "else")], None
    if op in _UNARY:
        return _UNARY[op], [entry.field("exp")], None
    if op in _BINARY:
        return _BINARY[op], [entry.field("left"), entry.field("right")], None
    if op in ("initial", "deadlock"):
        return "label", [], "init" if op == "initial" else op
    if op == "av":
        return "array", entry.field("elements", list), None
    if op == "ac":
        return "construct", [entry.field("length"), entry.field("exp")], entry.field("var", str)
    if op == "aa":
        return "element", [entry.field("exp"), entry.field("index")], None
    raise error_at(entry.where, f"the operator {shown(op)} is not supported.")


def node_of(value: object, where: str, parts: Callable[[Entry], Parts] = parts_of) -> Node:
    """Without recursion: expressions are listed parents first, and then built from the last."""
    listed: list[tuple[Any, str]] = [(value, where)]
    shapes = []
    for item, place in listed:
        if isinstance(item, Entry):
            op, args, payload = parts(item)
            shapes.append((op, len(listed), len(args), item.where, payload))
            listed += [(arg, item.where) for arg in args]
        elif isinstance(item, str | int | float):
            shapes.append(("name" if isinstance(item, str) else "literal", 0, 0, place, item))
        else:
            raise error_at(place, f"{shown(item)} is not an expression.")
    nodes: list[Any] = [None] * len(shapes)
    for index, (op, first, count, place, payload) in reversed(list(enumerate(shapes))):
        nodes[index] = Node(op, tuple(nodes[first : first + count]), place, payload)
    return nodes[0]


# JANI's properties and rewards, in the form that PRISM's have.

# The transient variables that a destination assigns, and their values.
Assigned = dict[str, Node]
# In a long-run reward that does not say what it accumulates: the transitions that assign what it reads.
ASSIGNING_STEPS = "assigning steps"

_FILTERS = {"∀": "forall", "∃": "exists"}
_ACCUMULATED = ("steps", "time", "exit")
_NESTED = "an operator nested in another, as a probability within a path formula, is not supported."


@dataclass
class Transients:
    """The `initial` value of each transient variable, and what each branch of a command has `assigned`."""

    initial: dict[str, Node] = field(default_factory=dict)
    assigned: dict[Command, list[Assigned]] = field(default_factory=dict)

    def rewards(self, node: Node, accumulate: Collection[str], scope: Scope, rules: Rules) -> Rewards:
        if "time" in accumulate and rules.type == "dtmc" and ASSIGNING_STEPS not in accumulate:
            raise InputError('a DTMC has no time to accumulate. For the rewards of its states, accumulate "exit".')
        in_state = scope.resolve(node, REAL, "a reward")
        of_states = in_state if "time" in accumulate or not accumulate else constant(0.0)
        of_transitions = [in_state * exit_rate(rules)] if "exit" in accumulate and rules.type == "ctmc" else []
        if "exit" in accumulate and rules.type == "dtmc":
            of_states = in_state
        if "steps" in accumulate or ASSIGNING_STEPS in accumulate:
            of_transitions += self._of_transitions(node, scope, rules, "steps" not in accumulate)
        return Rewards(of_states, reduce(operator.add, of_transitions, constant(0.0)))

    def _of_transitions(self, node: Node, scope: Scope, rules: Rules, only_assigning: bool) -> Iterator[Expr]:
        stand_ins = {name: variable(name, scope.definitions[name].type or REAL) for name in self.initial}
        read = names_in(_with_values(node, scope, stand_ins))
        if not only_assigning and (others := sorted(read - self.initial.keys())):
            raise InputError(
                f"a reward on steps that reads the variable {shown(others[0])} is not supported, since tools differ on "
                "whether that is its value before or after the step. Assign a transient variable on the edges."
            )
        unassigned = {name: self.initial[name] for name in read & self.initial.keys()}
        for modules in actions_of(rules).values():
            for choice in itertools.product(*(self._choices(commands, read) for commands in modules.values())):
                names = [name for _, assigned in choice for name in assigned]
                if len(set(names)) < len(names):
                    raise InputError(f"two synchronised edges both assign {shown(max(names, key=names.count))}.")
                if names or not only_assigning:
                    nodes = reduce(operator.or_, (assigned for _, assigned in choice), unassigned)
                    earned = _with_values(node, scope, {name: scope.resolve(each) for name, each in nodes.items()})
                    if not (earned.is_constant and earned.value == 0):
                        weight = reduce(operator.mul, (weight for weight, _ in choice))
                        yield (weight == 0).where(0.0, weight * earned)

    def _choices(self, commands: Sequence[Command], read: Collection[str]) -> list[tuple[Expr, Assigned]]:
        """One automaton's branches, with their weights. Those that assign nothing that is `read` count as one."""
        choices, others = list[tuple[Expr, Assigned]](), list[Expr]()
        for command in commands:
            every = self.assigned.get(command, [{}] * len(command.branches))
            for (chance, _), assigned in zip(command.branches, every, strict=True):
                weight = command.guard.where(chance if command.rate is None else command.rate * chance, 0.0)
                if relevant := {name: value for name, value in assigned.items() if name in read}:
                    choices.append((weight, relevant))
                else:
                    others.append(weight)
        return choices + ([(reduce(operator.add, others), {})] if others else [])


def _with_values(node: Node, scope: Scope, values: Mapping[str, Expr]) -> Expr:
    changed = scope.joined(Scope(values=dict(values)))
    return changed.resolve(node, REAL, "a reward")


class Properties:
    def __init__(self, transients: Transients, scope: Scope) -> None:
        self._transients, self._scope = transients, scope

    def syntax(self, property: Entry) -> Node:
        return node_of(property.field("expression"), property.where, self._parts)

    def _parts(self, entry: Entry) -> Parts:
        op = entry.get("op")
        if op == "filter":
            kind = entry.field("fun", str, "values")
            return "filter", [entry.field("values"), entry.field("states")], _FILTERS.get(kind, kind)
        if op not in ("Pmin", "Pmax", "Smin", "Smax", "Emin", "Emax"):
            return _inner_parts(entry)
        body: Node | Reward = _inner(entry, "exp")
        assert isinstance(body, Node)
        if op[0] == "E" or (op[0] == "S" and self._is_a_number(body)):
            body = self._reward(entry, body)
        # The text tells equal results from others, and names one in a table.
        text = f"{op} {json.dumps({name: x for name, x in entry.items() if name != 'op'}, ensure_ascii=False)}"
        return "result", [], Result(op[0], body, text)

    def _is_a_number(self, node: Node) -> bool:
        waiting = [node]
        while waiting and (waiting[-1].op, waiting[-1].value) not in (("label", "init"), ("label", "deadlock")):
            waiting += waiting.pop().args
        return not (waiting or has_path_formula(node)) and self._scope.resolve(node).type != BOOL

    def _reward(self, entry: Entry, node: Node) -> Reward:
        accumulate = entry.field("accumulate", list, [])
        for other in (each for each in accumulate if each not in _ACCUMULATED):
            raise error_at(entry.where, f"a reward accumulates steps, time or exit, and not {shown(other)}.")
        if has_path_formula(node):
            raise error_at(entry.where, "a reward of a path formula is not supported.")
        ends = [name for name in ("reach", "step-instant", "time-instant", "reward-instants") if name in entry]
        if len(ends) > 1 or "reward-instants" in ends:
            raise error_at(entry.where, f"a reward with {' and '.join(ends)} is not supported.")
        if entry["op"][0] == "S":
            return Reward(partial(self._transients.rewards, node, accumulate or ["time", ASSIGNING_STEPS]), "S")
        if not accumulate and ends in ([], ["reach"]):
            raise error_at(
                entry.where, "a reward that is neither accumulated nor taken at an instant is not supported."
            )
        kind: Any = "F" if ends == ["reach"] else "C" if accumulate else "I"
        timed = {"step-instant": False, "time-instant": True}.get(ends[0]) if ends else None
        return Reward(
            partial(self._transients.rewards, node, accumulate), kind, _inner(entry, ends[0]) if ends else None, timed
        )


def _inner(entry: Entry, name: str) -> Node:
    return node_of(entry.field(name), entry.where, _inner_parts)


def _inner_parts(entry: Entry) -> Parts:
    op = entry.get("op")
    if op in ("filter", "Pmin", "Pmax", "Smin", "Smax", "Emin", "Emax"):
        raise error_at(entry.where, _NESTED)
    if op in ("∀", "∃"):
        raise error_at(
            entry.where, f"the operator {op} is CTL, which is not supported. Compare a probability with 0 or 1."
        )
    if op not in ("U", "W", "R", "F", "G"):
        return parts_of(entry)
    kinds = [kind for kind in ("step-bounds", "time-bounds", "reward-bounds") if kind in entry]
    if len(kinds) > 1 or "reward-bounds" in kinds:
        raise error_at(entry.where, "a property may have step bounds or time bounds, and no others.")
    interval = entry.field(kinds[0], dict) if kinds else Entry()
    lower, upper = (
        Bound(interval.node(end), interval.field(f"{end}-exclusive", bool, False)) if end in interval else None
        for end in ("lower", "upper")
    )
    operands = [entry.field(name) for name in (("exp",) if op in "FG" else ("left", "right"))]
    return "temporal", operands, Temporal(op, lower, upper, kinds == ["time-bounds"])
