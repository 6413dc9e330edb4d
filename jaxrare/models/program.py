"""Expressions as straight-line code for NumPy or JAX, with their constants kept apart from their structure."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxrare.models.expressions import FUNCTIONS, Expr, nodes_of, operand_dtype


class Program(NamedTuple):
    """Hashable, and equal for models that differ only in their constants."""

    code: tuple[tuple[str, Any, str], ...]
    outputs: tuple[int, ...]

    def run(self, xp: ModuleType, constants: Any, variables: Mapping[str, Any]) -> list[Any]:
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for op, operands, dtype in self.code:
                if op in FUNCTIONS:
                    value = FUNCTIONS[op](xp, *[values[index] for index in operands])
                elif op == "literal":
                    value = np.dtype(dtype).type(operands)
                else:
                    value = {"variable": variables, "constant": constants, "cast": values}[op][operands].astype(dtype)
                values.append(value)
        return [values[index] for index in self.outputs]


def compile_program(outputs: Sequence[Expr]) -> tuple[Program, np.ndarray]:
    """The program, and its traced constants. Equal subexpressions are computed once."""
    lines: dict[tuple[str, Any, str], int] = {}
    place: dict[int, int] = {}
    constants: list[float] = []

    def emit(*line: Any) -> int:
        return lines.setdefault(line, len(lines))

    def operand(arg: Expr, dtype: str) -> int:
        return place[id(arg)] if arg.dtype in ("bool", dtype) else emit("cast", place[id(arg)], dtype)

    for node in nodes_of(outputs):
        if node.args:
            dtype = operand_dtype(node)
            place[id(node)] = emit(node.op, tuple(operand(arg, dtype) for arg in node.args), node.dtype)
        elif node.traced:
            place[id(node)] = emit("constant", len(constants), node.dtype)
            constants.append(node.value)
        else:
            place[id(node)] = emit("literal" if node.is_constant else "variable", node.value, node.dtype)
    # Never empty, because a kernel's arguments may not be.
    return Program(tuple(lines), tuple(place[id(node)] for node in outputs)), np.array([*constants, 0], np.float64)


def evaluate(node: Expr, variables: Mapping[str, np.ndarray], size: int) -> np.ndarray:
    program, constants = compile_program([node])
    return np.broadcast_to(program.run(np, constants, variables)[0], size)
