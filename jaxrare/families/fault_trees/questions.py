"""Questions about a fault tree: those on the failure of one element, and those that can be sampled."""

import math
from typing import NamedTuple, TypeGuard

from jaxrare.families.fault_trees.translation import Translation
from jaxrare.families.markov.expressions.expression import Expr
from jaxrare.families.markov.models.chain import Reach
from jaxrare.families.markov.questions.measures import Later, LongRunReward
from jaxrare.families.markov.questions.totals import LongRun, Total
from jaxrare.runtime.errors import InputError


class Asked(NamedTuple):
    """Whether the element is down at a `time`, which may be infinite; or has had its `first_failure` by then."""

    element: int
    time: float
    first_failure: bool
    is_mean_time: bool = False


def asked_of(translation: Translation, measure: object) -> Asked | None:
    """None for any other question."""
    states, time, first_failure = None, math.inf, True
    if isinstance(measure, Reach) and (bound := _time_allowed(measure)) is not None:
        states, time = measure.target, bound
    elif isinstance(measure, Later) and _is(measure.hold, True) and (bound := _time_allowed(measure.then)) is not None:
        states, time, first_failure = measure.then.target, measure.time + bound, False
    elif isinstance(measure, LongRun):
        states, first_failure = measure.states, False
    elif _is_mean_time(measure):
        states = measure.until
    if (element := translation.element_of(states)) is None:
        return None
    is_for_good = element not in translation.tree.recovering
    if isinstance(measure, Later) and time > measure.time and not is_for_good:
        return None
    return Asked(element, time, first_failure or is_for_good, isinstance(measure, Total))


def mission_of(translation: Translation, measure: object) -> Asked | None:
    """None unless it asks whether an element that is never repaired fails within a finite time."""
    asked = asked_of(translation, measure)
    if asked is None or asked.element in translation.tree.recovering:
        return None
    return asked if 0 < asked.time < math.inf else None


def check_can_be_sampled(translation: Translation, measure: object) -> None:
    events = translation.tree.events.values()
    is_for_good = any(event.chance or (event.rate and not event.repair) for event in events)
    if isinstance(measure, LongRun | LongRunReward) and is_for_good:
        raise InputError("Some events are never repaired, so the long run cannot be sampled. Use `exact`, or a time.")
    is_plain = isinstance(measure, Reach) and measure.steps is None and measure.ignore_at_start != "both"
    is_plain |= isinstance(measure, Later) and _is(measure.hold, True)
    is_plain |= _is_mean_time(measure) and translation.element_of(measure.until) is not None
    if not is_plain and any(event.chance for event in events):
        raise InputError(
            "With prob= or pdep, only F, G and U with a time bound above 0 or with none, and the mean time to a "
            "failure, can be sampled. Use `exact`."
        )


def _is(condition: object, value: bool) -> bool:
    return isinstance(condition, Expr) and condition.is_constant and condition.value == value


def _time_allowed(reach: Reach) -> float | None:
    """If it is a plain F."""
    if reach.weak or reach.ignore_at_start == "both" or not _is(reach.avoid, False):
        return None
    return 0.0 if reach.steps == (0, 0) else None if reach.steps is not None else reach.time or math.inf


def _is_mean_time(measure: object) -> TypeGuard[Total]:
    if not isinstance(measure, Total) or measure.over != "time" or measure.steps is not None:
        return False
    return isinstance(measure.reward, int) and measure.reward == 1
