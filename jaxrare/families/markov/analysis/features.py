"""Functions of the state in which a learned log-value can be linear: of each variable, and the model's own formulas.

Where there would be too many, variables that the rules treat alike are pooled. That only shares parameters: the
model need not be symmetric.
"""

import operator
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxrare.families.markov.expressions.expression import BOOL, INT, LARGEST_INT, REAL, Expr, apply, constant, nodes_of
from jaxrare.families.markov.models.rules import Rules, Variable, variables_of
from jaxrare.families.markov.models.transitions import Branch, change_of

# What a transition makes of an expression, as another expression. Its size does not grow with that of a long sum.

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


MOST_FEATURES = 48
_MOST_FORMULAS = 8
# A variable with a range up to this gets a feature for each value. So does a phase, with up to twice the range.
_SMALL_RANGE = 4
# A pool with up to this many distinct sets of constants is split by them.
_MOST_KINDS = 4


def features_of(rules: Rules, effects: Effects, target: Expr, curved: bool) -> list[Expr]:
    """`curved` ones tell a variable's lowest values from the rest, as is needed for a queue that may run empty."""
    depths = _depths(effects, target)
    variables = {name: variables_of(rules)[name] for name in depths}
    formulas, pools = _formulas(effects), _pools(variables, depths, effects)
    room = MOST_FEATURES - len(formulas)
    for bent in (curved, False):
        own = {name: _own_features(variable, effects, bent) for name, variable in variables.items()}
        features = [[feature for name in names for feature in own[name]] for names in pools]
        for index in np.argsort([-len(each) for each in features], kind="stable"):
            if sum(map(len, features)) > room:
                pooled = list(_pooled(pools[index], own, effects))
                features[index] = min(features[index], pooled, key=len)
        if sum(map(len, features)) <= room:
            break
    return formulas + [feature for each in features for feature in each][:room]


def counter_of(rules: Rules, effects: Effects, target: Expr) -> Expr | None:
    """The share that is left of the longest counter which moves one way only, and is no part of the target.

    In a model without a time bound, such a counter of rounds or messages is the time.
    """
    found, read = list[tuple[int, Expr]](), set(effects.names_in(target))
    for name, variable in variables_of(rules).items():
        changes = list(_changes(variable, effects))
        if name in read or not variable.bounded or not all(change.is_constant for change in changes):
            continue
        if len(signs := {np.sign(change.value) for change in changes} - {0}) == 1:
            end = variable.high if 1 in signs else variable.low
            if abs(end - variable.initial) > _SMALL_RANGE:
                found.append((abs(end - variable.initial), (end - variable.node) / (end - variable.initial)))
    return max(found, key=lambda each: each[0])[1] if found else None


def _changes(variable: Variable, effects: Effects) -> Iterator[Expr]:
    name = variable.node.value
    for number in effects.writers.get(name, ()):
        yield change_of(variable.node, effects.transitions[number].updates[name])


def _depths(effects: Effects, target: Expr) -> dict[str, int]:
    """The variables that change and can sway the target, in the order of the transitions between them and it."""
    depths, seen = dict.fromkeys(effects.names_in(target), 0), set[int]()
    waiting = list(depths)
    for name in waiting:
        for number in sorted(set(effects.writers.get(name, ())) - seen):
            seen.add(number)
            each = effects.transitions[number]
            for node in (each.weight, *each.updates.values()):
                new = [other for other in effects.names_in(node) if other not in depths]
                depths |= dict.fromkeys(new, depths[name] + 1)
                waiting += new
    return {name: depth for name, depth in depths.items() if name in effects.writers}


