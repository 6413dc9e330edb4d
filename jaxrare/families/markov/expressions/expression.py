"""Typed expressions over a model's variables. Parts that read no variable are worked out at once."""

import math
import numbers
import operator
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from jaxrare.families.markov.expressions.arithmetic import FORMS, exact_form
from jaxrare.families.markov.expressions.operators import COMPARISONS, ROUNDING
from jaxrare.runtime.errors import InputError, as_scalar, shown

BOOL, INT, REAL = "bool", "int", "double"
# Variables stay within this, so that a sum of two fits an int32.
LARGEST_INT = 2**30 - 1
ROUGHLY = "roughly"


# The operators that stand between their operands, from the loosest to the tightest.
_BINDING = {"?": 0, "|": 1, "&": 2, "!": 3, **dict.fromkeys(["=", "!=", "<", "<=", ">", ">="], 4)}
_BINDING |= {"+": 5, "-": 5, "*": 6, "/": 6}
_LONGEST = 200


def _binary(op: str, reflected: bool = False) -> Callable[[Any, Any], Any]:
    return lambda self, other: apply(op, other, self) if reflected else apply(op, self, other)


class Expr:
    """Build one from the variables of `Rules` with + - * / % ** abs, comparisons, & | ~ and `where`."""

    # `size` bounds a whole number's magnitude. A `traced` constant can change without a new compilation.
    # A variable that is not `signed` is never negative. A saved study knows a node by its `plain` form, if it has one.
    # A constant or a formula has the `name` that its file gave it.
    # A constant that was worked out from others has that `operation`.
    # One that comes from a `Tracked` number has its `moved` values.
    __slots__ = ("args", "moved", "name", "op", "operation", "plain", "signed", "size", "traced", "type", "value")
    __array_ufunc__ = None

    def __init__(
        self, op: str, type: str, args: tuple["Expr", ...] = (), value: Any = None, size: float = math.inf
    ) -> None:
        self.op, self.type, self.args, self.value, self.size, self.traced = op, type, args, value, size, False
        self.signed = True
        self.plain: Expr | None = None
        self.name: str | None = None
        self.operation: Expr | None = None
        self.moved: np.ndarray | None = None

    @property
    def is_constant(self) -> bool:
        return self.op == "constant"

    @property
    def dtype(self) -> str:
        """A whole number that might overflow an int32 is held in a float64."""
        return "bool" if self.type == BOOL else "int32" if self.type == INT and self.size < 2**31 else "float64"

    def where(self, then: object, otherwise: object) -> "Expr":
        """`then` where this condition holds, and `otherwise` elsewhere."""
        return apply("?", self, then, otherwise)

    __add__, __radd__, __sub__, __rsub__ = _binary("+"), _binary("+", True), _binary("-"), _binary("-", True)
    __mul__, __rmul__, __truediv__, __rtruediv__ = _binary("*"), _binary("*", True), _binary("/"), _binary("/", True)
    __mod__, __rmod__, __pow__, __rpow__ = _binary("mod"), _binary("mod", True), _binary("pow"), _binary("pow", True)
    __and__, __rand__, __or__, __ror__ = _binary("&"), _binary("&", True), _binary("|"), _binary("|", True)
    __lt__, __le__, __gt__, __ge__ = _binary("<"), _binary("<="), _binary(">"), _binary(">=")
    __eq__, __ne__ = _binary("="), _binary("!=")
    __hash__ = object.__hash__

    def __invert__(self) -> "Expr":
        return apply("!", self)

    def __neg__(self) -> "Expr":
        # The opposite of the real 0 is −0, which a division tells from 0.
        plain = apply("-", 0, self)
        return _standing_for(plain, apply("*", -1, self)) if self.type == REAL else plain

    def __abs__(self) -> "Expr":
        return apply("abs", self)

    def __bool__(self) -> bool:
        raise InputError("An expression has no truth value yet. Use & | ~ and .where(a, b), not and, or, not and if.")

    def __repr__(self) -> str:
        return f"Expr({self.op if self.args else self.value}: {self.type})"


