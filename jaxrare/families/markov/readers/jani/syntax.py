"""JANI's JSON, with a line for every object, and its expressions as syntax trees."""

import json
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxrare.families.markov.expressions.scope import Node, error_at
from jaxrare.formats.text import parse_number, read_text
from jaxrare.runtime.errors import NOT_UNICODE, SAVE_AS_UTF8, InputError, LimitError, shown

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
