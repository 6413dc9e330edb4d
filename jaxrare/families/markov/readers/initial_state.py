"""The initial states that a condition on the variables allows."""

import math
from collections.abc import Collection

import numpy as np

from jaxrare.families.markov.expressions.expression import BOOL, Expr, all_of, names_in
from jaxrare.families.markov.expressions.program import evaluate
from jaxrare.families.markov.models.origin import with_starts
from jaxrare.families.markov.models.rules import Rules, labels_of, variables_of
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


def with_initial(rules: Rules, condition: Expr, free: Collection[str]) -> Rules:
    """A copy that starts in every state that satisfies `condition`. Variables that are not `free` keep their values."""
    several = "the initial states cannot be listed: the model has {}."
    conjuncts = [(node, names_in(node)) for node in _conjuncts(condition)]
    domains, variables = {}, variables_of(rules).items()
    for name, variable in variables:
        low, high = (variable.low, variable.high) if name in free else (variable.initial,) * 2
        own = [node for node, names in conjuncts if names == {name}]
        for node in own:
            if node.op == "=" and node.args[0].type != BOOL and {a.op for a in node.args} == {"variable", "constant"}:
                value = next(arg.value for arg in node.args if arg.is_constant)
                low, high = (int(value),) * 2 if low <= value <= high else (1, 0)
        if high - low > _MOST_CANDIDATES:
            raise InputError(several.format(f"over {_MOST_CANDIDATES:,} initial values for {name}"))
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
    if not len(allowed):
        raise InputError("the model has 0 initial states.")
    if len(allowed) > 1 and "init" not in labels_of(rules, built_in=False):
        fixed = (
            x.node == (bool(x.initial) if x.node.type == BOOL else x.initial) for n, x in variables if n not in free
        )
        rules.label("init", condition & all_of(fixed))
    columns = [values[allowed] for values in candidates.values()]
    # In PRISM's order, in which the first variable counts most.
    return with_starts(rules, np.column_stack(columns)[np.lexsort(columns[::-1])]) if columns else rules
