"""How far each element of a fault tree with repair is from failing, for the methods that steer by a distance.

The target's formula alone would count every failure as one step, and see progress only toward the nearest cut set.
This is the log of the chance that the working events are down too, as if the inputs of each gate were independent.
"""

import operator
import statistics
from functools import reduce

from jaxrare.families.fault_trees.state import State
from jaxrare.families.fault_trees.tree import GATES, POR, VOTE
from jaxrare.families.markov.expressions.expression import Expr, apply

# A vote whose inputs times its threshold are more than this is left to its formula, and so is all above it.
_LARGEST_VOTE = 100
_LEAST_CHANCE, _MOST_CHANCE = 1e-300, 0.5


def distances_of(state: State) -> dict[int, Expr]:
    """For some of the elements. Each is a whole number, and 0 just where the element has failed."""
    tree, chances = state.tree, dict[int, Expr]()
    if not (repairs := [event.repair for event in tree.events.values() if event.repair]):
        return {}
    usual_repair = statistics.median(repairs)
    for index, event in tree.events.items():
        down = min(event.rate / (event.rate + (event.repair or usual_repair)), _MOST_CHANCE)
        working = down if event.phases == 1 else down ** (event.phases - state.variables[index])
        chances[index] = state.failed[index].where(1.0, working)
    for index in tree.rank:
        if (gate := tree.gates.get(index)) is None or gate.kind not in GATES:
            continue
        inputs = gate.inputs[:1] if gate.kind == POR else gate.inputs
        needed = gate.threshold if gate.kind == VOTE else len(inputs)
        is_small = needed in (1, len(inputs)) or needed * len(inputs) <= _LARGEST_VOTE
        if is_small and all(each in chances for each in inputs):
            chance = _sum_of_products(needed, [chances[each] for each in inputs])
            chances[index] = state.failed[index].where(1.0, apply("min", chance, _MOST_CHANCE))
    return {index: apply("ceil", -apply("log", apply("max", x, _LEAST_CHANCE))) for index, x in chances.items()}


def _sum_of_products(size: int, terms: list[Expr]) -> Expr:
    """Over all the sets of this size."""
    if size == len(terms):
        return reduce(operator.mul, terms)
    # Those of the terms so far, for the sizes 1, 2, ...
    sums = terms[:1]
    for term in terms[1:]:
        with_it = [term, *(each * term for each in sums[: size - 1])]
        sums = [a + b for a, b in zip(sums, with_it, strict=False)] + with_it[len(sums) :]
    return sums[size - 1]
