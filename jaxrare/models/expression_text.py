"""An expression as PRISM's language writes it, for messages."""

from collections.abc import Iterator

from jaxrare.models.expressions import BOOL, ROUGHLY, Expr

# The operators that stand between their operands, from the loosest to the tightest.
_BINDING = {"?": 0, "|": 1, "&": 2, "!": 3, **dict.fromkeys(["=", "!=", "<", "<=", ">", ">="], 4)}
_BINDING |= {"+": 5, "-": 5, "*": 6, "/": 6}
_LONGEST = 200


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