def _own_features(variable: Variable, effects: Effects, curved: bool) -> list[Expr]:
    node, name = variable.node, variable.node.value
    if node.type == BOOL:
        return [node.where(1, 0)]
    is_phase = all(effects.transitions[number].updates[name].is_constant for number in effects.writers[name])
    if variable.high - variable.low == 1:
        return [node]
    if variable.high - variable.low <= _SMALL_RANGE * (2 if is_phase else 1):
        return [(node > value).where(1, 0) for value in range(variable.low, variable.high)]
    if is_phase:
        return []
    lowest = variable.low if variable.low > -LARGEST_INT else 0
    return [node, (node > lowest).where(1, 0), 4 / (3 + apply("max", node - lowest, 0))] if curved else [node]


def _formulas(effects: Effects) -> list[Expr]:
    """The numbers that read several variables and that most transitions share."""
    first_reader, sharers = dict[Expr, int](), Counter[Expr]()
    for number, transition in enumerate(effects.transitions):
        waiting, met = [transition.weight], set[Expr]()
        while waiting:
            if (node := waiting.pop()) in met:
                continue
            met.add(node)
            if first_reader.setdefault(node, number) == number:
                waiting += node.args
            elif node.type != BOOL and len(list(effects.names_in(node))) > 1:
                sharers[node] += 1
    shared = [node for node, count in sharers.most_common(_MOST_FORMULAS) if count > 1]
    # One that may be infinite or undefined, as after a transition that is not enabled, counts as 0 there.
    return [node if node.dtype == "int32" else (abs(node) < 1e9).where(node, 0.0) for node in shared]


def _pools(variables: dict[str, Variable], depths: dict[str, int], effects: Effects) -> list[list[str]]:
    """Variables are alike if they have one range and depth, and the transitions that write them have one shape."""
    shapes, shape_of = dict[object, int](), dict[int, int]()
    for node in nodes_of(each.weight for each in effects.transitions):
        shape_of[id(node)] = shapes.setdefault((node.op, *(shape_of[id(arg)] for arg in node.args)), len(shapes))
    pools = dict[object, list[str]]()
    for name, variable in variables.items():
        weights = tuple(shape_of[id(effects.transitions[number].weight)] for number in effects.writers[name])
        steps = tuple(np.sign(change.value) if change.is_constant else None for change in _changes(variable, effects))
        pools.setdefault((variable.low, variable.high, depths[name], weights, steps), []).append(name)
    return list(pools.values())


def _pooled(names: Sequence[str], own: dict[str, list[Expr]], effects: Effects) -> Iterator[Expr]:
    """Sums over the pool: one for each kind of member, or else a plain one and some that are weighted by constants."""
    constants = [_log_constants(name, effects) for name in names]
    logs = np.array([each[: min(map(len, constants))] for each in constants])
    kinds = np.unique(logs, axis=0, return_inverse=True)[1].ravel()
    if kinds.max() < _MOST_KINDS:
        weightings = [(kinds == kind).astype(float) for kind in dict.fromkeys(kinds)]
    else:
        components, sizes, _ = np.linalg.svd(logs - logs.mean(axis=0), full_matrices=False)
        leading = components.T[:2][sizes[:2] > 0.05 * sizes[0]] * np.sqrt(len(names))
        # The sign of a component is arbitrary, and saved parameters depend on it.
        weightings = [np.ones(len(names)), *(each * np.sign(each[np.abs(each) > 0.1][0]) for each in leading)]
    for weights in weightings:
        for members in zip(*(own[name] for name in names), strict=False):
            pairs = zip(weights.tolist(), members, strict=True)
            yield reduce(operator.add, (node if w == 1 else constant(w) * node for w, node in pairs if w))


def _log_constants(name: str, effects: Effects) -> list[float]:
    """Of the real numbers in the weights of the transitions that write a variable, outside any long formula."""
    logs = []
    for number in effects.writers[name]:
        waiting, met = [effects.transitions[number].weight], set[Expr]()
        while waiting and len(met) < 50:
            if (node := waiting.pop()) not in met and node.type != BOOL:
                met.add(node)
                waiting += node.args if node.type == REAL else ()
                logs += [float(np.log(max(abs(node.value), 1e-300)))] if node.is_constant else []
    return logs
