"""Where in an expression the last bit can matter, so that only those operations pay for it.

It matters in whatever a comparison, a whole number or a logarithm reads, and in the terms of a sum that can cancel:
the rate 1 − n/N must be 0 at n = N, and not negative. Elsewhere an error in the last bit stays there.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxrare.families.markov.expressions.arithmetic import FORMS, exact_form
from jaxrare.families.markov.expressions.expression import BOOL, INT, ROUGHLY, Expr, nodes_of, operand_dtype
from jaxrare.families.markov.expressions.operators import COMPARISONS, ROUNDING, SUBNORMAL

# What is asked of a node: nothing; the last bit of its + − × ÷, which is cheap; or the last bit of everything.
_NOTHING, _CHEAP, _ALL = range(3)
_SUMS = ("+", "-", "mod")
# Within 2^±this, no number is subnormal.
_NORMAL_SPAN = 1000


def forms_of(nodes: Sequence[Expr], exact: Sequence[Expr] | None = None) -> dict[int, str]:
    """For the id of each operation, its name in `FORMS`. `nodes` has every node after its arguments.

    If only some outputs need be `exact`, so are the conditions, and whatever those read.
    """
    asked, spans, forms = _demands(nodes), _spans(nodes), {}
    if exact is not None:
        careful = set(map(id, nodes_of([*exact, *(node for node in nodes if node.type == BOOL)])))
        asked = {key: demand if key in careful else _NOTHING for key, demand in asked.items()}
    for node in (node for node in nodes if node.args):
        demand, op = asked[id(node)], node.op
        if node.type == INT and op in ("+", "-", "*") and node.size < 2**53:
            forms[id(node)] = op  # Nothing is rounded, in whatever order.
        elif demand == _NOTHING or operand_dtype(node) != "float64" or (demand == _CHEAP and op in ("log", "pow")):
            forms[id(node)] = op
        elif demand == _ALL and SUBNORMAL + op in FORMS and _feels_subnormals(node, spans):
            forms[id(node)] = SUBNORMAL + op
        else:
            forms[id(node)] = exact_form(op, node.type == INT)
    return forms


def _feels_subnormals(node: Expr, spans: dict[int, float]) -> bool:
    """Beside an ordinary constant, as in 1 − x or x < 0.5, such a number is as good as 0."""
    ordinary = any(arg.is_constant and abs(arg.value) > 1e-250 for arg in node.args)
    if ordinary and node.op in ("+", "-", *COMPARISONS):
        return False
    return any(spans[id(part)] > _NORMAL_SPAN for part in (node, *node.args))


def _demands(nodes: Sequence[Expr]) -> dict[int, int]:
    asked, signed = dict.fromkeys(map(id, nodes), _NOTHING), _maybe_negative(nodes)
    for node in reversed(nodes):
        op, demand = node.op, asked[id(node)]
        if op in (*COMPARISONS, *ROUNDING, "mod", "-") or (op == "pow" and node.type == INT):
            demand = _ALL
        elif op == "+":
            # Every sum gets the cheap part, so that a constant can change its sign without a new compilation.
            demand = _ALL if id(node) in signed else max(demand, _CHEAP)
        elif op == ROUGHLY or node.type == BOOL:
            demand = _NOTHING
        asked[id(node)] = demand
        for place, arg in enumerate(node.args):
            # A logarithm cancels near 1, and a negative base needs to know whether its exponent is whole.
            sharp = op == "log" or (op == "pow" and place == 1)
            asked[id(arg)] = max(asked[id(arg)], _ALL if sharp else demand)
    return asked


def _maybe_negative(nodes: Sequence[Expr]) -> set[int]:
    found: set[int] = set()
    for node in nodes:
        signs = [id(arg) in found for arg in node.args]
        if not node.args:
            negative = node.value < 0 if node.is_constant else node.signed
        elif node.type == BOOL or node.op == "abs" or (node.op == "*" and node.args[0] is node.args[1]):
            negative = False
        else:
            negative = {"-": True, "log": True, "max": all(signs), "pow": signs[0]}.get(node.op, any(signs))
        if negative:
            found.add(id(node))
    return found


def _spans(nodes: Sequence[Expr]) -> dict[int, float]:
    """For each node, an s such that its value is 0, not finite, or between 2^−s and 2^s in size."""
    spans: dict[int, float] = {}
    for node in nodes:
        inner = [spans[id(arg)] for arg in node.args]
        if node.type == BOOL or node.op == ROUGHLY:
            span = 0.0
        elif node.dtype == "int32" or node.op in ("variable", "log"):
            span = 31.0 if node.type == INT else 64.0
        elif node.is_constant:
            span = abs(math.log2(abs(node.value))) if 0 < abs(node.value) < math.inf else 0.0
        elif node.op in ("*", "/"):
            span = sum(inner)
        elif node.op in _SUMS:
            # A sum may leave only the last bit of a term. One of sums can leave no less.
            lost = [0 if arg.op in _SUMS or arg.type == INT else 53 for arg in node.args]
            span = float(np.logaddexp2.reduce(np.add(inner, lost)))
        elif node.op == "pow":
            span = math.inf if node.type != INT else math.log2(max(node.args[0].size, 2)) * max(node.args[1].size, 1)
        else:
            span = max(inner)
        spans[id(node)] = span
    return spans
