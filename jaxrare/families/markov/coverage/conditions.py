"""The conditions of a model's rules that can sway a question, and the margins by which a search follows them."""

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import islice
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrare.families.markov.analysis.distance import alternatives_of, distance_to, progress_distance
from jaxrare.families.markov.analysis.traps import bearing_on
from jaxrare.families.markov.analysis.walkers import Walkers
from jaxrare.families.markov.coverage.space import LEVELS, Legend, Position
from jaxrare.families.markov.expressions.expression import (
    BOOL,
    INT,
    ROUGHLY,
    Expr,
    apply,
    constant,
    names_in,
    nodes_of,
    text_of,
)
from jaxrare.families.markov.expressions.operators import COMPARISONS
from jaxrare.families.markov.expressions.stacked import Stacked, Values, stack_up
from jaxrare.families.markov.models.rules import Command, Rules, actions_of, variables_of
from jaxrare.numerics.rows import column
from jaxrare.trust.checks import COVERED, Condition, line_in

# The conditions and state-dependent numbers of a model's rules that can sway a question.
#
# Each has a margin: a number that must change for it to flip, or to reach an end of its range. Search-based software
# testing calls that a branch distance (Korel, 1990).

# A real number has a level for each factor of this in its size.
_FACTOR = 1.1


class Listed(NamedTuple):
    """A condition, or else a number that a rate, an update or a reward reads. One level of its `margin` is 1."""

    node: Expr
    line: int | None
    margin: Expr


def conditions_of(rules: Rules, question: Sequence[Expr], counts_steps: bool) -> list[Listed]:
    """Those of the `question`'s expressions, and of the commands that bear on them. Margins that are written alike
    are one object.

    If the question `counts_steps`, every command bears on it, since each takes a step.
    """
    lister = _Lister()
    actions = actions_of(rules if counts_steps else bearing_on(rules, question))
    for command in (each for modules in actions.values() for commands in modules.values() for each in commands):
        for node in _expressions_of(command):
            lister.add(node, line_in(command.where))
    for node in question:
        lister.add(node, None)
    return list(lister.listed.values())


def _expressions_of(command: Command) -> Iterator[Expr]:
    yield command.guard
    yield from [] if command.rate is None else [command.rate]
    for weight, updates in command.branches:
        yield weight
        # A counter's own old value is no cause of its change.
        yield from (new for name, new in updates.items() if not _is_variable(_core(new), name))


def _is_variable(node: Expr, name: str) -> bool:
    return node.op == "variable" and node.value == name


def _core(node: Expr) -> Expr:
    """A number without the constants that only shift or scale it."""
    while node.op in ("+", "-", "*", "/", ROUGHLY):
        varying = [arg for arg in node.args if not arg.is_constant]
        if len(varying) != 1 or (node.op == "/" and node.args[0].is_constant):
            break
        node = varying[0]
    return node


def _terms(node: Expr, operators: tuple[str, ...]) -> list[Expr]:
    """The operands of a chain such as a+b-c."""
    terms, waiting, seen = list[Expr](), [node], set[Expr]()
    while waiting:
        if (part := waiting.pop()) not in seen:
            seen.add(part)
            if part.op in operators:
                waiting += reversed(part.args)
            else:
                terms.append(part)
    return terms


def _progress_within(count: Expr) -> list[Expr]:
    """A count of the parts that have reached a phase says nothing of those on their way, but the phases' sum does."""
    terms = _terms(count, ("+",))
    if len(terms) < 3 or any(term.op != "?" for term in terms):
        return []
    phases = [node for node in nodes_of(terms) if node.op == "variable" and node.type == INT and node.size > 1]
    return [reduce(operator.add, phases)] if phases else []


def _in_levels(number: Expr) -> Expr:
    """A whole number is its own level, and a real one has the logarithm of its size."""
    if number.type == INT:
        return number
    return apply("log", abs(number) + 1e-300) / math.log(_FACTOR)


class _Lister:
    def __init__(self) -> None:
        self.listed = dict[int, Listed]()
        self._numbers, self._shapes = dict[Expr, int](), dict[tuple, int]()
        self._margins, self._seen = dict[int, Expr](), set[int]()

    def add(self, root: Expr, line: int | None) -> None:
        """Not recursive, since expressions may be deep."""
        waiting = [root]
        while waiting:
            node = waiting.pop()
            node = node if node.type == BOOL else _core(node)
            if node.is_constant or self._number(node) in self._seen:
                continue
            self._seen.add(self._number(node))
            measured, parts = self._condition(node) if node.type == BOOL else self._quantity(node)
            if measured is not None:
                margin = self._margins.setdefault(self._number(measured), _in_levels(measured))
                self.listed[self._number(node)] = Listed(node, line, margin)
            waiting += reversed(parts)
            waiting += _progress_within(measured) if measured is not None else []

    def _condition(self, node: Expr) -> tuple[Expr | None, Sequence[Expr]]:
        """The number whose levels are its margin, if it needs one; and the parts to list next."""
        if node.op == "variable":
            return node.where(1, 0), []
        if node.op in ("&", "|"):
            return apply("ceil", distance_to(node) - distance_to(~node)), _terms(node, (node.op,))
        if node.op in COMPARISONS and node.args[0].type != BOOL:
            difference = node.args[0] - node.args[1]
            core = _core(difference)
            return core if core.type == INT else difference, self._quantity(core)[1]
        return None, node.args

    def _quantity(self, node: Expr) -> tuple[Expr | None, Sequence[Expr]]:
        """The same for a number without constant shifts and scales."""
        if node.op == "variable":
            return node, []
        if node.op in ("+", "-"):
            terms = map(_core, _terms(node, ("+", "-")))
            return node, [term for term in terms if term.op != "variable"]
        # A choice, or a function of one number, is at an end of its range where its arguments are at theirs.
        varying = [arg for arg in node.args if not arg.is_constant]
        has_own_range = node.op == "mod" or (node.op != "?" and len(varying) > 1)
        return node if has_own_range else None, varying

    def _number(self, root: Expr) -> int:
        """The same for expressions that are written alike, as in the copies of a module."""
        if root not in self._numbers:
            for node in nodes_of([root], known=self._numbers):
                shape = node.op, node.value, *(self._numbers[arg] for arg in node.args)
                self._numbers[node] = self._shapes.setdefault(shape, len(self._shapes))
        return self._numbers[root]


# The margins that a search of some rules follows, as one program. A short simulation shows which it can do without.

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
    snapshots = islice(walkers.paths(every_step=True), _STEPS)
    going = (each.states[:, np.flatnonzero(each.paths_left[:_PATHS])] for each in snapshots)
    return np.hstack([walkers.start[:, :1], *going])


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