def constant(value: object, traced: bool = False) -> Expr:
    if isinstance(value := as_scalar(value), bool):
        return Expr("constant", BOOL, value=bool(value))
    if not isinstance(value, numbers.Real) or (isinstance(value, int) and abs(value) > 10**308):
        raise InputError(f"Expected a number, a boolean or an expression, not {shown(value)}.")
    whole = isinstance(value, numbers.Integral)
    node = Expr(
        "constant",
        INT if whole else REAL,
        value=int(value) if isinstance(value, numbers.Integral) else float(value),
        size=abs(float(value)),
    )
    node.traced, node.moved = traced or not whole, getattr(value, "moved", None)
    return node


def variable(name: str, type: str, size: float = math.inf, signed: bool = True) -> Expr:
    node = Expr("variable", type, value=name, size=size)
    node.signed = signed
    return node


def expression(value: object, type: str | None = None, what: str = "This") -> Expr:
    """`type` REAL accepts whole numbers too."""
    node = value if isinstance(value, Expr) else constant(value)
    if type not in (None, node.type) and (type, node.type) != (REAL, INT):
        raise InputError(f"Type error: {what} must be {'a number' if type == REAL else type}, not {node.type}.")
    return node


def _result_type(op: str, args: tuple[Expr, ...]) -> str:
    types = [arg.type for arg in args]
    operands = types[1:] if op == "?" else types
    logical = op in ("!", "&", "|") or (op in ("=", "!=", "?") and operands[0] == BOOL)
    if any((kind == BOOL) != logical for kind in operands) or (op == "?" and types[0] != BOOL):
        raise InputError(f"Type error: {op!r} cannot be applied to {', '.join(types)}.")
    if logical or op in COMPARISONS:
        return BOOL
    if op in ("/", "log") or (op == "pow" and args[1].is_constant and args[1].value < 0):
        return REAL
    return INT if op in ROUNDING or REAL not in operands else REAL


def operand_dtype(node: Expr) -> str:
    """The type that the numbers among a node's arguments are brought to."""
    wide = any(part.dtype == "float64" for part in (node, *node.args))
    return "float64" if wide else "int32"


def apply(op: str, *values: object) -> Expr:
    args = tuple(map(expression, values))
    kind = _result_type(op, args)
    if all(arg.is_constant for arg in args):
        operands = (np.bool_(arg.value) if arg.type == BOOL else np.float64(arg.value) for arg in args)
        with np.errstate(all="ignore"):
            value = FORMS[exact_form(op, kind == INT)](np, *operands)
        whole = kind == INT and math.isfinite(value)
        folded = constant(int(value) if whole else value.item(), any(arg.traced for arg in args))
        folded.operation = Expr(op, kind, args)
        if any(arg.moved is not None for arg in args):
            with np.errstate(all="ignore"):
                folded.moved = FORMS[op](np, *(_moved(arg) for arg in args))
        return folded
    if op == "?" and args[0].is_constant and args[1].type == args[2].type:
        return args[1 if args[0].value else 2]
    if op in ("&", "|"):
        for fixed, other in (args, args[::-1]):
            if fixed.is_constant:
                return other if fixed.value == (op == "&") else fixed
    # These products are exact, or rounded once, and cost far less than a power.
    if op == "pow" and args[1].is_constant and not args[1].traced and 2 <= args[1].value <= (6 if kind == INT else 2):
        return _standing_for(Expr(op, kind, args), reduce(operator.mul, [args[0]] * args[1].value))
    return Expr(op, kind, args, size=_size(op, args) if kind == INT else math.inf)


def _moved(node: Expr) -> np.ndarray:
    return np.array(node.value, bool if node.type == BOOL else float) if node.moved is None else node.moved


def _standing_for(plain: Expr, node: Expr) -> Expr:
    """`node` is new, and is a more exact or a cheaper form of `plain`."""
    if not node.is_constant:
        node.plain = plain
    return node


