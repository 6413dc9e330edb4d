"""From the syntax of an expression to its typed form: names, constants, formulas and functions."""

import operator
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from jaxrare.families.markov.expressions.arrays import Array, check_array_size, chosen, element, mapped
from jaxrare.families.markov.expressions.expression import (
    BOOL,
    INT,
    REAL,
    Expr,
    apply,
    constant,
    expression,
    logarithm,
    nearest,
)
from jaxrare.families.markov.expressions.operators import FUNCTIONS
from jaxrare.runtime.errors import InputError, LimitError, is_number, shown, unknown

MAX_DEPTH = 5000
MAX_NODES = 1_000_000

_ARITY = {"!": 1, "negate": 1, "?": 3, "floor": 1, "ceil": 1, "round": 1, "abs": 1, "sign": 1, "truncate": 1}
_DERIVED: dict[str, Any] = {
    "negate": lambda a: -a,
    "=>": lambda a, b: ~a | b,
    "<=>": lambda a, b: ~a == ~b,
    "round": nearest,
    "truncate": lambda a: apply("sign", a) * apply("floor", abs(a)),
    "log": logarithm,
}


class Node(NamedTuple):
    """`op` is an operator, or "literal", "name", "label" or "call" with a `value`. `where` is a file and line.

    "value" holds a finished expression, "local" a renaming for its one argument, and "function" the name of one of
    PRISM's, which a module may rename. "array" lists its elements, "construct" has a length and a body that reads its
    `value` as the index, and "element" has an array and an index. "result", "temporal" and "filter" are a property's.
    """

    op: str
    args: tuple["Node", ...]
    where: str
    value: Any = None


class Definition(NamedTuple):
    """A constant (with a type, and no body if open), a formula or label, or a function (with parameters)."""

    body: Node | None
    where: str
    type: str | None = None
    parameters: tuple[str, ...] | None = None


class Replacing(float):
    """A given value that overrules the one in a constant's definition."""


