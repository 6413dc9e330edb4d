"""A program on a state that is one array, in which all lines of one shape are one operation.

The lines `w0<4`, `w1<4`, ... have one shape: they apply the same operator to operands of the same shapes. Their values
are the rows of one array, so a model of a thousand alike modules has no more operations than a model of two.
"""

import hashlib
import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxrare.families.markov.expressions.arithmetic import FORMS
from jaxrare.families.markov.expressions.expression import Expr
from jaxrare.families.markov.expressions.program import Program, compile_program
from jaxrare.numerics.rows import Fold, Rows, column, in_order

# A line's stack, and its row in that.
Place = tuple[int, int]
_LEAVES = ("variable", "constant", "literal")


class _Stack(NamedTuple):
    """It has `size` lines, whose `operands` come from the stacks `sources`. Constants have their `own` numbers."""

    op: str
    dtype: str
    size: int
    sources: tuple[int, ...]
    operands: tuple[Fold, ...]
    own: np.ndarray | None


class _Output(NamedTuple):
    """Some `rows` of each of its `stacks`, to be put in this `order`. It `needs` those and all that they read."""

    stacks: list[int]
    rows: list[Rows]
    order: Rows
    needs: list[int]


def _joins_in_any_order(op: str, dtype: str) -> bool:
    """A sum of floats whose rounding matters has the operator "exact +"."""
    return op in ("&", "|", "+") or (op in ("min", "max") and dtype == "int32")


def _operands_of(program: Program) -> dict[int, Sequence[int]]:
    """For each line that remains, the lines that it reads. A chain such as a+b+c becomes one line."""
    reads = {
        number: [] if op in _LEAVES else [operands] if op == "cast" else list(operands)
        for number, (op, operands, _) in enumerate(program.code)
    }
    readers = Counter(itertools.chain(program.outputs, *reads.values()))
    for number, (op, _, dtype) in enumerate(program.code):
        if _joins_in_any_order(op, dtype):
            terms = list[int]()
            for operand in reads[number]:
                other, _, other_dtype = program.code[operand]
                inner = reads.pop(operand) if (other, other_dtype, readers[operand]) == (op, dtype, 1) else [operand]
                # The longer list is extended, so that a long chain takes linear time.
                terms, inner = (terms, inner) if len(terms) >= len(inner) else (inner, terms)
                terms += inner
            reads[number] = terms
    return dict(reads)


def _stacks_of(program: Program, names: Sequence[str]) -> tuple[list[_Stack], dict[int, Place]]:
    numbers, tables = dict[tuple[str, str, tuple], int](), list[list[list[Any]]]()
    place, row_of_name = dict[int, Place](), {name: row for row, name in enumerate(names)}
    for number, reads in _operands_of(program).items():
        op, own, dtype = program.code[number]
        parts: list[tuple[int, list[Any]]] = [(place[line][0], [place[line][1]]) for line in reads]
        if op in _LEAVES:
            parts = [(-1, [row_of_name[own] if op == "variable" else own])]
        elif _joins_in_any_order(op, dtype):
            by_stack = itertools.groupby(sorted(place[line] for line in reads), key=lambda each: each[0])
            parts = [(stack, [row for _, row in places]) for stack, places in by_stack]
        stack = numbers.setdefault((op, dtype, tuple((source, len(rows)) for source, rows in parts)), len(numbers))
        if stack == len(tables):
            tables.append([[] for _ in parts])
        for table, (_, rows) in zip(tables[stack], parts, strict=True):
            table.append(rows)
        # A variable keeps its row of the state.
        place[number] = stack, row_of_name[own] if op == "variable" else len(tables[stack][0]) - 1

    stacks = [
        _finished(op, dtype, [source for source, _ in parts], tables[stack])
        for (op, dtype, parts), stack in numbers.items()
    ]
    return stacks, place


