"""Expressions as straight-line code for NumPy or JAX, with their constants kept apart from their structure."""

import itertools
import math
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxrare.families.markov.expressions.arithmetic import FORMS, exact_form
from jaxrare.families.markov.expressions.expression import BOOL, INT, REAL, ROUGHLY, Expr, nodes_of, operand_dtype
from jaxrare.families.markov.expressions.operators import COMPARISONS, ROUNDING, SUBNORMAL

Line = tuple[str, Any, str]

_VALUES_IN_A_BATCH = 2**22


class Program(NamedTuple):
    """Hashable, and equal for models that differ only in their constants.

    `spent` has, for each line, the lines that nothing reads after it. At most `width` values are kept at a time.
    """

    code: tuple[Line, ...]
    outputs: tuple[int, ...]
    spent: tuple[tuple[int, ...], ...]
    width: int

    @property
    def operations(self) -> int:
        """The work for one state, in additions."""
        return sum(30 if op.endswith((" pow", " log")) else 1 for op, _, _ in self.code)

    def run(self, xp: ModuleType, constants: Any, variables: Mapping[str, Any]) -> list[Any]:
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for (op, operands, dtype), spent in zip(self.code, self.spent, strict=True):
                if op in FORMS:
                    value = FORMS[op](xp, *[values[index] for index in operands])
                elif op == "literal":
                    value = np.dtype(dtype).type(operands)
                else:
                    value = {"variable": variables, "constant": constants, "cast": values}[op][operands].astype(dtype)
                values.append(value)
                for index in spent:
                    values[index] = None
        return [values[index] for index in self.outputs]

    def column(self, constants: np.ndarray, variables: Mapping[str, np.ndarray], size: int) -> np.ndarray:
        """The first output in each of `size` states, in NumPy, a batch at a time."""
        if size <= (batch := batch_for(self.width)):
            return np.broadcast_to(self.run(np, constants, variables)[0], size)
        whole = {name: np.broadcast_to(values, size) for name, values in variables.items()}
        parts = []
        for first in range(0, size, batch):
            part = {name: values[first : first + batch] for name, values in whole.items()}
            parts.append(self.column(constants, part, min(batch, size - first)))
        return np.concatenate(parts)


def batch_for(width: int) -> int:
    """How many states NumPy can take at once in little memory, with this many values for each."""
    return max(_VALUES_IN_A_BATCH // width, 64)


def compile_program(outputs: Sequence[Expr], exact: Sequence[Expr] | None = None) -> tuple[Program, np.ndarray]:
    """The program, and its traced constants. Equal subexpressions are computed once. See `forms_of` for `exact`."""
    lines: dict[Line, int] = {}
    place: dict[int, int] = {}
    constants: list[float] = []

    def emit(*line: Any) -> int:
        return lines.setdefault(line, len(lines))

    def operand(arg: Expr, node: Expr) -> int:
        if arg.dtype not in ("bool", operand_dtype(node)):
            return emit("cast", place[id(arg)], operand_dtype(node))
        if (arg.type, arg.dtype, node.type) == (INT, "float64", REAL):
            return emit("whole to real", (place[id(arg)],), "float64")
        return place[id(arg)]

    nodes = list(nodes_of(outputs))
    forms = forms_of(nodes, exact)
    for node in nodes:
        if node.op == ROUGHLY:
            place[id(node)] = place[id(node.args[0])]
        elif node.args:
            place[id(node)] = emit(forms[id(node)], tuple(operand(arg, node) for arg in node.args), node.dtype)
        elif node.traced:
            place[id(node)] = emit("constant", len(constants), node.dtype)
            constants.append(node.value)
        else:
            place[id(node)] = emit("literal" if node.is_constant else "variable", node.value, node.dtype)
    # Never empty, because a kernel's arguments may not be.
    return _program(tuple(lines), tuple(place[id(node)] for node in outputs)), np.array([*constants, 0], np.float64)


def _program(code: tuple[Line, ...], outputs: tuple[int, ...]) -> Program:
    last_reader: dict[int, int] = {}
    for number, (op, operands, _) in enumerate(code):
        last_reader |= dict.fromkeys(operands if op in FORMS else [operands] if op == "cast" else [], number)
    spent: list[list[int]] = [[] for _ in code]
    for index in sorted(last_reader.keys() - set(outputs)):
        spent[last_reader[index]].append(index)
    width = 1 + max(itertools.accumulate(1 - len(indices) for indices in spent), default=0)
    return Program(code, outputs, tuple(map(tuple, spent)), width)


def evaluate(node: Expr, variables: Mapping[str, np.ndarray], size: int) -> np.ndarray:
    program, constants = compile_program([node])
    return program.column(constants, variables, size)


# Where in an expression the last bit can matter, so that only those operations pay for it.
#
# It matters in whatever a comparison, a whole number or a logarithm reads, and in the terms of a sum that can cancel:
# the rate 1 − n/N must be 0 at n = N, and not negative. Elsewhere an error in the last bit stays there.

# What is asked of a node: nothing; the last bit of its + − × ÷, which is cheap; or the last bit of everything.
_NOTHING, _CHEAP, _ALL = range(3)
_SUMS = ("+", "-", "mod")
# Within 2^±this, no number is subnormal.
_NORMAL_SPAN = 1000


def forms_of(nodes: Sequence[Expr], exact: Sequence[Expr] | None = None) -> dict[int, str]:
    """For the id of each operation, its name in `FORMS`. `nodes` has every node after its arguments.

    If only some outputs need be `exact`, so are the conditions, and whatever those read.
    """
    spans, forms = _spans(nodes), {}
    asked = _demands(nodes, spans)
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


def _tests_sign(node: Expr, spans: dict[int, float]) -> bool:
    """As in `rate > 0`. Rounding changes no sign, unless a sum cancels or a number underflows."""
    has_zero = any(arg.is_constant and arg.value == 0 for arg in node.args)
    return node.op in COMPARISONS and has_zero and all(spans[id(arg)] <= _NORMAL_SPAN for arg in node.args)


def _demands(nodes: Sequence[Expr], spans: dict[int, float]) -> dict[int, int]:
    asked, signed = dict.fromkeys(map(id, nodes), _NOTHING), _maybe_negative(nodes)
    for node in reversed(nodes):
        op, demand = node.op, asked[id(node)]
        if _tests_sign(node, spans):
            demand = _NOTHING
        elif op in (*COMPARISONS, *ROUNDING, "mod", "-") or (op == "pow" and node.type == INT):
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


def _is_square(node: Expr) -> bool:
    if node.op == "pow":
        return node.args[1].is_constant and node.args[1].value % 2 == 0
    return node.op == "*" and node.args[0] is node.args[1]


def _maybe_negative(nodes: Sequence[Expr]) -> set[int]:
    found: set[int] = set()
    for node in nodes:
        signs = [id(arg) in found for arg in node.args]
        if not node.args:
            negative = node.value < 0 if node.is_constant else node.signed
        elif node.type == BOOL or node.op == "abs" or _is_square(node):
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
        elif node.op == "pow" and node.type != INT and node.args[1].is_constant:
            span = inner[0] * max(abs(node.args[1].value), 1)
        elif node.op == "pow":
            span = math.inf if node.type != INT else math.log2(max(node.args[0].size, 2)) * max(node.args[1].size, 1)
        else:
            span = max(inner)
        spans[id(node)] = span
    return spans