def _tracking(function: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Tracked", other: object) -> Any:
        if not isinstance(other, int | float):
            return NotImplemented
        values, moved = [float(self), float(other)], [self.moved, getattr(other, "moved", other)]
        order = slice(None, None, -1 if reflected else 1)
        with np.errstate(all="ignore"):
            return Tracked(function(*values[order]), function(*moved[order]))

    return method


class Tracked(Replacing):
    """A number, with the values that it has where the constants are `moved` a little. Its arithmetic keeps those."""

    moved: np.ndarray

    def __new__(cls, value: float, moved: np.ndarray) -> "Tracked":
        number = super().__new__(cls, value)
        number.moved = moved
        return number

    __add__ = __radd__ = _tracking(operator.add)
    __mul__ = __rmul__ = _tracking(operator.mul)
    __sub__, __rsub__ = _tracking(operator.sub), _tracking(operator.sub, True)
    __truediv__, __rtruediv__ = _tracking(operator.truediv), _tracking(operator.truediv, True)
    __pow__, __rpow__ = _tracking(operator.pow), _tracking(operator.pow, True)


class _PlacedError(InputError):
    pass


@contextmanager
def at(where: str) -> Iterator[None]:
    """Put the place before an error that has none yet."""
    try:
        yield
    except (_PlacedError, LimitError):
        raise
    except InputError as error:
        raise _PlacedError(f"{where}: {error}") from None


def error_at(where: str, message: object) -> InputError:
    return _PlacedError(f"{where}: {message}")


Resolving = Generator[Any, Any, Any]
Renaming = Mapping[str, str]


@dataclass
class Scope:
    """Definitions are resolved when first used, so their order does not matter. Labels keep their quotes."""

    given: Mapping[str, Any] = field(default_factory=dict)
    values: dict[str, Expr] = field(default_factory=dict)
    definitions: dict[str, Definition] = field(default_factory=dict)
    properties: dict[str, Any] = field(default_factory=dict)
    rewards: dict[str, Any] = field(default_factory=dict)
    _resolved: dict[Any, tuple[Expr, Any]] = field(default_factory=dict)
    _open: list[str] = field(default_factory=list)
    _nodes: int = 0
    # Whether the given constants are another model's, so that this one may lack some or fix them itself.
    borrowed: bool = False
    # While a property is read: the meaning of its operators, and of the names of other properties.
    operators: Callable[[Node], Expr] | None = None

    def define(self, name: str, meaning: Expr | Array | Definition, where: str) -> None:
        if name in self.values or name in self.definitions:
            raise error_at(where, f"{shown(name)} is declared twice.")
        (self.definitions if isinstance(meaning, Definition) else self.values)[name] = meaning  # type: ignore[assignment]

    def joined(self, later: "Scope") -> "Scope":
        """A new scope with the names of both. The later one's properties keep their positions."""
        earlier = {
            name: entry
            for name, entry in self.properties.items()
            if not later.properties or not (name in later.properties or name.isdigit())
        }
        return Scope(
            {**self.given, **later.given},
            self.values | later.values,
            self.definitions | later.definitions,
            later.properties | earlier,
            self.rewards | later.rewards,
        )

    def open_constants(self) -> list[str]:
        return [name for name, definition in self.definitions.items() if definition.body is None]

    def real_constants(self) -> dict[str, float]:
        """Those that have a value."""
        found = {}
        for name, definition in self.definitions.items():
            if definition.type == REAL and definition.parameters is None:
                with suppress(InputError):
                    found[name] = self.fixed(Node("name", (), definition.where, name), REAL, name)
        return found

    def check_given(self) -> None:
        for name in () if self.borrowed else self.given:
            defined = name in self.definitions and self.definitions[name].body is not None
            if defined and not isinstance(self.given[name], Replacing):
                raise error_at(self.definitions[name].where, f"{name} is defined here, so --const cannot set it.")
            if name not in self.definitions:
                raise unknown("constant", name, self.open_constants())

    def used_constants(self) -> frozenset[str]:
        """Those of the given ones that have been read so far."""
        return frozenset(key[0] for key in self._resolved if key[0] in self.given)

    def resolve(self, node: Node, type: str | None = None, what: str = "", renaming: Renaming | None = None) -> Expr:
        value = self.resolve_any(node, renaming)
        with at(node.where):
            return _scalar(value, type, what)

    def resolve_any(self, node: Node, renaming: Renaming | None = None) -> Expr | Array:
        """Generators stand in for recursion, so that depth is limited by choice and not by Python's stack."""
        stack, value = [self._resolve(node, renaming or {}, {})], None
        self._open.clear()
        while stack:
            try:
                stack.append(stack[-1].send(value))
                value, self._nodes = None, self._nodes + 1
            except StopIteration as done:
                stack.pop()
                value = done.value
            if len(stack) > MAX_DEPTH or self._nodes > MAX_NODES:
                raise LimitError(
                    f"{node.where}: expressions are nested deeper than {MAX_DEPTH:,}, or have over {MAX_NODES:,} parts."
                )
        assert value is not None
        return value

    def fixed(self, node: Node, type: str, what: str, renaming: Renaming | None = None) -> Any:
        value = self.resolve(node, type, what, renaming)
        if not value.is_constant:
            raise error_at(node.where, f"{what} must be constant.")
        return value.value

    def _resolve(self, node: Node, renaming: Renaming, arguments: Mapping[str, Expr]) -> Resolving:
        if node.op == "value":
            return node.value
        if node.op == "local":
            return (yield self._resolve(node.args[0], node.value, arguments))
        if node.op in ("result", "temporal", "filter") or self._names_a_property(node):
            assert self.operators is not None
            return self.operators(node)
        if node.op == "construct":
            return (yield from self._constructed(node, renaming, arguments))
        args = []
        for arg in node.args:
            args.append((yield self._resolve(arg, renaming, arguments)))
        if node.op == "name" and node.value in arguments:
            return arguments[node.value]
        if node.op in ("name", "label", "call"):
            return (yield from self._named(node, args, renaming))
        with at(node.where):
            if node.op == "function":
                # A variable may share a function's name, and then the renaming is the variable's.
                shared = node.value in self.values or node.value in self.definitions
                return _applied(node.value if shared else renaming.get(node.value, node.value), args)
            return constant(node.value) if node.op == "literal" else _applied(node.op, args)

    def _names_a_property(self, node: Node) -> bool:
        is_other = node.op == "label" and self.operators is not None and node.value in self.properties
        return is_other and f'"{node.value}"' not in self.values and f'"{node.value}"' not in self.definitions

    def _constructed(self, node: Node, renaming: Renaming, arguments: Mapping[str, Expr]) -> Resolving:
        length = yield self._resolve(node.args[0], renaming, arguments)
        if not (isinstance(length, Expr) and length.is_constant and length.type == INT and length.value >= 0):
            raise error_at(node.where, "an array's length must be a constant whole number.")
        with at(node.where):
            check_array_size(length.value)
        elements = []
        for index in range(length.value):
            elements.append((yield self._resolve(node.args[1], renaming, {**arguments, node.value: constant(index)})))
        with at(node.where):
            return Array(elements)

    def _named(self, node: Node, args: list[Expr], renaming: Renaming) -> Resolving:
        name = f'"{node.value}"' if node.op == "label" else node.value
        # PRISM expands formulas before it renames a module, so the renaming reaches into them.
        if name not in self.definitions or self.definitions[name].type is not None:
            name, renaming = renaming.get(name, name), {}
        if name in self.values and node.op != "call":
            return self.values[name]
        if name not in self.definitions:
            raise error_at(node.where, self._unknown(node, name))
        definition = self.definitions[name]
        parameters = definition.parameters or ()
        if len(parameters) != len(args):
            raise error_at(node.where, f"{shown(name)} takes {len(parameters)} arguments, not {len(args)}.")
        key = name, id(renaming) if renaming else 0, *map(id, args)
        if key not in self._resolved:
            if name in self._open:
                circle = " -> ".join([*self._open[self._open.index(name) :][:20], name])
                raise error_at(definition.where, f"circular definition: {circle}.")
            self._open.append(name)
            if definition.body is None or isinstance(self.given.get(name), Replacing):
                value = self._given(name, definition)
            else:
                value = yield self._resolve(definition.body, renaming, dict(zip(parameters, args, strict=True)))
            self._open.pop()
            value = _declared(name, definition, value)
            if isinstance(value, Expr) and not args:
                value.name = value.name or name
            # The arguments and the renaming are kept, so that their ids are not used again.
            self._resolved[key] = value, (args, renaming)
        return self._resolved[key][0]

    def _unknown(self, node: Node, name: str) -> str:
        known = [*self.values, *self.definitions]
        if node.op == "label":
            return str(unknown("label", node.value, [other[1:-1] for other in known if other[0] == '"']))
        hint = f' A label needs its quotes, "{name}".' if f'"{name}"' in known else ""
        return f"{unknown('name', name, [other for other in known if other[0] != chr(34)])}{hint}"

    def _given(self, name: str, definition: Definition) -> Expr:
        if name not in self.given:
            missing = [other for other in self.open_constants() if other not in self.given]
            flag = ",".join(f"{other}=..." for other in missing)
            raise error_at(definition.where, f"undefined constants: {', '.join(missing)}. Pass --const {flag}")
        value = self.given[name]
        with at(f"{definition.where}: the value of {name}"):
            return constant(int(value) if definition.type == INT and is_number(value) and value % 1 == 0 else value)


def _scalar(value: Expr | Array | None, type: str | None, what: str) -> Expr:
    if isinstance(value, Array):
        raise InputError(f"Type error: {what or 'this'} must be a single value, not an array.")
    return expression(value, type, what)


def _declared(name: str, definition: Definition, value: Any) -> Any:
    if isinstance(value, Array):
        return mapped(value, lambda each: _declared(name, definition, each))
    with at(definition.where):
        expression(value, BOOL if name[0] == '"' else definition.type, name)
        if definition.type is None or definition.parameters is not None:
            return value
        if not value.is_constant:
            raise InputError(f"the constant {name} depends on a variable.")
        declared = constant(float(value.value) if definition.type == REAL else value.value, traced=True)
        declared.operation, declared.moved = value.operation, value.moved
        return declared


def _applied(op: str, args: list[Any]) -> Any:
    if op in ("array", "element"):
        return Array(args) if op == "array" else element(*args)
    if any(isinstance(arg, Array) for arg in args):
        if op != "?" or isinstance(args[0], Array):
            raise InputError(f"Type error: {op!r} cannot be applied to an array.")
        return chosen(*args)
    if op in ("min", "max") and args:
        return reduce(lambda a, b: apply(op, a, b), args)
    if op not in _DERIVED and op not in FUNCTIONS:
        raise unknown("function", op, ("min", "max", "floor", "ceil", "round", "pow", "mod", "log"))
    if len(args) != _ARITY.get(op, 2):
        raise InputError(f"{op} takes {_ARITY.get(op, 2)} arguments, not {len(args)}.")
    return _DERIVED[op](*args) if op in _DERIVED else apply(op, *args)