def _finished(op: str, dtype: str, sources: list[int], tables: list[list[list[Any]]]) -> _Stack:
    """`tables` has, for each source, the rows of it that each line reads."""
    size = len(tables[0])
    if op in _LEAVES:
        return _Stack(op, dtype, size, (), (), np.array(tables[0], dtype if op == "literal" else np.int32)[:, 0])
    # What all lines share is read once, and broadcast.
    distinct = (table[:1] if table.count(table[0]) == size else table for table in tables)
    return _Stack(op, dtype, size, tuple(sources), tuple(Fold(op, np.array(table)) for table in distinct), None)


class Stacked:
    """Hashable, and equal for models that differ only in their constants.

    The program's outputs are split into named groups of these `sizes`. The state has a row for each of the `names`.
    """

    def __init__(self, program: Program, names: Sequence[str], sizes: Mapping[str, int]) -> None:
        self.stacks, place = _stacks_of(program, names)
        self.lines, outputs = len(program.code), iter(program.outputs)
        self.outputs = {
            name: self._output([place[line] for line in itertools.islice(outputs, size)])
            for name, size in sizes.items()
        }
        self._key = hashlib.sha256(repr((program.code, program.outputs, names, sizes)).encode()).digest()

    def _output(self, places: list[Place]) -> _Output:
        distinct = sorted(set(places))
        by_stack = {stack: [row for _, row in each] for stack, each in itertools.groupby(distinct, lambda x: x[0])}
        position, needs = {each: index for index, each in enumerate(distinct)}, set(by_stack)
        for stack in reversed(range(len(self.stacks))):
            needs.update(self.stacks[stack].sources if stack in needs else ())
        order = Rows([position[each] for each in places])
        return _Output(list(by_stack), list(map(Rows, by_stack.values())), order, sorted(needs))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stacked) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


class Values:
    """A program's outputs in a `state`, whose first axis has the variables. Each is computed when it is asked for."""

    def __init__(self, xp: ModuleType, program: Stacked, constants: Any, state: Any) -> None:
        self.xp, self.state, self._program, self._constants = xp, state, program, constants
        self._done: dict[int, Any] = {}

    def rows(self, name: str, dtype: str) -> Any:
        """A row for each expression of this group."""
        xp, output, paths = self.xp, self._program.outputs[name], self.state.shape[1:]
        if not output.stacks:
            return xp.zeros((0, *paths), dtype)
        with np.errstate(all="ignore"):
            for stack in output.needs:
                if stack not in self._done:
                    self._done[stack] = self._computed(self._program.stacks[stack])
            pairs = zip(output.stacks, output.rows, strict=True)
            pieces = [rows(self._done[stack]).astype(dtype, copy=False) for stack, rows in pairs]
        if len({piece.shape[1:] for piece in pieces}) > 1:
            pieces = [xp.broadcast_to(piece, (len(piece), *paths)) for piece in pieces]
        joined = in_order(xp, pieces, output.order)
        return joined if joined.shape[1:] == paths else xp.broadcast_to(joined, (len(joined), *paths))

    def _computed(self, stack: _Stack) -> Any:
        xp, op = self.xp, stack.op
        if op == "variable":
            return self.state.astype(stack.dtype, copy=False)
        if stack.own is not None:
            return column(stack.own if op == "literal" else self._constants[stack.own].astype(stack.dtype), self.state)
        operands = [fold(xp, self._done[source]) for source, fold in zip(stack.sources, stack.operands, strict=True)]
        if op == "cast":
            return operands[0].astype(stack.dtype)
        if not _joins_in_any_order(op, stack.dtype):
            return FORMS[op](xp, *operands)
        value = reduce(partial(FORMS[op], xp), operands)
        # Lines that differ only in the order of their terms may have come out as one row.
        return value if len(value) == stack.size else xp.repeat(value, stack.size, axis=0)


Groups = Mapping[str, Sequence[Expr]]


def stack_up(groups: Groups, names: Sequence[str], rough: Groups | None = None) -> tuple[Stacked, np.ndarray]:
    """The program for these groups of expressions, and its traced constants. `rough` numbers need no exact last bit."""
    exact, groups = list(itertools.chain(*groups.values())), {**groups, **(rough or {})}
    program, constants = compile_program(list(itertools.chain(*groups.values())), exact)
    return Stacked(program, names, {name: len(group) for name, group in groups.items()}), constants
