"""What any method gives: independent, unbiased draws. They are drawn until there are enough, the interval is narrow
enough, or no time is left.
"""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jaxrare.numerics.logs import scientific
from jaxrare.runtime.budget import TimeLimit
from jaxrare.runtime.errors import number_between, whole_number
from jaxrare.runtime.peers import interrupted, now, passed
from jaxrare.runtime.progress import Show, quiet
from jaxrare.trust.checks import TIME_LIMIT, Search
from jaxrare.trust.intervals import Interval, Sample, normal_half_width
from jaxrare.trust.verdict import BETTER, ENOUGH_HITS, STEADY_SHARE, ExactReference, Finding

# What stopping, the verdict and studies ask of any method: independent, unbiased draws.

# The work of a step in a table, in rough nanoseconds.
PLAIN_STEP = 15.0


class Traits(NamedTuple):
    """Every draw is 0 or 1 if it `counts_hits`. `better` is what a warning advises beside more paths.

    An interval needs `enough` effective draws. A method that `is_ensemble` samples what the search of a chain has
    found. One that `bounds_unseen` has a bound of its own on what it can miss, and needs no search.
    """

    is_probability: bool = True
    counts_hits: bool = False
    better: str = BETTER
    enough: int = ENOUGH_HITS
    is_ensemble: bool = False
    bounds_unseen: bool = False


class Pace(NamedTuple):
    """How draws are counted, and at which counts a run looks at its interval.

    A `pilot` of a few draws brings the first look forward if they are dear. A `patient` run goes on while one draw
    makes much of the variance. `step_work` is that of one step, in rough nanoseconds.
    """

    noun: str
    first_look: int
    most_growth: float
    pilot: int = 0
    patient: bool = True
    paths_per_draw: int = 1
    step_work: float = PLAIN_STEP


class Estimator(ABC):
    """Draws whose mean is the answer, for one replication or for a batch that run side by side.

    Lists have an entry for each replication. A draw's value depends on the replication's key and its own number alone.
    """

    traits: Traits
    pace: Pace
    known: list[ExactReference]
    # The checks that apply beside those of the sample and of what is known, and the share of the time that they leave.
    searches: Sequence[Search] = ()
    drawing_time: float = 1
    hit_noun = "hits"

    @property
    @abstractmethod
    def count(self) -> int:
        """The draws that each replication has."""

    @abstractmethod
    def extend(self, count: int, deadline: float, report: Callable[[], None]) -> None:
        """Draw until there are `count` or the deadline passes, and `report` now and then. Some are always drawn."""

    @abstractmethod
    def samples(self) -> list[Sample]:
        """The draws so far, and their work."""

    def log_bound(self, index: int, thorough: bool) -> float:
        """No draw of this replication exceeds it."""
        return math.inf

    def findings(self, sample: Sample) -> list[Finding]:
        """Faults that only this kind of draw can show."""
        return []


class JobEstimator(Estimator):
    """For one replication whose draws come from numbered jobs on the host."""

    _round_seconds = 0.0

    @abstractmethod
    def _round(self, count: int) -> None:
        """Add some draws, but no more than make `count`."""

    def extend(self, count: int, deadline: float, report: Callable[[], None]) -> None:
        # An interval needs two draws.
        while self.count < count and (self.count < 2 or not passed(deadline - self._round_seconds)):
            started = now()
            self._round(count)
            self._round_seconds = now() - started
            report()


# Drawing until there are enough draws, a narrow enough interval, or no time left.

DEFAULT_REL_ERROR = 0.01
# Ends a run that has only a relative error to reach, and may never reach it.
WORK_LIMIT = 5 * 10**9
# A step whose work is above this counts as several transitions.
_DEAR_STEP = 100
# A run that has reached its goal goes on to at most this many times the draws, within this share of a time limit.
_PATIENCE, _PATIENT_SHARE = 16, 0.25
# Paths that take more transitions than this in all are looked at sooner.
_FIRST_WORK = 10**7


@dataclass(frozen=True)
class Stopping:
    paths: int | None
    rel_error: float | None
    time_limit: float | None
    # A limit on the transitions, beside those above.
    work: float = math.inf
    # The share of the time left after which drawing stops, for a part of a run that others follow.
    time_share: float = 1.0


def stopping(paths: int | None, rel_error: float | None, time_limit: float | None) -> Stopping:
    if paths is None and rel_error is None and time_limit is None:
        rel_error = DEFAULT_REL_ERROR
    return Stopping(
        None if paths is None else whole_number("paths", paths, 1, 10**15),
        None if rel_error is None else number_between("rel_error", rel_error),
        None if time_limit is None else number_between("time_limit", time_limit),
    )


