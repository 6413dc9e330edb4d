"""How far a state is from a condition, read off the condition's formula."""

from jaxrare.models.expressions import BOOL, INT, Expr, apply, constant, nodes_of

_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "=": "!=", "!=": "="}


def _gap(op: str, a: Expr, b: Expr, holds: Expr) -> Expr:
    if op == "!=":
        return holds.where(0.0, 1.0)
    gap = abs(a - b) if op == "=" else b - a if op[0] == ">" else a - b
    strict = op in "<>" and a.type == b.type == INT
    return holds.where(0.0, apply("max", gap + 1 if strict else gap, 1e-3))


def distance_to(condition: Expr) -> Expr:
    """0 where it holds. A comparison gives its gap; "and" adds its parts' distances, and "or" takes the least."""
    found: dict[int, tuple[Expr, Expr]] = {}
    for node in nodes_of([condition]):
        if node.type != BOOL:
            continue
        if node.op == "!":
            found[id(node)] = found[id(node.args[0])][::-1]
        elif node.op in ("&", "|"):
            side = int(node.op == "|")
            left, right = (found[id(arg)] for arg in node.args)
            pair = left[side] + right[side], apply("min", left[1 - side], right[1 - side])
            found[id(node)] = pair[side], pair[1 - side]
        elif node.op in _OPPOSITE and node.args[0].type != BOOL:
            a, b = node.args
            found[id(node)] = _gap(node.op, a, b, node), _gap(_OPPOSITE[node.op], a, b, ~node)
        else:
            found[id(node)] = node.where(0.0, 1.0), node.where(1.0, 0.0)
    return found[id(condition)][0] + constant(0.0)
