"""The check `coverage` of a Markov chain: a sample beside the search of the model's conditions.

The search estimates the answer anew, and shares no proposal with the method. If it finds clearly more, the sample lacks
a part of the event. If a part comes by a rare condition, the two must be shown to agree, or that condition stays open.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxrare.families.markov.coverage.runner import EnsembleRepetition
from jaxrare.families.markov.coverage.search import FOCUSING, SEARCH_SHARE, ChainSearch, hidden_share
from jaxrare.hardware.clock import Clock
from jaxrare.methods.repetitions import Repetition, sample_from
from jaxrare.numerics.logs import ZERO, exp
from jaxrare.paths.runner import Settings
from jaxrare.runtime.errors import LimitError
from jaxrare.runtime.peers import now, passed
from jaxrare.trust.checks import COVERED, NO_HIT, NO_TIME, OPEN, SHIFT, Condition, NotRun, Unseen, named
from jaxrare.trust.intervals import Sample
from jaxrare.trust.outcome import report_rough_value
from jaxrare.trust.request import Request
from jaxrare.trust.stopping import DEFAULT_REL_ERROR, Traits


@dataclass(frozen=True)
class _Tuning:
    # A hidden part is left alone under this share of the answer, and under the second if the interval covers it.
    smallest_part: float = 0.01
    small_part: float = 0.02
    # An excess under this share is no cause for alarm.
    resolution: float = 0.1
    # However much repetitions differ, their mean is seldom this many times the answer.
    far_more: int = 3
    # The first repetitions know a hidden part to this factor.
    rough: int = 5
    # In standard errors.
    sure: float = 3.5
    unlikely_by_chance: float = 2.5
    likely: float = 2.0
    # The repetitions' spread is taken as if one more had been off by this share.
    usual_spread: float = 0.25
    # To settle a doubt: the repetitions between two looks, the most of them, and their work in rough nanoseconds.
    more: int = 8
    most_repetitions: int = 400
    most_work: float = 2.5e10
    # The search may overrun a time limit by this many seconds.
    grace: float = 1.5
    # The ensemble also goes first if this share of the hits pass through unusual levels, and its repetitions fit in the
    # time.
    unusual: float = 0.5
    quick_work: float = 1.2e11
    # About so many repetitions reach this relative error.
    usual_repetitions: int = 50
    usual_goal: float = 0.05


_TUNING = _Tuning()


class _Comparison(NamedTuple):
    """The `mean` of some `repetitions`, its standard `error` and its `hidden` part, in units of the sample's
    estimate.
    """

    mean: float
    error: float
    hidden: float
    lowest: float
    repetitions: int
    are_focused: bool = False

    @property
    def least_missed(self) -> float:
        """A lower confidence bound on the part that the sample lacks."""
        if self.repetitions < 2:
            return 0.0
        # Repetitions that differ much have a wide error, however far above the sample they all lie.
        return max(
            self.mean - _TUNING.sure * self.error - 1, self.lowest / (1 + _TUNING.sure / self.repetitions) - 1, 0.0
        )

    @property
    def is_alarming(self) -> bool:
        return self.mean - 1 > max(_TUNING.resolution, self.error)

    @property
    def falls_short(self) -> bool:
        """Whether the repetitions surely miss much of what the sample has, so that more of them would not help."""
        return self.repetitions >= sum(FOCUSING) and self.mean + _TUNING.sure * self.error < 1 - _TUNING.resolution

    def rules_out(self, part: float, width: float) -> bool:
        """Whether the sample cannot lack so much. Repetitions that miss much of what the sample has cannot tell."""
        margin = _TUNING.likely * self.error
        if self.are_focused and self.hidden < min(width, _TUNING.resolution / 2) and abs(self.mean - 1) < margin:
            # These know the hidden part better than the first repetitions did, and it lies within the interval.
            return True
        return self.mean + margin < 1 + part and self.mean + margin > 1 - _TUNING.resolution


class CoverageCheck(ChainSearch):
    """The search as the verdict and `auto` use it."""

    @property
    def has_begun(self) -> bool:
        return bool(self.exploring)

    def look(self, sample: Sample, width: float, traits: Traits, request: Request) -> Unseen | NotRun:
        return _look(self, sample, width, traits, request.settings, request.clock)

    def explore_for(self, request: Request) -> bool:
        """Whether there are repetitions to judge by. Their mean is a first answer."""
        if is_done := self.explore(request.settings, request.clock, request.clock.deadline):
            sample = sample_from([repetition_of(each) for each in self.exploring])
            report_rough_value(sample, "a search of the model's conditions", request)
        return is_done

    def needs_ensemble(self, request: Request) -> bool:
        try:
            if not self.explore_for(request):
                return False
        except LimitError:
            return False
        found, goal = self.found(), request.rule.rel_error or DEFAULT_REL_ERROR
        logs = np.array([each.log_estimate for each in self.exploring])
        if found.log_estimate == ZERO or np.median(logs) < found.log_estimate - math.log(10):
            # Repetitions that differ so much are as lost as any method.
            return False
        repetitions = _TUNING.usual_repetitions * (_TUNING.usual_goal / goal) ** 2
        work = self.exploring[-1].work * repetitions
        is_quick = np.ptp(logs) < math.log(10) and work < request.clock.limit.work(1.5, _TUNING.quick_work)
        return found.hidden.sum() > goal or (found.unusual > _TUNING.unusual and is_quick)


def repetition_of(found: EnsembleRepetition) -> Repetition:
    return Repetition(found.log_estimate, found.steps, int(not found.has_ended), found.work)


def _look(
    search: ChainSearch, sample: Sample, width: float, traits: Traits, settings: Settings, clock: Clock
) -> Unseen | NotRun:
    if sample.hits == 0:
        return NO_HIT
    deadline = max(clock.deadline, now() + _TUNING.grace)
    try:
        if not search.explore(settings, clock, deadline):
            reason = "the paths are too long" if search.is_too_long else NO_TIME.reason
            return NotRun(reason, search.conditions(sample.log_mean))
    except LimitError:
        return NotRun("the model has too many transitions")
    found = search.found()
    conditions = search.conditions(max(sample.log_mean, found.log_estimate))
    first = _compared(search.exploring, sample)
    hidden = found.hidden * exp(min(found.log_estimate - sample.log_mean, 100))
    if traits.is_ensemble:
        # The repetitions that were run to learn from may have met a part that the later ones lost.
        met = max(first.mean, _compared(search.focused[: sum(FOCUSING)] or search.exploring, sample).mean)
        in_doubt = met - 1 if met > _TUNING.far_more else None
        causes = [] if in_doubt is None else _behind(search, conditions, hidden)
        return _reported(first, in_doubt, conditions, causes, width, traits.better)

    # A sample that lacks a hidden part lacks most of it.
    matters = hidden.sum() > max(_TUNING.smallest_part, min(width, _TUNING.small_part), SHIFT * width)
    part = min(0.7 * hidden.sum(), _TUNING.resolution) + width if matters else None
    comparison = _settled(search, sample, width, part, settings, clock, deadline)
    # Later repetitions that agree with the sample say nothing if they have missed a large hidden part themselves.
    has_it = hidden.sum() < _TUNING.resolution or comparison.hidden > hidden.sum() / _TUNING.rough
    in_doubt = None if part is None or (has_it and comparison.rules_out(part, width)) else float(hidden.sum())
    if first.mean > _TUNING.far_more**2 and comparison.mean < _TUNING.far_more:
        # Later repetitions may have lost what the first ones met.
        in_doubt = first.mean - 1
    return _reported(comparison, in_doubt, conditions, _behind(search, conditions, hidden), width, traits.better)


def _settled(
    search: ChainSearch, sample: Sample, width: float, part: float | None, settings: Settings, clock: Clock, end: float
) -> _Comparison:
    """With more repetitions while they may show that the sample lacks something, or that it has a hidden `part`."""
    comparison = _compared(search.exploring, sample)
    most_work = clock.limit.work(SEARCH_SHARE, _TUNING.most_work)
    # Only as many as are needed, so that the answer does not depend on what others have asked of the search.
    for count in (FOCUSING[0], *range(sum(FOCUSING), _TUNING.most_repetitions, _TUNING.more)):
        is_clear = not comparison.is_alarming if part is None else comparison.rules_out(part, width)
        work = sum(each.work for each in search.focused[: comparison.repetitions])
        if is_clear or comparison.least_missed > width or comparison.falls_short or work > most_work or passed(end):
            break
        if len(search.focused) < count and not search.focus(settings, clock, end):
            search.confirm(count - len(search.focused), settings, clock, end)
        if len(search.focused) < count:
            break
        comparison = _compared(search.focused[:count], sample)._replace(are_focused=True)
    return comparison


def _compared(repetitions: Sequence[EnsembleRepetition], sample: Sample) -> _Comparison:
    ratios = np.array([exp(min(each.log_estimate - sample.log_mean, 100)) for each in repetitions])
    mean, count = float(ratios.mean()), len(ratios)
    spread = math.sqrt((np.sum((ratios - mean) ** 2) + (_TUNING.usual_spread * mean) ** 2) / count)
    own = np.nan_to_num(sample.rel_error) / math.sqrt(sample.paths) if sample.log_mean > ZERO else 0.0
    hidden = float(np.mean(ratios * [hidden_share(each) for each in repetitions]))
    return _Comparison(mean, math.hypot(spread / math.sqrt(count), own), hidden, float(ratios.min()), count)


def _behind(search: ChainSearch, conditions: list[Condition], hidden: np.ndarray) -> list[Condition]:
    """The conditions on the margins that hide most: their rare sides, or else the numbers that read them."""
    legend, found = search.space.legend, list[Condition]()
    for margin in np.argsort(-hidden, kind="stable")[: np.sum(hidden > hidden.max() / 5)]:
        readers = [number for number in legend.readers[margin] if conditions[number].status == COVERED]
        found += [conditions[number] for number in [n for n in readers if n in legend.sides] or readers]
    return found


def _reported(
    found: _Comparison,
    in_doubt: float | None,
    conditions: list[Condition],
    causes: list[Condition],
    width: float,
    better: str,
) -> Unseen:
    """A hidden share may be `in_doubt`. The `causes` are open unless the sample is in the clear."""
    part, sure = max(found.mean - 1, 0), found.least_missed > SHIFT * width
    if sure:
        claim = "found a part of the event that the sample lacks"
    elif part > max(_TUNING.resolution, _TUNING.unlikely_by_chance * found.error):
        claim = "suggests that the sample lacks a part of the event"
    elif in_doubt is not None:
        claim, part = "found a part of the event that the sample may or may not have", in_doubt
    else:
        return Unseen(part, found.least_missed, conditions=conditions)
    warning = (
        f"A search of the model's conditions {claim}, worth about {part:.2g} times the estimate"
        f"{f', by way of {named(causes)}' if causes else ''}. Use {better}."
    )
    conditions = [replace(each, status=OPEN) if each in causes else each for each in conditions]
    return Unseen(part, found.least_missed if sure else width, warning, sure, conditions)
