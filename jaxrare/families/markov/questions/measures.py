"""Rewards over time, events whose time interval starts after 0, and the query that a whole property makes of them."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from jaxrare.families.markov.expressions.expression import REAL, Expr, constant, variable
from jaxrare.families.markov.models.chain import Reach
from jaxrare.families.markov.questions.totals import LongRun, Total
from jaxrare.runtime.errors import InputError, is_number, shown


def _checked_time(time: object) -> float:
    if not (is_number(time) and 0 <= time < 1e100):
        raise InputError(f"A time must be finite and not negative, not {shown(time)}.")
    return float(time)


@dataclass(frozen=True, eq=False)
class RewardAt:
    """The expected reward of the state at a `time`, as in PRISM's `R=? [ I=t ]`. In a DTMC the time counts steps.

    `reward` is given as for `Total`.
    """

    reward: Any
    time: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "time", _checked_time(self.time))


@dataclass(frozen=True, eq=False)
class RewardUpTo:
    """The expected reward earned up to a `time`, or for ever, as in PRISM's `R=? [ C<=T ]` and `R=? [ C ]`.

    `reward` is given as for `Total`, and is what a state earns in a unit of time. In a DTMC that is one step.
    """

    reward: Any
    time: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "time", None if self.time is None else _checked_time(self.time))


@dataclass(frozen=True, eq=False)
class LongRunReward:
    """The reward earned in a unit of time in the long run, as in PRISM's `R=? [ S ]`. It is given as for `Total`."""

    reward: Any


@dataclass(frozen=True, eq=False)
class Later:
    """The event that `hold` holds until a `time`, and `then` follows from the state at that time.

    A path that leaves `hold` too early is a hit just if it `escapes`. `then` ends any path outside `hold`.
    """

    time: float
    hold: Any
    then: Reach
    escapes: bool = False


Earning = RewardAt | RewardUpTo | LongRunReward
Measure = Reach | Total | LongRun | Later | Earning


def is_probability(measure: Measure) -> bool:
    return isinstance(measure, Reach | LongRun | Later)


def complement(measure: Measure) -> Measure | None:
    """The question whose answer is 1 less this one's, if there is one. Its sets must be expressions."""
    if isinstance(measure, LongRun):
        return LongRun(~measure.states)
    if isinstance(measure, Later):
        return Later(measure.time, measure.hold, _opposite(measure.then), not measure.escapes)
    if not isinstance(measure, Reach) or measure.ignore_at_start == "avoid":
        return None
    first, last = measure.steps if isinstance(measure.steps, tuple) else (0, None)
    if first == 0:
        return _opposite(measure)
    if measure.weak:
        # Only G has both a lower bound and this form.
        return replace(measure, target=measure.avoid, avoid=constant(False), weak=False)
    if measure.ignore_at_start == "both":
        return None
    then = replace(measure, steps=None if last is None else last - first)
    return Later(first, ~measure.avoid, _opposite(then), escapes=True)


def _opposite(reach: Reach) -> Reach:
    """Of one with no lower bound."""
    return replace(reach, target=reach.avoid & ~reach.target, avoid=reach.target, weak=not reach.weak)


class Part(NamedTuple):
    """`text` is how a result names it."""

    measure: Measure
    text: str


class Filter(NamedTuple):
    """The `formula` over the initial states in which `among` holds. The `kind` "values" leaves each its own value."""

    kind: str
    formula: Expr
    among: Expr


@dataclass(frozen=True)
class Threshold:
    relation: str
    bound: float


@dataclass(frozen=True)
class Query:
    """`value` and `holds` read the model's variables, and further ones that name the `parts` and the `filters`.

    A comparison keeps the number that it compares as its value. A filter comes after those that it reads. `constants`
    are those of the given ones that the property reads. One that `is_ambiguous` is about a model that can be read
    in another way.
    """

    value: Expr
    parts: dict[str, Part]
    filters: dict[str, Filter] = field(default_factory=dict)
    holds: Expr | None = None
    threshold: Threshold | None = None
    warnings: list[str] = field(default_factory=list)
    constants: frozenset[str] = frozenset()
    is_ambiguous: bool = False

    @property
    def single(self) -> Measure | None:
        """The one question whose answer is the value, if there is no other."""
        is_single = len(self.parts) == 1 and self.value.op == "variable" and self.value.value in self.parts
        return self.parts[self.value.value].measure if is_single and not self.filters else None


def asking(measure: Measure) -> Query:
    return Query(variable("#0", REAL), {"#0": Part(measure, type(measure).__name__)})
