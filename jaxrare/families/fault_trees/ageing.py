"""A fault tree with Weibull or lognormal lifetimes, as a system of components that age."""

import operator
from functools import reduce

from jaxrare.families.fault_trees.galileo_syntax import Declaration
from jaxrare.families.fault_trees.graphs import strong_components
from jaxrare.families.fault_trees.tree import VOTE, Event, Gate, Tree
from jaxrare.families.markov.expressions.expression import Expr, all_of, any_of
from jaxrare.families.markov.expressions.scope import at
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.processes.components import AgeingSystem, Kind
from jaxrare.families.static.laws.heavy import Lognormal, Weibull
from jaxrare.families.static.laws.light import Exponential, Gamma, Law
from jaxrare.runtime.errors import InputError


def ageing_tree(tree: Tree, declarations: list[Declaration]) -> AgeingSystem:
    """Its gates must be static."""
    rules, kinds, failed = Rules("ctmc"), list[Kind](), dict[int, Expr]()
    # Inputs come before their gates.
    for (index,) in strong_components(range(len(tree)), tree.inputs):
        element = tree.elements[index]
        with at(tree.places[index]):
            if isinstance(element, Event) and element.chance is None and not declarations[index].uncovered:
                repair_time = Exponential(element.repair) if element.repair else None
                kinds.append(Kind(f"e{index}", 1, _lifetime(element, declarations[index].law), repair_time))
                failed[index] = rules.variable(f"e{index}", 0, 1) >= 1
            elif isinstance(element, Gate) and element.kind == VOTE and index < len(declarations):
                failed[index] = _vote([failed[each] for each in element.inputs], element.threshold)
            else:
                raise InputError(
                    "a tree with Weibull or lognormal lifetimes can have only and, or and voting gates, and no prob= "
                    "or cov=. Fit phases= instead."
                )
        rules.label(f"{tree.names[index]}_failed", failed[index])
    rules.label("failed", failed[tree.top])
    warnings = [
        f"{tree.places[index]}: a Weibull event's rate= is read as its scale, as in Storm. It has failed by the time t "
        "with the probability 1 - exp(-(t/rate)^shape)."
        for index, each in enumerate(declarations)
        if each.law and "shape" in each.law
    ]
    return AgeingSystem(rules, kinds, None, warnings[:1])


def _lifetime(event: Event, law: dict[str, float] | None) -> Law | None:
    if law is None:
        return Gamma(event.phases, event.rate) if event.rate else None
    return Weibull(law["shape"], law["rate"]) if "shape" in law else Lognormal(law["mean"], law["stddev"])


def _vote(inputs: list[Expr], threshold: int) -> Expr:
    """As "and" or "or" where it can be, since those show how far their inputs are from failing."""
    if threshold in (1, len(inputs)):
        return any_of(inputs) if threshold == 1 else all_of(inputs)
    return reduce(operator.add, (each.where(1, 0) for each in inputs)) >= threshold
