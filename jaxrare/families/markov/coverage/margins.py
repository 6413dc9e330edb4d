"""The margins that a search of some rules follows, as one program. A short simulation shows which it can do without."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from types import ModuleType
from typing import Any

import jax
import numpy as np

from jaxrare.families.markov.analysis.distance import alternatives_of, distance_to, progress_distance
from jaxrare.families.markov.analysis.walkers import Walkers
from jaxrare.families.markov.coverage.conditions import Listed
from jaxrare.families.markov.coverage.space import LEVELS, Legend, Position
from jaxrare.families.markov.expressions.expression import BOOL, INT, Expr, constant, names_in, text_of
from jaxrare.families.markov.expressions.stacked import Stacked, Values, stack_up
from jaxrare.families.markov.models.rules import Rules, variables_of
from jaxrare.numerics.rows import column
from jaxrare.trust.conditions import COVERED, Condition

_MOST_ALTERNATIVES = 32
# A side of a condition is common if it holds at this share of the steps of so many plain paths.
_COMMON, _PATHS, _STEPS = 0.01, 128, 100
# A margin drifts if its mean moves by this many deviations from the first half of those steps to the second.
_DRIFT = 0.7
# Levels are one unit wide up to the square of this from the start. Beyond, they widen as a count's deviation does.
_FINENESS = 6
# So many pairs of values, numbered this far apart, all have different levels.
_MOST_PAIRS, _APART = 512, 64


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Margins:
    """`origins` are the margins at the start. `others` are the rows of a state that no margin shows.

    `drift` says which margins rise or fall along plain paths.
    """

    constants: Any
    origins: Any
    levels_per_unit: Any
    others: Any
    drift: Any
    program: Stacked = field(metadata={"static": True})

    def position(self, xp: ModuleType, states: Any) -> Position:
        values = Values(xp, self.program, self.constants, states)
        distances = values.rows("distances", "float32") * column(self.levels_per_unit, states)
        offsets = xp.nan_to_num(values.rows("margins", "float32") - column(self.origins, states))
        levels = xp.sign(offsets) * xp.minimum(xp.abs(offsets), _FINENESS * xp.sqrt(xp.abs(offsets)))
        return Position(
            xp.ceil(xp.fmin(distances, 2 * LEVELS)).astype("int32"),
            xp.round(levels).astype("int32"),
            values.rows("gaps", "float32"),
            states[self.others],
            self.drift,
        )


def margins_of(walkers: Walkers, listed: Sequence[Listed], toward: Expr | None) -> tuple[Margins, Legend]:
    """The search is led `toward` some states, if they are given."""
    rules, names = walkers.rules, walkers.arrays.structure.names
    plain = _plain_states(walkers)
    shares = _shares_of_steps(
        names, plain, [each.node if each.node.type == BOOL else constant(True) for each in listed]
    )
    readers, sides, gaps = dict[Expr, list[int]](), list[int](), list[Expr]()
    for number, (each, share) in enumerate(zip(listed, shares, strict=True)):
        is_condition, variable = each.node.type == BOOL, variables_of(rules).get(each.margin.value)
        has_rare_side = is_condition and min(share, 1 - share) < _COMMON
        if has_rare_side:
            sides.append(number)
            gaps.append(distance_to(each.node if share < _COMMON else ~each.node))
        # A count that is far out keeps even a common side holding for long.
        if has_rare_side or not is_condition or (variable is not None and variable.high - variable.low > 1):
            readers.setdefault(each.margin, []).append(number)
    for pair, numbers in _pairs_that_meet(rules, listed, sides).items():
        first, second = (variables_of(rules)[name] for name in pair)
        readers[_APART * (first.node * (second.high - second.low + 1) + second.node)] = numbers
    # The program needs one of each.
    readers = readers or {constant(0): []}
    shown = {margin.value for margin in readers if margin.op == "variable"}
    others = np.array([row for row, name in enumerate(names) if name not in shown] or [0], np.int32)

    ways = [constant(True)] if toward is None else alternatives_of(toward, _MOST_ALTERNATIVES)
    distances = [progress_distance(rules, way) for way in ways]
    groups = {"distances": distances, "margins": list(readers), "gaps": gaps or [constant(0.0)]}
    program, constants = stack_up({}, names, groups)
    at_start = Values(np, program, constants, walkers.arrays.start)
    first = at_start.rows("distances", "float32")
    levels_per_unit = LEVELS / np.where((first > 0) & (first < np.inf), first, LEVELS)
    drift = _drifting(Values(np, program, constants, plain).rows("margins", "float64"))
    margins = Margins(constants, at_start.rows("margins", "float32"), levels_per_unit, others, drift, program)
    conditions = [Condition(text_of(each.node), each.line, COVERED) for each in listed]
    return margins, Legend(conditions, sides, at_start.rows("gaps", "float32").tolist(), list(readers.values()))


def _pairs_that_meet(rules: Rules, listed: Sequence[Listed], sides: Sequence[int]) -> dict[tuple[str, ...], list[int]]:
    """The equalities among the rare `sides` that read two small counts, by those counts.

    Their gap may mislead, as where positions wrap around, so each pair of values gets a level of its own.
    """
    pairs = dict[tuple[str, ...], list[int]]()
    for number in sides:
        names = tuple(sorted(names_in(listed[number].node)))
        counts = [variables_of(rules)[name] for name in names]
        is_small = math.prod(each.high - each.low + 1 for each in counts) <= _MOST_PAIRS
        if listed[number].node.op in ("=", "!=") and [each.node.type for each in counts] == [INT, INT] and is_small:
            pairs.setdefault(names, []).append(number)
    return pairs


def _plain_states(walkers: Walkers) -> np.ndarray:
    """Those of the first steps of plain paths, step after step."""
    return np.hstack([walkers.start(1), *(states for states, _, _ in islice(walkers.paths(_PATHS), _STEPS))])


def _shares_of_steps(names: Sequence[str], plain: np.ndarray, conditions: Sequence[Expr]) -> np.ndarray:
    """At how many of the `plain` states each one holds."""
    program, constants = stack_up({"conditions": conditions}, names)
    blocks = np.array_split(plain, _STEPS // 10, axis=1)
    holding = sum(Values(np, program, constants, block).rows("conditions", "bool").sum(axis=1) for block in blocks)
    return holding / plain.shape[1]


def _drifting(margins: np.ndarray) -> np.ndarray:
    """Whether each row, of a margin's values along plain paths, is clearly higher or lower later on."""
    with np.errstate(all="ignore"):
        early, late = np.array_split(np.nan_to_num(margins, posinf=0, neginf=0), 2, axis=1)
        return np.abs(late.sum(axis=1) / max(late.shape[1], 1) - early.mean(axis=1)) > _DRIFT * early.std(axis=1)
