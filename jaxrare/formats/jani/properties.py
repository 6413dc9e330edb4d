"""JANI's properties, in the form that PRISM's have."""

import json
from functools import partial
from typing import Any

from jaxrare.formats.jani.rewards import ASSIGNING_STEPS, Transients
from jaxrare.formats.jani.syntax import Entry, Parts, node_of, parts_of
from jaxrare.formats.properties.forms import Bound, Result, Reward, Temporal
from jaxrare.formats.properties.paths import has_path_formula
from jaxrare.formats.scope import Node, Scope, error_at
from jaxrare.models.expressions import BOOL
from jaxrare.runtime.errors import shown

_FILTERS = {"∀": "forall", "∃": "exists"}
_ACCUMULATED = ("steps", "time", "exit")
_NESTED = "an operator nested in another, as a probability within a path formula, is not supported."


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
