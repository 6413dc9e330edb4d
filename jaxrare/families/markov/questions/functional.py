"""Path functionals: one form for the questions that follow a path through time, for every sampler of them.

On entering a state, a path learns a limit. If it stays beyond that, it collects a payoff and ends. While it stays, it
may earn at a rate. In a DTMC each stay lasts 1.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxrare.families.markov.expressions.expression import (
    BOOL,
    NO_VALUE,
    ROUGHLY,
    Expr,
    any_of,
    constant,
    nodes_of,
    where_undefined,
)
from jaxrare.families.markov.models.chain import Chain, Reach, exit_rates, window_of
from jaxrare.families.markov.questions.measures import Later, RewardAt, RewardUpTo
from jaxrare.families.markov.questions.totals import checked_rewards

NO_READING = f"a reward is negative or infinite, or the question {NO_VALUE}"
NEVER_STOPS = "some paths never stop earning"

# Terms whose sizes differ by more than this are estimated apart.
_FAR_LARGER, _MOST_GROUPS, _MOST_TERMS = 300, 4, 10_000


class Readings(NamedTuple):
    """Of a state: as expressions, or as values. Before the window a path must `hold`. Within it, a state that is
    `done` pays its `prize` at once, and any other is `earning` at a rate.
    """

    hold: Any
    done: Any
    prize: Any
    earning: Any


class Terms(NamedTuple):
    """Those of one stay. The window opens after the time `closed`."""

    closed: Any
    limit: Any
    payoff: Any
    earning: Any

    def earned(self, xp: ModuleType, stay: Any) -> Any:
        """In a stay of this length, with the payoff if it passes the limit. An infinite stay passes any."""
        within = xp.minimum(stay, self.limit) - xp.minimum(stay, self.closed)
        return xp.where(self.earning > 0, within, 0.0) * self.earning + xp.where(self.ends(stay), self.payoff, 0.0)

    def mean_earned(self, xp: ModuleType, rates: Any) -> tuple[Any, Any]:
        """In a stay that ends at these rates; and the chance that it ends within the limit."""
        with np.errstate(all="ignore"):
            exposure, length = xp.where(rates > 0, rates * self.limit, 0.0), self.limit - self.closed
            within = xp.where(rates > 0, xp.exp(-rates * self.closed) * -xp.expm1(-rates * length) / rates, length)
        earned = xp.where(self.earning > 0, within, 0.0) * self.earning + xp.exp(-exposure) * self.payoff
        return earned, -xp.expm1(-exposure)

    def ends(self, stay: Any) -> Any:
        return (stay > self.limit) | (stay == math.inf)


@dataclass(frozen=True)
class Schedule:
    """Time is counted down from the `horizon`, and the window opens once no more than `window` is left.

    It closes at 0 and pays `closing`, unless `beyond` is infinite. Leaving `hold` too early pays `escaping`.
    """

    horizon: Any
    window: Any
    beyond: Any
    closing: Any
    escaping: Any

    def terms(self, xp: ModuleType, left: Any, state: Readings) -> Terms:
        closed = xp.maximum(left - self.window, 0.0)
        has_left = (closed > 0) & ~state.hold
        limit = xp.where(has_left, 0.0, xp.where(state.done, closed, xp.maximum(left, 0.0) + self.beyond))
        payoff = xp.where(has_left, self.escaping, xp.where(state.done, state.prize, self.closing))
        return Terms(xp.minimum(closed, limit), limit, payoff, state.earning)


def are_valid(state: Readings) -> Any:
    return (state.prize >= 0) & (state.prize < math.inf) & (state.earning >= 0) & (state.earning < math.inf)


@dataclass(frozen=True)
class PathFunctional:
    """Only states of the `support` pay, unless the schedule does. For a `Chain`, sets and readings are arrays."""

    schedule: Schedule
    readings: Readings
    support: Any
    is_probability: bool

    @property
    def pays_elsewhere(self) -> bool:
        return bool(self.schedule.closing or self.schedule.escaping)

    @property
    def endless_where(self) -> Any:
        """The states that earn for ever if they are never left."""
        return self.readings.earning > 0 if self.schedule.beyond else None

    def entering(self, is_discrete: bool) -> Reach:
        """The event that a path enters the support in time."""
        horizon = None if self.schedule.beyond else self.schedule.horizon
        bound: dict[str, Any] = {"steps": horizon and int(horizon)} if is_discrete else {"time": horizon}
        return Reach(self.support, ~self.readings.hold, ignore_at_start="nothing", **bound)


def _schedule(opens: float, length: float | None, closing: bool = False, escaping: bool = False) -> Schedule:
    numbers = opens + (length or 0), length or 0, math.inf if length is None else 0, closing, escaping
    return Schedule(*map(np.float64, numbers))


def functional_of(
    measure: Later | RewardAt | RewardUpTo, chain: Chain | None = None, opens: float = 0
) -> PathFunctional:
    """The measure holds expressions, unless it is about a `chain`. A sum is counted only from the time it `opens`."""
    if isinstance(measure, Later):
        then = measure.then
        hold, target, avoid = (_set(each, chain) for each in (measure.hold, then.target, then.avoid))
        length = window_of(then)[1] if then.time is None else then.time
        prize = target.where(1.0, 0.0) if chain is None else target.astype(float)
        readings = Readings(hold, target | avoid, prize, _filled(0.0, chain))
        return PathFunctional(_schedule(measure.time, length, then.weak, measure.escapes), readings, target, True)
    reward: Any = measure.reward if chain is None else checked_rewards(chain, measure.reward)
    support = support_of(reward) if chain is None else reward > 0
    always, never, nothing = (_filled(value, chain) for value in (True, False, 0.0))
    if isinstance(measure, RewardAt):
        return PathFunctional(_schedule(measure.time, 0), Readings(always, always, reward, nothing), support, False)
    return PathFunctional(_schedule(opens, measure.time), Readings(always, never, nothing, reward), support, False)


def _set(states: object, chain: Chain | None) -> Any:
    return states if chain is None else chain.mask(states)


def _filled(value: bool | float, chain: Chain | None) -> Expr | np.ndarray:
    return constant(value) if chain is None else np.full(chain.states, value)


def leaving_rates(chain: Chain) -> np.ndarray:
    """1 in a DTMC; and 0 for a state that is never left."""
    entries, rates = chain.matrix.tocoo(), exit_rates(chain)
    can_leave = np.bincount(entries.row[entries.row != entries.col], minlength=chain.states) > 0
    return can_leave * (1.0 if rates is None else rates)


def as_numbers(readings: Readings) -> Sequence[Expr]:
    """For a program, whose outputs `read` turns back. The prize is NaN where any of them has no value."""
    hold, done, prize, earning = readings
    undefined = any_of(where_undefined(readings).get(id(each), constant(False)) for each in readings)
    return hold.where(1.0, 0.0), done.where(1.0, 0.0), undefined.where(math.nan, prize + 0.0), earning + 0.0


def read(numbers: Sequence[Any]) -> Readings:
    return Readings(numbers[0] > 0, numbers[1] > 0, numbers[2], numbers[3])


def _is_zero(node: Expr) -> bool:
    return node.is_constant and node.value == 0


def support_of(reward: Expr) -> Expr:
    """A condition that holds wherever the reward is not 0, in comparisons whose gaps measure progress."""
    found: dict[int, Expr] = {}
    for node in nodes_of([reward]):
        if node.type != BOOL:
            found[id(node)] = _support(node, [found.get(id(arg), arg) for arg in node.args])
    return found[id(reward)]


def _support(node: Expr, of_args: list[Expr]) -> Expr:
    if node.op == "?":
        condition, then, _ = node.args
        guards_a_zero = condition.op == "=" and _is_zero(condition.args[1]) and condition.args[0].op != "variable"
        if guards_a_zero and _is_zero(then) and _is_a_factor(condition.args[0], node.args[2]):
            return of_args[2]
        return (condition & of_args[1]) | (~condition & of_args[2])
    if node.op in ("+", "*"):
        return of_args[0] | of_args[1] if node.op == "+" else of_args[0] & of_args[1]
    if node.op in ("/", "abs", ROUGHLY):
        return of_args[0]
    if node.op == "max" and any(map(_is_zero, node.args)):
        return node.args[_is_zero(node.args[0])] > 0
    return node > 0 if node.op == "variable" and not node.signed else node != 0


def _is_a_factor(factor: Expr, product: Expr) -> bool:
    factor = factor.args[0] if factor.op == ROUGHLY else factor
    return product.op in ("*", "/") and product.args[0] is factor


def size_of(reward: Expr) -> float:
    """Roughly how large its constants make it. What is read from the state counts as 1."""
    found: dict[int, float] = {}
    for node in nodes_of([reward]):
        sizes = [found[id(arg)] for arg in node.args if arg.type != BOOL]
        if node.is_constant:
            found[id(node)] = abs(float(node.value))
        elif node.op in ("?", "+", "max", ROUGHLY):
            found[id(node)] = max(sizes, default=1.0)
        elif node.op == "*":
            found[id(node)] = math.prod(sizes)
        else:
            found[id(node)] = sizes[0] / (sizes[1] or 1.0) if node.op == "/" else 1.0
    return found[id(reward)]


def _terms(reward: Expr) -> list[Expr]:
    found, waiting = list[Expr](), [(constant(True), reward)]
    while waiting and len(found) + len(waiting) < _MOST_TERMS:
        where, node = waiting.pop()
        if node.op == "+":
            waiting += [(where, arg) for arg in node.args]
        elif node.op == "?":
            waiting += [(where & node.args[0], node.args[1]), (where & ~node.args[0], node.args[2])]
        elif not _is_zero(node):
            found.append(where.where(node, 0.0))
    return [reward] if waiting else found


def _may_be_negative(term: Expr) -> bool:
    value = term.args[1] if term.op == "?" else term
    factors = value.args if value.op == "*" else [value]
    return (value.op == "-" and _is_zero(value.args[0])) or any(x.is_constant and x.value < 0 for x in factors)


def groups_of(reward: Expr) -> list[Expr]:
    """Rewards that add up to this one, the smallest first. A sample of the small ones would hide a rare, large one."""
    terms = _terms(reward)
    if len(terms) < 2 or any(map(_may_be_negative, terms)):
        return [reward]
    groups, smallest = list[list[Expr]](), 0.0
    for size, term in sorted(((size_of(term), term) for term in terms), key=operator.itemgetter(0)):
        if not groups or (size > _FAR_LARGER * smallest and len(groups) < _MOST_GROUPS):
            groups, smallest = [*groups, []], size
        groups[-1].append(term)
    return [reward] if len(groups) == 1 else [reduce(operator.add, group) for group in groups]