def _size(op: str, args: tuple[Expr, ...]) -> float:
    """Infinite for a whole number that may be undefined, since only a float can hold a NaN."""
    sizes = [arg.size for arg in args if arg.type != BOOL]
    if op == "mod":
        return sizes[1] if max(sizes) < 2**31 and args[1].is_constant and args[1].value != 0 else math.inf
    if op in ("min", "max", "abs", "?"):
        return max(sizes)
    if math.inf in sizes:
        return math.inf
    return sum(sizes) if op in ("+", "-") else math.prod(max(size, 1) for size in sizes) if op == "*" else math.inf


def roughly(node: Expr) -> Expr:
    """The same number, for a comparison that its last bit cannot sway, such as one with 0."""
    return node if node.is_constant or node.type != REAL else _standing_for(node, Expr(ROUGHLY, REAL, (node,)))


def nearest(node: Expr) -> Expr:
    """PRISM's `round`. A half goes up. floor(x + 0.5) would also raise the last float below a half."""
    below = apply("floor", node)
    return _standing_for(apply("floor", node + 0.5), below + (node - below >= 0.5).where(1, 0))


def logarithm(node: Expr, base: Expr) -> Expr:
    """PRISM's `log`."""
    above, below = apply("log", node), apply("log", base)
    is_base = (base > 0) & (base != 1) & (base < math.inf)
    return _standing_for(above / below, is_base.where(above, math.nan) / below)


def all_of(conditions: Iterable[object]) -> Expr:
    return reduce(operator.and_, conditions, constant(True))


def any_of(conditions: Iterable[object]) -> Expr:
    return reduce(operator.or_, conditions, constant(False))


def nodes_of(roots: Iterable[Expr], known: Container[Expr] = frozenset()) -> Iterator[Expr]:
    """Every node once, after its arguments, but for the `known`. Not recursive, since a long sum is a deep tree."""
    seen: set[int] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif id(node) not in seen and node not in known:
            seen.add(id(node))
            stack += [(node, True), *((arg, False) for arg in reversed(node.args))]


def names_in(*roots: Expr) -> set[str]:
    return {node.value for node in nodes_of(roots) if node.op == "variable"}


def text_of(root: Expr) -> str:
    """Constants and formulas within it keep their names. A long text is cut short."""
    text, waiting = "", list(_pieces(root))[::-1]
    while waiting and len(text) < _LONGEST:
        piece = waiting.pop()
        if isinstance(piece, str):
            text += piece
        else:
            waiting += [piece.name] if piece.name and piece.op != "variable" else list(_pieces(piece))[::-1]
    return text + "..." * bool(waiting)


def _pieces(node: Expr) -> Iterator[str | Expr]:
    if node.op == ROUGHLY:
        yield node.args[0]
    elif node.op == "variable":
        yield node.value
    elif node.is_constant:
        yield str(node.value).lower() if node.type == BOOL else f"{node.value:.12g}"
    elif node.op not in _BINDING:
        yield from (f"{node.op}(", node.args[0], *(piece for arg in node.args[1:] for piece in (",", arg)), ")")
    elif node.op == "!":
        yield from ("!", *_operand(node.args[0], max(_BINDING.values())))
    elif node.op == "?":
        test, then, otherwise = (_operand(arg, 1) for arg in node.args)
        yield from (*test, " ? ", *then, " : ", *otherwise)
    else:
        binding, sign = _BINDING[node.op], f" {node.op} " if node.op in "&|" else node.op
        yield from (*_operand(node.args[0], binding), sign, *_operand(node.args[1], binding + 1))


def _operand(node: Expr, binding: int) -> tuple[str | Expr, ...]:
    is_loose = not node.name and _BINDING.get(node.op, binding) < binding
    return ("(", node, ")") if is_loose else (node,)


# Where an expression has no value. PRISM stops there, and a comparison must not quietly call it false.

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
