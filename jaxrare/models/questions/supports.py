"""What a reward's formula tells: where it is earned, and whether some of its terms are far larger than others."""

import math
import operator
from functools import reduce

from jaxrare.models.expressions import BOOL, ROUGHLY, Expr, constant, nodes_of

# Terms whose sizes differ by more than this are estimated apart.
_FAR_LARGER, _MOST_GROUPS, _MOST_TERMS = 300, 4, 10_000


def _is_zero(node: Expr) -> bool:
    return node.is_constant and node.value == 0


def support_of(reward: Expr) -> Expr:
    """A condition that holds wherever the reward is not 0, in comparisons whose gaps measure progress."""
    found: dict[int, Expr] = {}
    for node in nodes_of([reward]):
        if node.type != BOOL:
            found[id(node)] = _support(node, [found.get(id(arg), arg) for arg in node.args])
    return found[id(reward)]


def _support(node: Expr, of_args: list[Expr]) -> Expr:
    if node.op == "?":
        condition, then, _ = node.args
        guards_a_zero = condition.op == "=" and _is_zero(condition.args[1]) and condition.args[0].op != "variable"
        if guards_a_zero and _is_zero(then) and _is_a_factor(condition.args[0], node.args[2]):
            return of_args[2]
        return (condition & of_args[1]) | (~condition & of_args[2])
    if node.op in ("+", "*"):
        return of_args[0] | of_args[1] if node.op == "+" else of_args[0] & of_args[1]
    if node.op in ("/", "abs", ROUGHLY):
        return of_args[0]
    if node.op == "max" and any(map(_is_zero, node.args)):
        return node.args[_is_zero(node.args[0])] > 0
    return node > 0 if node.op == "variable" and not node.signed else node != 0


def _is_a_factor(factor: Expr, product: Expr) -> bool:
    factor = factor.args[0] if factor.op == ROUGHLY else factor
    return product.op in ("*", "/") and product.args[0] is factor


def size_of(reward: Expr) -> float:
    """Roughly how large its constants make it. What is read from the state counts as 1."""
    found: dict[int, float] = {}
    for node in nodes_of([reward]):
        sizes = [found[id(arg)] for arg in node.args if arg.type != BOOL]
        if node.is_constant:
            found[id(node)] = abs(float(node.value))
        elif node.op in ("?", "+", "max", ROUGHLY):
            found[id(node)] = max(sizes, default=1.0)
        elif node.op == "*":
            found[id(node)] = math.prod(sizes)
        else:
            found[id(node)] = sizes[0] / (sizes[1] or 1.0) if node.op == "/" else 1.0
    return found[id(reward)]


def _terms(reward: Expr) -> list[Expr]:
    found, waiting = list[Expr](), [(constant(True), reward)]
    while waiting and len(found) + len(waiting) < _MOST_TERMS:
        where, node = waiting.pop()
        if node.op == "+":
            waiting += [(where, arg) for arg in node.args]
        elif node.op == "?":
            waiting += [(where & node.args[0], node.args[1]), (where & ~node.args[0], node.args[2])]
        elif not _is_zero(node):
            found.append(where.where(node, 0.0))
    return [reward] if waiting else found


def _may_be_negative(term: Expr) -> bool:
    value = term.args[1] if term.op == "?" else term
    factors = value.args if value.op == "*" else [value]
    return (value.op == "-" and _is_zero(value.args[0])) or any(x.is_constant and x.value < 0 for x in factors)


def groups_of(reward: Expr) -> list[Expr]:
    """Rewards that add up to this one, the smallest first. A sample of the small ones would hide a rare, large one."""
    terms = _terms(reward)
    if len(terms) < 2 or any(map(_may_be_negative, terms)):
        return [reward]
    groups, smallest = list[list[Expr]](), 0.0
    for size, term in sorted(((size_of(term), term) for term in terms), key=operator.itemgetter(0)):
        if not groups or (size > _FAR_LARGER * smallest and len(groups) < _MOST_GROUPS):
            groups, smallest = [*groups, []], size
        groups[-1].append(term)
    return [reward] if len(groups) == 1 else [reduce(operator.add, group) for group in groups]
