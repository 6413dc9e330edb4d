"""Splitting the net rate of a reversible reaction into a forward and a backward one.

A net rate alone does not say how often each direction fires, and a tail probability depends on that. So the law is read
as it is written, and a difference in it is one of three things:

- two directions, as in `kf*A - kr*B` and `(b - d)*X`;
- a number that is never negative: the room that is left in `k*X*(N - X)`, or the other molecules in `k*X*(X - 1)`;
- a share, as in `k*(1 - p)*X` and `k*(1 - X/(K + X))`.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxrare.families.markov.expressions.expression import BOOL, Expr, apply, names_in, nodes_of
from jaxrare.families.markov.expressions.program import evaluate
from jaxrare.runtime.errors import InputError

_ARITHMETIC = ("+", "-", "*", "/")
# A formula's sign is tried in this many states, with counts up to the largest.
_TRIED_STATES, _LARGEST_COUNT = 256, 1e9


class Split(NamedTuple):
    """A value as `forward` less `backward`, neither of which is negative. None is 0."""

    forward: Expr | None
    backward: Expr | None

    @property
    def has_one_sign(self) -> bool:
        return self.forward is None or self.backward is None


class Sides(NamedTuple):
    """The molecules that each direction needs, and the reaction's boundary and constant species."""

    reactants: Mapping[str, int]
    products: Mapping[str, int]
    fixed: Collection[str]


def split_rate(law: Expr, sides: Sides) -> Split:
    for opens_constants in (True, False):
        split = _Splitter(law, sides, opens_constants).split()
        if split is not None and (split.backward is None or (_fits(split, sides) and _has_two_directions(split))):
            return split
    raise InputError(
        "it is reversible, and its one net rate does not split into a forward rate less a backward one in one clear "
        'way. Write it as two reactions, or mark it reversible="false".'
    )


def _fits(split: Split, sides: Sides) -> bool:
    """Whether each direction has the species that it needs as factors. One from nothing may have any, as births do."""
    reactants, products = set(sides.reactants), set(sides.products)
    for part, own, other in ((split.forward, reactants, products), (split.backward, products, reactants)):
        if part is not None and own and _factors_of(part) & (own | other) != own:
            return False
    return True


def _has_two_directions(split: Split) -> bool:
    """A law that is never negative may as well be one rate that levels off, unless it is like `(b - d)*X`."""
    if split.forward is None or split.backward is None:
        return True
    ratios = _tried(split.backward / split.forward)
    return bool(np.any(ratios > 1 + 1e-9) or np.allclose(ratios, ratios[:1], atol=0))


def _tried(node: Expr) -> np.ndarray:
    """Its values in states of all sizes, where it has one."""
    random = np.random.default_rng(0)
    counts = {name: _LARGEST_COUNT ** random.random(_TRIED_STATES) ** 2 - 1 for name in sorted(names_in(node))}
    values = evaluate(node, {name: each.astype(np.int64) for name, each in counts.items()}, _TRIED_STATES)
    return values[~np.isnan(values)]


def _written(root: Expr, opened: Callable[[Expr], bool]) -> Iterator[tuple[Expr, str, tuple[Expr, ...]]]:
    """Each node after its operands, with its operator and those. A constant that is `opened` has them too."""
    seen, waiting = set[int](), [(root, False)]
    while waiting:
        node, is_ready = waiting.pop()
        form = node.operation if node.operation is not None and opened(node) else node
        operands = tuple(each for each in form.args if each.type != BOOL)
        if is_ready:
            yield node, form.op, operands
        elif id(node) not in seen:
            seen.add(id(node))
            waiting += [(node, True), *((each, False) for each in operands)]


def _is_one(node: Expr) -> bool:
    return node.is_constant and not node.traced and node.value == 1


def _may_be_net_rate(constant: Expr) -> bool:
    operation = constant.operation
    assert operation is not None
    is_share = operation.op == "-" and _is_one(operation.args[0]) and constant.value >= 0
    return operation.op in _ARITHMETIC and not is_share


