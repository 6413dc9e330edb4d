"""How far a state is from a condition, read off the condition's formula."""

import itertools
from collections.abc import Callable

from jaxrare.families.markov.expressions.expression import BOOL, INT, Expr, any_of, apply, constant, names_in, nodes_of
from jaxrare.families.markov.models.origin import origin_of
from jaxrare.families.markov.models.rules import Rules, actions_of

# The distances to a condition and to its opposite.
Pair = tuple[Expr, Expr]
Phases = dict[str, list[tuple[Expr, float]]]

_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "=": "!=", "!=": "="}


def _gap(op: str, a: Expr, b: Expr, holds: Expr) -> Expr:
    if op == "!=":
        return holds.where(0.0, 1.0)
    gap = abs(a - b) if op == "=" else b - a if op[0] == ">" else a - b
    strict = op in "<>" and a.type == b.type == INT
    return holds.where(0.0, apply("max", gap + 1 if strict else gap, 1e-3))


def _phases(rules: Rules) -> Phases:
    """The variables that are only ever set to fixed numbers, with each guard and number."""
    settings: dict[str, list[tuple[Expr, Expr]]] = {}
    for modules in actions_of(rules).values():
        for command in itertools.chain(*modules.values()):
            for name, new in itertools.chain(*(updates.items() for _, updates in command.branches)):
                settings.setdefault(name, []).append((command.guard, new))
    return {
        name: [(guard, new.value) for guard, new in found]
        for name, found in settings.items()
        if all(new.is_constant for _, new in found)
    }


def _tested(node: Expr, phases: Phases) -> tuple[str, float] | None:
    """The phase variable that a condition sets equal to a number, and the number."""
    if node.op == "variable" and node.value in phases:
        return node.value, True
    for one, other in (node.args, node.args[::-1]) if node.op == "=" else ():
        if one.op == "variable" and one.value in phases and other.is_constant:
            return one.value, other.value
    return None


def progress_distance(rules: Rules, condition: Expr) -> Expr:
    """The number of a phase says nothing of progress. The distance to one is that to the guard of a command that
    enters it, counting only the guard's other variables. If they have none, the number is used after all.
    A fault tree brings its own distances.
    """
    phases, structure = _phases(rules), origin_of(rules).structure
    known = {} if structure is None else structure.distances

    def free(node: Expr) -> Pair | None:
        return (
            (constant(0.0), constant(0.0))
            if not node.is_constant and _is_atom(node) and names_in(node) <= phases.keys()
            else None
        )

    def entering(node: Expr) -> Pair | None:
        if id(node) in known:
            return known[id(node)], node.where(1.0, 0.0)
        if (tested := _tested(node, phases)) is None:
            return None
        guards = [guard for guard, value in phases[tested[0]] if value == tested[1]]
        if not guards or any(names_in(guard) <= phases.keys() for guard in guards):
            return None
        return node.where(0.0, 1 + distance_to(any_of(guards), free)), node.where(1.0, 0.0)

    return distance_to(condition, entering)


def _is_atom(node: Expr) -> bool:
    return node.op not in ("!", "&", "|")


def distance_to(condition: Expr, special: Callable[[Expr], Pair | None] = lambda node: None) -> Expr:
    """0 where it holds. A comparison gives its gap; "and" adds its parts' distances, and "or" takes the least."""
    found: dict[int, Pair] = {}
    for node in nodes_of([condition]):
        if node.type != BOOL:
            continue
        if pair := special(node):
            found[id(node)] = pair
        elif node.op == "!":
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


def alternatives_of(condition: Expr, most: int) -> list[Expr]:
    """Conditions of which it is the "or". The least of their distances would hide progress toward all but one."""
    found, waiting, seen = list[Expr](), [condition], set[Expr]()
    while waiting:
        if (node := waiting.pop()) in seen:
            continue
        seen.add(node)
        negated = node.args[0] if node.op == "!" else None
        if node.op == "|":
            waiting += node.args
        elif negated is not None and negated.op == "&":
            waiting += (~part for part in negated.args)
        elif negated is not None and negated.op == "!":
            waiting += negated.args
        else:
            found.append(node)
    return [any_of(found[first::most]) for first in range(min(len(found), most))]
