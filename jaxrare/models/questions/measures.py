"""Rewards over time, and events whose time interval starts after 0."""

from dataclasses import dataclass, replace
from typing import Any

from jaxrare.models.chains.chain import Reach
from jaxrare.models.expressions import constant
from jaxrare.models.long_run import LongRun
from jaxrare.models.totals import Total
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
