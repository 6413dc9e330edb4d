"""The conditions and state-dependent numbers of a model's rules that can sway a question.

Each has a margin: a number that must change for it to flip, or to reach an end of its range. Search-based software
testing calls that a branch distance (Korel, 1990).
"""

import math
import operator
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

from jaxrare.families.markov.analysis.distance import distance_to
from jaxrare.families.markov.analysis.influence import bearing_on
from jaxrare.families.markov.expressions.expression import BOOL, INT, ROUGHLY, Expr, apply, nodes_of
from jaxrare.families.markov.expressions.operators import COMPARISONS
from jaxrare.families.markov.models.rules import Command, Rules, actions_of
from jaxrare.trust.conditions import line_in

# A real number has a level for each factor of this in its size.
_FACTOR = 1.1


class Listed(NamedTuple):
    """A condition, or else a number that a rate, an update or a reward reads. One level of its `margin` is 1."""

    node: Expr
    line: int | None
    margin: Expr


def conditions_of(rules: Rules, question: Sequence[Expr], counts_steps: bool) -> list[Listed]:
    """Those of the `question`'s expressions, and of the commands that bear on them. Margins that are written alike
    are one object.

    If the question `counts_steps`, every command bears on it, since each takes a step.
    """
    lister = _Lister()
    actions = actions_of(rules if counts_steps else bearing_on(rules, question))
    for command in (each for modules in actions.values() for commands in modules.values() for each in commands):
        for node in _expressions_of(command):
            lister.add(node, line_in(command.where))
    for node in question:
        lister.add(node, None)
    return list(lister.listed.values())


def _expressions_of(command: Command) -> Iterator[Expr]:
    yield command.guard
    yield from [] if command.rate is None else [command.rate]
    for weight, updates in command.branches:
        yield weight
        # A counter's own old value is no cause of its change.
        yield from (new for name, new in updates.items() if not _is_variable(_core(new), name))


def _is_variable(node: Expr, name: str) -> bool:
    return node.op == "variable" and node.value == name


def _core(node: Expr) -> Expr:
    """A number without the constants that only shift or scale it."""
    while node.op in ("+", "-", "*", "/", ROUGHLY):
        varying = [arg for arg in node.args if not arg.is_constant]
        if len(varying) != 1 or (node.op == "/" and node.args[0].is_constant):
            break
        node = varying[0]
    return node


def _terms(node: Expr, operators: tuple[str, ...]) -> list[Expr]:
    """The operands of a chain such as a+b-c."""
    terms, waiting, seen = list[Expr](), [node], set[Expr]()
    while waiting:
        if (part := waiting.pop()) not in seen:
            seen.add(part)
            if part.op in operators:
                waiting += reversed(part.args)
            else:
                terms.append(part)
    return terms


def _progress_within(count: Expr) -> list[Expr]:
    """A count of the parts that have reached a phase says nothing of those on their way, but the phases' sum does."""
    terms = _terms(count, ("+",))
    if len(terms) < 3 or any(term.op != "?" for term in terms):
        return []
    phases = [node for node in nodes_of(terms) if node.op == "variable" and node.type == INT and node.size > 1]
    return [reduce(operator.add, phases)] if phases else []


def _in_levels(number: Expr) -> Expr:
    """A whole number is its own level, and a real one has the logarithm of its size."""
    if number.type == INT:
        return number
    return apply("log", abs(number) + 1e-300) / math.log(_FACTOR)


class _Lister:
    def __init__(self) -> None:
        self.listed = dict[int, Listed]()
        self._numbers, self._shapes = dict[Expr, int](), dict[tuple, int]()
        self._margins, self._seen = dict[int, Expr](), set[int]()

    def add(self, root: Expr, line: int | None) -> None:
        """Not recursive, since expressions may be deep."""
        waiting = [root]
        while waiting:
            node = waiting.pop()
            node = node if node.type == BOOL else _core(node)
            if node.is_constant or self._number(node) in self._seen:
                continue
            self._seen.add(self._number(node))
            measured, parts = self._condition(node) if node.type == BOOL else self._quantity(node)
            if measured is not None:
                margin = self._margins.setdefault(self._number(measured), _in_levels(measured))
                self.listed[self._number(node)] = Listed(node, line, margin)
            waiting += reversed(parts)
            waiting += _progress_within(measured) if measured is not None else []

    def _condition(self, node: Expr) -> tuple[Expr | None, Sequence[Expr]]:
        """The number whose levels are its margin, if it needs one; and the parts to list next."""
        if node.op == "variable":
            return node.where(1, 0), []
        if node.op in ("&", "|"):
            return apply("ceil", distance_to(node) - distance_to(~node)), _terms(node, (node.op,))
        if node.op in COMPARISONS and node.args[0].type != BOOL:
            difference = node.args[0] - node.args[1]
            core = _core(difference)
            return core if core.type == INT else difference, self._quantity(core)[1]
        return None, node.args

    def _quantity(self, node: Expr) -> tuple[Expr | None, Sequence[Expr]]:
        """The same for a number without constant shifts and scales."""
        if node.op == "variable":
            return node, []
        if node.op in ("+", "-"):
            terms = map(_core, _terms(node, ("+", "-")))
            return node, [term for term in terms if term.op != "variable"]
        # A choice, or a function of one number, is at an end of its range where its arguments are at theirs.
        varying = [arg for arg in node.args if not arg.is_constant]
        has_own_range = node.op == "mod" or (node.op != "?" and len(varying) > 1)
        return node if has_own_range else None, varying

    def _number(self, root: Expr) -> int:
        """The same for expressions that are written alike, as in the copies of a module."""
        if root not in self._numbers:
            for node in nodes_of([root], known=self._numbers):
                shape = node.op, node.value, *(self._numbers[arg] for arg in node.args)
                self._numbers[node] = self._shapes.setdefault(shape, len(self._shapes))
        return self._numbers[root]