def draw_until(
    estimator: Estimator, rule: Stopping, interval: Interval, limit: TimeLimit, show: Show
) -> tuple[str, int]:
    """Return what stopped the run, and how often the interval was looked at to decide on that.

    It is looked at only at counts that follow from the earlier looks, so the result does not depend on chunks or
    devices. A relative error is for a single replication.
    """
    pace, started, deadline = estimator.pace, time.monotonic(), limit.deadline
    most = max((rule.paths or 10**18) // pace.paths_per_draw, min(pace.paths_per_draw, 2))

    def report() -> None:
        if show is quiet:
            return
        sample, text = estimator.samples()[0], f"sampling: {estimator.count:,} {pace.noun}"
        goal = (
            math.inf
            if rule.rel_error is None
            else _draws_needed(sample, rule.rel_error, interval, estimator.traits.enough)
        )
        done = max(estimator.count / min(goal, most), (time.monotonic() - started) / max(deadline - started, 1e-9))
        show(text + _so_far(sample, interval), min(done, 1))

    if rule.rel_error is None:
        estimator.extend(most, deadline, report)
        return "paths" if estimator.count >= most else TIME_LIMIT, 0

    step_cost = max(pace.step_work / _DEAR_STEP, 1)
    work = WORK_LIMIT / step_cost if rule.paths is None and rule.time_limit is None else rule.work
    patient_steps = limit.work(_PATIENT_SHARE) / pace.step_work
    look, looks, reached, truncated = min(pace.first_look, most), 1, math.inf, 0
    if pace.pilot:
        # In case every path is long or runs to the step limit.
        estimator.extend(min(pace.pilot, most), deadline, report)
        (sample,) = estimator.samples()
        look = min(look, max(2 * pace.pilot, int(_FIRST_WORK / step_cost * sample.paths / sample.steps)))
        truncated = sample.truncated
    while work == math.inf or not truncated:
        estimator.extend(look, deadline, report)
        (sample,) = estimator.samples()
        needed = _draws_needed(sample, rule.rel_error, interval.at_look(looks), estimator.traits.enough)
        reached = min(reached, look) if needed <= sample.paths else reached
        # While one weight makes much of the variance, the interval may be narrow by luck.
        is_unsteady = pace.patient and sample.hits and sample.variance_share > STEADY_SHARE
        if is_unsteady and look < _PATIENCE * reached and sample.steps < patient_steps:
            needed = max(needed, 2 * look)
        if needed <= sample.paths and estimator.count == look:
            return "rel_error", looks
        if estimator.count >= most or estimator.count < look:
            return "paths" if estimator.count >= most else TIME_LIMIT, looks
        if sample.steps >= work:
            return "work_limit", looks
        affordable = look * work / max(sample.steps, 1)
        look = min(math.ceil(max(1.1 * look, min(1.05 * needed, pace.most_growth * look, affordable))), most)
        looks, truncated = looks + 1, sample.truncated
    return "truncation", looks


def _so_far(sample: Sample, interval: Interval) -> str:
    if sample.hits < 2:
        return ", too few hits so far"
    return f", {scientific(sample.log_mean, 4)} +/-{100 * interval.half_width(sample):.2g}%"


def _draws_needed(sample: Sample, goal: float, interval: Interval, enough: int) -> float:
    if sample.hits == 0:
        return math.inf
    needed = sample.paths * max(
        min(interval.half_width(sample) / goal, 1e100) ** (1 if sample.is_constant else 2),
        enough / sample.effective_size,
    )
    if interval.exact_rel_error is not None and interval.exact_rel_error < 1e100:
        # A sample that has not met its rare, large weights looks finished too early.
        by_exact = (normal_half_width(interval.exact_rel_error, 1, interval.confidence) / goal) ** 2
        if by_exact * sample.steps / sample.paths < WORK_LIMIT:
            needed = max(needed, by_exact)
    return needed


def unfinished(rule: Stopping, width: float, stopped_by: str) -> list[str]:
    if (
        rule.rel_error is None
        or width <= rule.rel_error
        or stopped_by in ("truncation", "stalled", "solver")
        or interrupted()
    ):
        return []
    remedy = f"Raise --{stopped_by.replace('_', '-')}."
    if stopped_by == "work_limit":
        remedy = f"Give --paths or --time-limit to go beyond the work of {WORK_LIMIT:,} transitions."
    return [f"The run stopped before the relative error reached {rule.rel_error:g}. {remedy}"]
