"""Splitting the net rate of a reversible reaction into a forward and a backward one.

A net rate alone does not say how often each direction fires, and a tail probability depends on that.
"""

from collections.abc import Mapping
from typing import NamedTuple

from jaxrare.models.expressions import BOOL, Expr, apply, nodes_of


class Split(NamedTuple):
    """A value as `forward` less `backward`, neither of which is negative. None is 0."""

    forward: Expr | None
    backward: Expr | None

    @property
    def has_one_sign(self) -> bool:
        return self.forward is None or self.backward is None


def split_rate(rate: Expr, reactants: Mapping[str, int], products: Mapping[str, int]) -> Split | None:
    """None unless each direction has the species that it uses up as factors. They are given with their numbers."""
    found: dict[int, Split | None] = {}
    numbers = {name: max(reactants.get(name, 0), products.get(name, 0)) for name in (*reactants, *products)}
    for node in nodes_of([rate]):
        if node.type != BOOL:
            parts = [found[id(arg)] for arg in node.args if arg.type != BOOL]
            found[id(node)] = _split(node, parts, numbers)
    split = found[id(rate)]
    if split is None or split.backward is None:
        return split
    for part, used in zip(split, (reactants, products), strict=True):
        if part is not None and not _factors_of(part).issuperset(used):
            return None
    return split


def _is_plain(part: Split | None) -> bool:
    return part is not None and part.backward is None


def _split(node: Expr, parts: list[Split | None], numbers: Mapping[str, int]) -> Split | None:
    if node.is_constant:
        return Split(None, -node) if node.value < 0 else Split(node, None)
    if _is_never_negative(node, parts, numbers):
        return Split(node, None)
    if len(parts) != 2 or (left := parts[0]) is None or (right := parts[1]) is None:
        return None
    if node.op in ("+", "-"):
        right = Split(*right[::-1]) if node.op == "-" else right
        return Split(*(b if a is None else a if b is None else a + b for a, b in zip(left, right, strict=True)))
    if node.op == "*" and not right.has_one_sign:
        left, right = right, left
    if node.op not in ("*", "/") or not right.has_one_sign:
        return None
    factor, is_negative = (right.backward, True) if right.forward is None else (right.forward, False)
    scaled = [None if part is None else apply(node.op, part, factor) for part in left]
    return Split(*(scaled[::-1] if is_negative else scaled))


def _is_never_negative(node: Expr, parts: list[Split | None], numbers: Mapping[str, int]) -> bool:
    """X − 1 is not, in a reaction that takes two of X."""
    if node.op == "-":
        amount, less = node.args
        is_written_out = less.is_constant and not less.traced
        return amount.op == "variable" and is_written_out and less.value < numbers.get(amount.value, 0)
    if node.op in ("variable", "abs"):
        return True
    if node.op == "pow":
        return _is_plain(parts[0])
    if node.op == "max":
        return any(map(_is_plain, parts))
    return node.op in ("+", "*", "/", "min", "?", "floor", "ceil") and all(map(_is_plain, parts))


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
