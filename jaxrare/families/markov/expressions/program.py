"""Expressions as straight-line code for NumPy or JAX, with their constants kept apart from their structure."""

import itertools
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxrare.families.markov.expressions.arithmetic import FORMS
from jaxrare.families.markov.expressions.exactness import forms_of
from jaxrare.families.markov.expressions.expression import INT, REAL, ROUGHLY, Expr, nodes_of, operand_dtype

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
