"""What a transition makes of an expression, as another expression. Its size does not grow with that of a long sum."""

import operator
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

from jaxrare.families.markov.expressions.expression import BOOL, INT, Expr, apply, constant
from jaxrare.families.markov.models.transitions import Branch, change_of

Updates = Mapping[str, Expr]
_CHAINS = ("+", "&", "|", "min", "max")
# A chain of more terms is updated, and not built again.
_SHORT = 3


class _Parts(NamedTuple):
    """A node's operands, or the terms of its chain; and for each variable, the positions of those that read it."""

    terms: list[Expr]
    readers: dict[str, list[int]]


def _terms_of(node: Expr) -> list[Expr]:
    """Only the left operand is followed, so joining the terms in order rounds as the node does."""
    if node.op not in _CHAINS:
        return list(node.args)
    terms, first = list[Expr](), node
    while first.op == node.op and first.type == node.type:
        terms.append(first.args[1])
        first = first.args[0]
    return [first, *reversed(terms)]


def _added(terms: Iterable[Expr]) -> Expr:
    changing = [term for term in terms if not is_zero(term)]
    return reduce(operator.add, changing) if changing else constant(0)


def is_zero(node: Expr) -> bool:
    return node.is_constant and not node.traced and node.value == 0


class Effects:
    def __init__(self, transitions: Sequence[Branch]) -> None:
        self.transitions, self.writers = transitions, dict[str, list[int]]()
        for number, each in enumerate(transitions):
            for name in each.updates:
                self.writers.setdefault(name, []).append(number)
        self._parts, self._counts = dict[Expr, _Parts](), dict[Expr, Expr]()
        self._after = dict[tuple[int, int], tuple[Expr, Expr]]()

    def names_in(self, node: Expr) -> Iterable[str]:
        return [node.value] if node.op == "variable" else self._parts_of(node).readers.keys()

    def changes(self, node: Expr) -> list[tuple[int, Expr]]:
        """For each transition that may change a number, by how much. That is right to rounding."""
        writers = sorted({number for name in self.names_in(node) for number in self.writers.get(name, ())})
        changes = ((number, self._change(node, self.transitions[number].updates)) for number in writers)
        return [(number, change) for number, change in changes if not is_zero(change)]

    def after(self, node: Expr, updates: Updates) -> Expr:
        """Its exact value in the state that the updates lead to."""
        if node.op == "variable":
            return updates.get(node.value, node)
        if (id(node), id(updates)) not in self._after:
            # The node is kept, so that no other can get its id.
            self._after[id(node), id(updates)] = node, self._rebuilt(node, updates)
        return self._after[id(node), id(updates)][1]

    def _rebuilt(self, node: Expr, updates: Updates) -> Expr:
        terms, touched = self._parts_of(node).terms, self._touched(node, updates)
        if not touched:
            return node
        if len(terms) > _SHORT and node.op == "+" and node.type == INT:
            return _added([node, _added(self._step(term, updates) for term in touched)])
        if len(terms) > _SHORT and node.type == BOOL:
            if node not in self._counts:
                self._counts[node] = reduce(operator.add, (term.where(1, 0) for term in terms))
            holding = self._counts[node] + _added(self._step(term, updates) for term in touched)
            return holding > 0 if node.op == "|" else holding == len(terms)
        new = [self.after(term, updates) for term in terms]
        return reduce(lambda a, b: apply(node.op, a, b), new) if node.op in _CHAINS else apply(node.op, *new)

    def _step(self, node: Expr, updates: Updates) -> Expr:
        """The exact change in a whole number or a truth value."""
        if node.op == "*" and node.args[0].is_constant:
            return node.args[0] * self._step(node.args[1], updates)
        return change_of(node, self.after(node, updates))

    def _change(self, node: Expr, updates: Updates) -> Expr:
        if node.op == "+":
            return _added(self._change(term, updates) for term in self._touched(node, updates))
        if node.op == "*" and node.args[0].is_constant:
            inner = self._change(node.args[1], updates)
            return inner if is_zero(inner) else node.args[0] * inner
        return change_of(node, self.after(node, updates))

    def _touched(self, node: Expr, updates: Updates) -> list[Expr]:
        terms, readers = self._parts_of(node)
        return [terms[place] for place in sorted({place for name in updates for place in readers.get(name, ())})]

    def _parts_of(self, node: Expr) -> _Parts:
        if node not in self._parts:
            terms, readers = _terms_of(node), dict[str, list[int]]()
            for place, term in enumerate(terms):
                for name in self.names_in(term):
                    readers.setdefault(name, []).append(place)
            self._parts[node] = _Parts(terms, readers)
        return self._parts[node]
