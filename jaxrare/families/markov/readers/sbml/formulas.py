"""From libsbml's trees of MathML to the syntax of expressions."""

import itertools
import math
from collections.abc import Callable
from functools import cache, reduce
from typing import Any

from jaxrare.families.markov.expressions.scope import Node, error_at
from jaxrare.families.markov.readers.sbml.document import library
from jaxrare.runtime.errors import shown

# SBML level 3 fixes Avogadro's number at this value.
AVOGADRO = 6.02214179e23
_CONSTANTS = {"exponentiale": math.e, "pi": math.pi, "true": True, "false": False, "avogadro": AVOGADRO}
# Operators of any number of operands, and their values with none.
_CHAINS = {"plus": ("+", 0), "times": ("*", 1), "and": ("&", True), "or": ("|", False), "xor": ("!=", False)}
_RELATIONS = {"eq": "=", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_SAME = {"abs": "abs", "floor": "floor", "ceiling": "ceil", "not": "!", "divide": "/", "implies": "=>"}
_SAME |= {"min": "min", "max": "max"}
_REFUSED = {
    "delay": "delays are not supported.",
    "time": "a formula that depends on the time is not supported.",
    "rateOf": "rateOf is not supported.",
}


@cache
def _kinds() -> dict[int, str]:
    """The nodes that MathML's own name does not identify."""
    libsbml = library()
    names = {
        "PLUS": "plus", "MINUS": "minus", "TIMES": "times", "DIVIDE": "divide", "POWER": "power", "NAME": "name",
        "FUNCTION": "call", "NAME_TIME": "time", "NAME_AVOGADRO": "avogadro", "FUNCTION_DELAY": "delay",
        "FUNCTION_RATE_OF": "rateOf", "CSYMBOL_FUNCTION": "csymbol",
    }  # fmt: skip
    return {getattr(libsbml, f"AST_{name}"): kind for name, kind in names.items()}


def formula_of(tree: Any, where: str, symbol: Callable[[str], Node], at_start: bool = False) -> Node:
    """`symbol` gives the meaning of a name. Not recursive, since a long sum is a deep tree."""
    if tree is None:
        raise error_at(where, "its math is missing.")
    made, maker = list[Node](), _Maker(where)
    waiting: list[tuple[Any, bool]] = [(tree, False)]
    while waiting:
        node, has_operands = waiting.pop()
        count, kind = node.getNumChildren(), _kinds().get(node.getType()) or node.getName() or "?"
        if node.isNumber():
            made.append(maker.number(node.getValue()))
        elif kind == "time" and at_start:
            made.append(maker.number(0))
        elif kind == "name":
            made.append(symbol(node.getName()))
        elif not has_operands:
            waiting += [(node, True), *((node.getChild(place), False) for place in reversed(range(count)))]
        else:
            operands = [made.pop() for _ in range(count)][::-1]
            is_call = kind == "call"
            made.append(Node("call", tuple(operands), where, node.getName()) if is_call else maker(kind, operands))
    return made[0]


class _Maker:
    def __init__(self, where: str) -> None:
        self._where = where

    def number(self, value: float) -> Node:
        """A small whole one stays whole, so that X·(X − 1) and X² are exact and cheap."""
        is_whole = not isinstance(value, bool) and abs(value) < 2**30 and value % 1 == 0
        return Node("literal", (), self._where, int(value) if is_whole else value)

    def _node(self, op: str, *operands: Node | float) -> Node:
        return Node(op, tuple(x if isinstance(x, Node) else self.number(x) for x in operands), self._where)

    def __call__(self, kind: str, operands: list[Node]) -> Node:
        node = self._node
        if kind in _REFUSED:
            raise error_at(self._where, _REFUSED[kind])
        if kind in _CONSTANTS:
            return self.number(_CONSTANTS[kind])
        if kind in _CHAINS:
            op, empty = _CHAINS[kind]
            return reduce(lambda a, b: node(op, a, b), operands) if operands else self.number(empty)
        if kind in _RELATIONS and len(operands) > 1:
            return self("and", [node(_RELATIONS[kind], *pair) for pair in itertools.pairwise(operands)])
        if kind in _SAME:
            return node(_SAME[kind], *operands)
        if kind == "piecewise":
            value = operands[-1] if len(operands) % 2 else self.number(math.nan)
            for place in reversed(range(0, len(operands) - 1, 2)):
                value = node("?", operands[place + 1], operands[place], value)
            return value
        found = self._unary(kind, *operands) if len(operands) == 1 else None
        found = self._binary(kind, *operands) if len(operands) == 2 else found
        if found is None:
            raise error_at(self._where, f"the function {shown(kind)} of {len(operands)} values is not supported.")
        return found

    def _unary(self, kind: str, x: Node) -> Node | None:
        node = self._node
        up, down = node("pow", math.e, x), node("pow", math.e, node("negate", x))
        return {
            "minus": node("negate", x),
            "exp": up,
            "ln": node("log", x, math.e),
            "log": node("log", x, 10),
            "root": node("pow", x, 0.5),
            "sinh": node("/", node("-", up, down), 2),
            "cosh": node("/", node("+", up, down), 2),
            "tanh": node("-", 1, node("/", 2, node("+", node("*", up, up), 1))),
        }.get(kind)

    def _binary(self, kind: str, a: Node, b: Node) -> Node | None:
        node = self._node
        # A whole number to a whole power must be whole in the rules, which it need not be here.
        is_small_power = b.op == "literal" and b.value in (1, 2, 3)
        quotient = node("truncate", node("/", a, b))
        return {
            "minus": node("-", a, b),
            "power": node("pow", a if is_small_power else node("/", a, 1), b),
            "log": node("log", b, a),
            "root": node("pow", b, node("/", 1, a)),
            "quotient": quotient,
            "rem": node("-", a, node("*", b, quotient)),
        }.get(kind)