class _Splitter:
    def __init__(self, law: Expr, sides: Sides, opens_constants: bool) -> None:
        self._law, self._sides, self._opens_constants = law, sides, opens_constants
        self._found: dict[int, Split | None] = {}
        self._factors = _factors_of(law)

    def split(self) -> Split | None:
        for node, op, operands in _written(self._law, lambda each: self._opens_constants and _may_be_net_rate(each)):
            split = self._split(node, op, operands) if op != "constant" else None
            if node.is_constant and (split is None or split.has_one_sign):
                split = Split(None, -node) if node.value < 0 else Split(node, None)
            self._found[id(node)] = split
        return self._found[id(self._law)]

    def _split(self, node: Expr, op: str, operands: tuple[Expr, ...]) -> Split | None:
        parts = [self._found[id(each)] for each in operands]
        if _is_never_negative(op, parts) or (op == "-" and _is_one(operands[0]) and np.all(_tried(node) >= 0)):
            return Split(node, None)
        if op == "-" and self._is_room(*operands):
            # Alone, as in k*(N - X), it may as well be an exchange with the surroundings.
            return Split(node, None) if self._factors or self._is_other_molecules(*operands) else None
        if len(parts) != 2 or (left := parts[0]) is None or (right := parts[1]) is None:
            return None
        if op in ("+", "-"):
            right = Split(*right[::-1]) if op == "-" else right
            return Split(*(b if a is None else a if b is None else a + b for a, b in zip(left, right, strict=True)))
        if op == "*" and not right.has_one_sign:
            left, right = right, left
        if op not in ("*", "/") or not right.has_one_sign:
            return None
        factor, is_negative = (right.backward, True) if right.forward is None else (right.forward, False)
        scaled = [None if part is None else apply(op, part, factor) for part in left]
        return Split(*(scaled[::-1] if is_negative else scaled))

    def _is_other_molecules(self, amount: Expr, less: Expr) -> bool:
        """As X − 1 is, in a reaction that takes two of X."""
        if amount.op != "variable" or not less.is_constant or less.traced:
            return False
        return less.value < max(side.get(amount.value, 0) for side in self._sides[:2])

    def _is_room(self, left: Expr, right: Expr) -> bool:
        """Whether the difference compares amounts with a limit, as N − X, N − X − Y, 1 − X/K and X − 1 do."""
        while left.op == "-" and self._is_plain_amount(right):
            left, right = left.args
        limit, amounts = (left, right) if left.is_constant else (right, left)
        if not limit.is_constant or amounts.is_constant:
            return False
        if any(node.name in self._sides.fixed for node, _, _ in _written(limit, lambda _: True)):
            return False
        return _is_linear(amounts) if _is_one(limit) else self._is_plain_amount(amounts)

    @staticmethod
    def _is_plain_amount(node: Expr) -> bool:
        """A sum of species with no rate constant of its own."""
        products = (each for each in nodes_of([node]) if each.op == "*")
        return _is_linear(node) and not any(arg.traced for each in products for arg in each.args)


def _is_linear(node: Expr) -> bool:
    for each in (each for each in nodes_of([node]) if each.args):
        varies = [not arg.is_constant for arg in each.args]
        if not (each.op == "+" or (each.op == "*" and not all(varies)) or (each.op == "/" and not varies[1])):
            return False
    return bool(names_in(node))


def _is_never_negative(op: str, parts: list[Split | None]) -> bool:
    are_plain = [part is not None and part.backward is None for part in parts]
    if op in ("variable", "abs"):
        return True
    if op == "pow":
        return are_plain[0]
    if op == "max":
        return any(are_plain)
    return op in ("+", "*", "/", "min", "?", "floor", "ceil") and all(are_plain)


def _factors_of(rate: Expr) -> set[str]:
    """The species without which it is 0."""
    found: dict[int, set[str]] = {}
    for node in nodes_of([rate]):
        parts = [found[id(arg)] for arg in node.args if arg.type != BOOL]
        if node.op == "variable":
            found[id(node)] = {node.value}
        elif node.op in ("*", "min"):
            found[id(node)] = set().union(*parts)
        elif node.op in ("/", "pow", "abs", "floor", "ceil"):
            found[id(node)] = parts[0]
        else:
            found[id(node)] = set.intersection(*parts) if node.op in ("+", "max", "?") else set()
    return found[id(rate)]
