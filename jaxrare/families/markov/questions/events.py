"""A question about a rule-based model, as conditions on the state and on the number of steps taken."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxrare.families.markov.expressions.expression import (
    BOOL,
    INT,
    Expr,
    constant,
    names_in,
    nodes_of,
    variable,
    where_undefined,
)
from jaxrare.families.markov.expressions.operators import COMPARISONS
from jaxrare.families.markov.expressions.program import evaluate
from jaxrare.families.markov.models.chain import Reach, window_of
from jaxrare.families.markov.models.rules import Rules, condition_of, variables_of
from jaxrare.runtime.errors import InputError

CLOCK = "#steps"


class Ending(NamedTuple):
    """A path hits where `hit` holds, and else misses where `stop` does. One that can never move again
    hits just if `settled` holds on its next step.
    """

    hit: Expr
    stop: Expr
    settled: Expr


def with_conditions(rules: Rules, reach: Reach) -> Reach:
    """The question with expressions in place of labels."""
    sets = condition_of(rules, reach.target), condition_of(rules, reach.avoid)
    for name in sorted(names_in(*sets) - variables_of(rules).keys()):
        raise InputError(f"The question reads {name}, which is a variable of another model.")
    return replace(reach, target=sets[0], avoid=sets[1])


def clock_limit(reach: Reach) -> int:
    """The clock need not count beyond this; 0 if no clock is needed after the start."""
    first, last = window_of(reach)
    return last if last is not None else first if first > 1 else 0


def ending(reach: Reach) -> Ending:
    """After one step or more."""
    (first, last), clock = window_of(reach), variable(CLOCK, INT, 2**30)
    due = clock >= constant(first, traced=True) if first > 1 else constant(True)
    over = constant(False) if last is None else clock >= constant(last, traced=True)
    safe = ~reach.avoid
    # G with a lower bound asks nothing of the steps before it.
    stop = (reach.avoid & due if reach.weak else reach.avoid) | over
    hit = (reach.target & due) | (over & safe & reach.weak)
    return Ending(hit, stop, hit | (safe & (reach.target | reach.weak)))


def without_value(reach: Reach) -> Expr:
    """Where the question is undefined, as by a mod by 0. A state of the target needs no more."""
    ends = reach.target | reach.avoid
    return where_undefined([ends]).get(id(ends), constant(False))


def holds_at_start(rules: Rules, condition: Expr) -> np.ndarray:
    """As an array of one."""
    start = {name: np.array([variable.initial]) for name, variable in variables_of(rules).items()}
    return evaluate(condition, start, 1)


def ranges_of(rules: Rules, reach: Reach) -> dict[str, tuple[int, int, int]]:
    """The lowest, highest and initial value of each variable, and of the clock if the question needs one."""
    ranges = {name: (v.low, v.high, v.initial) for name, v in variables_of(rules).items()}
    return ranges | ({CLOCK: (0, clock_limit(reach), 0)} if clock_limit(reach) else {})


def failure_directions(variables: dict[str, tuple[float, float, float, bool]], target: Expr | None) -> dict[str, int]:
    """For each variable that counts, +1 if it gets worse upward and -1 if downward.

    `variables` gives the range, the initial value, and whether it counts even if the target does not read it.
    Worse is toward a number that the target compares it with, or else toward the far end of its range.
    """
    read, toward = set() if target is None else names_in(target), dict[str, float]()
    for node in nodes_of([] if target is None else [target]):
        for one, other in (node.args, node.args[::-1]) if node.op in COMPARISONS else ():
            if one.op == "variable" and other.is_constant and one.type != BOOL and one.value in variables:
                toward.setdefault(one.value, other.value - variables[one.value][2])
    return {
        name: 1 if (toward.get(name) or (high - initial) - (initial - low)) >= 0 else -1
        for name, (low, high, initial, counts) in variables.items()
        if counts or name in read
    }


def directions_of(rules: Rules, target: Expr) -> dict[str, int]:
    return failure_directions(
        {
            name: (v.low, v.high, v.initial, v.node.type != BOOL and not v.control)
            if v.bounded or v.low >= 0 or v.high <= 0
            else (v.initial, v.high, v.initial, True)
            for name, v in variables_of(rules).items()
        },
        target,
    )
