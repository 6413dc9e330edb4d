"""PRISM's `system ... endsystem`: which commands of which modules fire together, and under what name."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxrare.families.markov.expressions.scope import at, error_at
from jaxrare.families.markov.readers.prism_syntax import Source
from jaxrare.runtime.errors import InputError, LimitError, shown, unknown

MAX_JOINTS, MAX_DEPTH = 20_000, 200


class Joint(NamedTuple):
    """One command with its action from each of these modules fires at once. A hidden one has no `name`."""

    name: str | None
    actions: tuple[tuple[str, str], ...]


def name_of(action: object) -> str | None:
    """Of one of a model's actions, as a reward knows it."""
    return action.name if isinstance(action, Joint) else action if isinstance(action, str) else None


class _Process(NamedTuple):
    """`alphabet` also has the names that can never fire, since they still block a partner."""

    joints: list[Joint]
    alphabet: frozenset[str]


def composed(systems: Sequence[Any], alphabets: Mapping[str, Sequence[str]], source: Source) -> list[Joint]:
    """By the first system, which may name the others. `alphabets` has each module's actions."""
    where = source.line(next(systems[0].scan_values(lambda token: True)).line)
    named = {str(tree.children[0]): tree.children[1] for tree in systems if len(tree.children) == 2}
    if len(named) < len(systems) and len(systems) > 1:
        raise error_at(where, "several systems each need a name of their own.")
    composer = _Composer(named, alphabets)
    with at(where):
        joints = composer.process(systems[0].children[-1], 0).joints
        for name in (name for name in alphabets if name not in composer.used):
            raise InputError(f"the module {name} does not appear in system ... endsystem.")
    return joints


class _Composer:
    def __init__(self, systems: Mapping[str, Any], alphabets: Mapping[str, Sequence[str]]) -> None:
        self._systems, self._alphabets = systems, alphabets
        self.used: set[str] = set()

    def process(self, tree: Any, depth: int) -> _Process:
        if depth > MAX_DEPTH:
            raise InputError(f"system ... endsystem is circular, or nested deeper than the limit of {MAX_DEPTH}.")
        if tree.data == "unbracketed":
            raise InputError("||, ||| and |[ ]| have no order among themselves. Give them brackets.")
        if tree.data == "component":
            return self._component(str(tree.children[0]), depth)
        first, *rest = tree.children
        found = self.process(first, depth + 1)
        if tree.data == "hiding":
            return _renamed(found, dict.fromkeys(map(str, rest[0].children)))
        if tree.data == "relabelling":
            return _renamed(found, dict(zip(map(str, rest[::2]), map(str, rest[1::2]), strict=True)))
        listed = frozenset(map(str, rest.pop(0).children)) if tree.data == "synchronised" else frozenset[str]()
        for other in (self.process(each, depth + 1) for each in rest):
            found = _beside(found, other, found.alphabet & other.alphabet if tree.data == "parallel" else listed)
        return found

    def _component(self, name: str, depth: int) -> _Process:
        if name in self._systems:
            return self.process(self._systems[name], depth + 1)
        if name not in self._alphabets:
            raise unknown("module", name, self._alphabets)
        if name in self.used:
            raise InputError(f"the module {shown(name)} appears twice in system ... endsystem.")
        self.used.add(name)
        actions = dict.fromkeys(self._alphabets[name])
        return _Process([Joint(action, ((name, action),)) for action in actions], frozenset(actions))


def _renamed(process: _Process, names: Mapping[str, str | None]) -> _Process:
    joints = [joint._replace(name=names.get(joint.name or "", joint.name)) for joint in process.joints]
    return _Process(joints, frozenset(filter(None, (names.get(name, name) for name in process.alphabet))))


def _beside(left: _Process, right: _Process, shared: frozenset[str]) -> _Process:
    joints = [joint for joint in (*left.joints, *right.joints) if joint.name not in shared]
    for name in sorted(shared):
        sides = ([joint.actions for joint in side.joints if joint.name == name] for side in (left, right))
        pairs = itertools.islice(itertools.product(*sides), MAX_JOINTS + 1)
        joints += [Joint(name, one + other) for one, other in pairs]
        if len(joints) > MAX_JOINTS:
            raise LimitError(f"system ... endsystem passes the limit of {MAX_JOINTS:,} ways to synchronise.")
    return _Process(joints, left.alphabet | right.alphabet)
