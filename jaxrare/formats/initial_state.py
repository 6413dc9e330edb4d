"""The one state that a condition on the variables allows."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from jaxrare.models.expressions import BOOL, Expr, names_in
from jaxrare.models.program import evaluate
from jaxrare.models.rules.rules import Rules, variables_of
from jaxrare.runtime.errors import InputError

_MOST_CANDIDATES = 10**6


def _conjuncts(condition: Expr) -> list[Expr]:
    found, stack, seen = [], [condition], set()
    while stack:
        node = stack.pop()
        if id(node) not in seen:
            seen.add(id(node))
            stack.extend(node.args) if node.op == "&" else found.append(node)
    return found


def restrict_initial(rules: Rules, condition: Expr, free: Collection[str]) -> None:
    """Set the initial values of the `free` variables, or refuse unless just one state satisfies `condition`."""
    several = "jaxrare needs exactly one initial state, but the model has {}."
    conjuncts = [(node, names_in(node)) for node in _conjuncts(condition)]
    domains = {}
    for name, variable in variables_of(rules).items():
        low, high = (variable.low, variable.high) if name in free else (variable.initial,) * 2
        own = [node for node, names in conjuncts if names == {name}]
        for node in own:
            if node.op == "=" and node.args[0].type != BOOL and {a.op for a in node.args} == {"variable", "constant"}:
                value = next(arg.value for arg in node.args if arg.is_constant)
                low, high = (int(value),) * 2 if low <= value <= high else (1, 0)
        if high - low > _MOST_CANDIDATES:
            raise InputError(several.format(f"no single initial value for {name}"))
        domains[name] = np.arange(low, high + 1)
        for node in own:
            domains[name] = domains[name][evaluate(node, {name: domains[name]}, len(domains[name]))]
    size = math.prod(map(len, domains.values()))
    if size * sum(len(values) > 1 for values in domains.values()) > 30 * _MOST_CANDIDATES:
        raise InputError(several.format("too many candidates for initial states to search"))
    candidates, stride = {}, 1
    for name, values in domains.items():
        index = np.arange(size) // stride % len(values) if size and len(values) > 1 else np.broadcast_to(0, size)
        candidates[name], stride = values[index], stride * len(values)
    allowed = np.flatnonzero(evaluate(condition, candidates, size))
    if len(allowed) != 1:
        raise InputError(several.format(f"{len(allowed):,} initial states"))
    for name, values in candidates.items():
        variables_of(rules)[name] = replace(variables_of(rules)[name], initial=int(values[allowed[0]]))
