"""Where an expression has no value. PRISM stops there, and a comparison must not quietly call it false."""

import operator
from collections.abc import Sequence
from functools import reduce

from jaxrare.families.markov.expressions.expression import Expr, constant, nodes_of
from jaxrare.families.markov.expressions.operators import ROUNDING

NO_VALUE = (
    "has no value: it takes mod by 0, mod of a number beyond 2^53, the floor, ceiling or sign of NaN, or an index "
    "outside its array"
)


def where_undefined(roots: Sequence[Expr]) -> dict[int, Expr]:
    """For the id of each node that can be undefined, the condition that it is.

    A part does not count where the rest decides, as in y > 0 & mod(x, y) = 0.
    """
    found: dict[int, Expr] = {}
    for node in nodes_of(roots):
        own = node.op in ("mod", *ROUNDING) and node.dtype == "float64"
        if not own and not any(id(arg) in found for arg in node.args):
            continue
        parts = [found.get(id(arg), constant(False)) for arg in node.args]
        if node.op == "?":
            found[id(node)] = parts[0] | node.args[0].where(*parts[1:])
        elif node.op in ("&", "|"):
            left, right = (arg if node.op == "&" else ~arg for arg in node.args)
            found[id(node)] = (parts[0] & (parts[1] | right)) | (parts[1] & left)
        else:
            found[id(node)] = reduce(operator.or_, parts, node != node if own else constant(False))
    return found
