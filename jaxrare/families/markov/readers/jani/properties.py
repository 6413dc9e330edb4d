"""JANI's properties and rewards, in the form that PRISM's have."""

import itertools
import json
import operator
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

from jaxrare.families.markov.expressions.expression import BOOL, REAL, Expr, constant, names_in, variable
from jaxrare.families.markov.expressions.scope import Node, Scope, error_at
from jaxrare.families.markov.models.rules import Command, Rules, actions_of
from jaxrare.families.markov.models.transitions import exit_rate
from jaxrare.families.markov.readers.jani.syntax import Entry, Parts, node_of, parts_of
from jaxrare.families.markov.readers.properties.forms import Bound, Result, Reward, Rewards, Temporal, has_path_formula
from jaxrare.runtime.errors import InputError, shown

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
