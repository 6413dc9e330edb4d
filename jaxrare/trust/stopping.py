"""Sampling until there are enough paths, a narrow enough interval, or no time left."""

import itertools
import math
import time
from dataclasses import dataclass

import numpy as np

from jaxrare.engine.runner import PILOT_PATHS, Runner, member
from jaxrare.runtime.errors import InputError, number_between, unknown, whole_number
from jaxrare.runtime.progress import Show
from jaxrare.trust.intervals import BINOMIAL, BOUNDED, KINDS, STUDENT, WILSON, Interval, normal_half_width
from jaxrare.trust.samples import Sample, profiled_sample
from jaxrare.trust.verdict import ENOUGH_HITS, STEADY_SHARE, Knowledge
from jaxrare.workflows.plans import Plan, counts_hits

DEFAULT_REL_ERROR = 0.01
# Ends a run that has only a relative error to reach, and may never reach it.
WORK_LIMIT = 5 * 10**9
_FIRST_LOOK = 10_000
_MOST_GROWTH, _PATIENCE = 10, 16
# Paths that take more transitions than this in all are looked at sooner.
_FIRST_WORK = 10**7


@dataclass(frozen=True)
class Stopping:
    paths: int | None
    rel_error: float | None
    time_limit: float | None
    # A limit on the transitions, beside those above.
    work: float = math.inf


def stopping(paths: int | None, rel_error: float | None, time_limit: float | None) -> Stopping:
    if paths is None and rel_error is None and time_limit is None:
        rel_error = DEFAULT_REL_ERROR
    return Stopping(
        None if paths is None else whole_number("paths", paths, 1, 10**15),
        None if rel_error is None else number_between("rel_error", rel_error),
        None if time_limit is None else number_between("time_limit", time_limit),
    )


@dataclass(frozen=True)
class IntervalChoice:
    """What the user asked for."""

    confidence: float
    kind: str = "auto"
    weight_bound: float | None = None

    def __post_init__(self) -> None:
        number_between("confidence", self.confidence, 0, 1)
        if self.kind not in ("auto", *KINDS):
            raise unknown("interval", str(self.kind), ("auto", *KINDS))
        if self.weight_bound is not None:
            number_between("weight_bound", self.weight_bound)

    def check(self, plan: Plan) -> None:
        if self.kind in BINOMIAL and not counts_hits(plan):
            raise InputError(f"The interval {self.kind!r} is for a probability under the method 'crude'.")

    def made_for(self, plan: Plan, entries: np.ndarray, known: Knowledge, needs_bound: bool = False) -> Interval:
        """A sample without a hit `needs_bound`. Finding one takes time."""
        kind = self.kind if self.kind != "auto" else WILSON if counts_hits(plan) and not needs_bound else STUDENT
        bound = math.inf if self.weight_bound is None else math.log(self.weight_bound)
        if self.weight_bound is None and (needs_bound or kind == BOUNDED) and not known.lost:
            bound = plan.log_largest_weight(entries, thorough=kind == BOUNDED)
        if kind == BOUNDED and bound == math.inf:
            raise InputError(
                "The interval 'bounded' needs a bound on the weights, and none is known: they may have none. "
                "Give one with --weight-bound, or use the method 'zva' or 'crude'."
            )
        return Interval(kind, float(self.confidence), known.rel_error, bound, 0.0 if plan.is_probability else math.inf)


def current_sample(runner: Runner, plan: Plan, index: int = 0) -> Sample:
    sample = profiled_sample(member(runner.tally, index), member(runner.summary, index))
    return sample if plan.recount is None else plan.recount(sample, runner.words[index])


def sample_until(
    runner: Runner, plan: Plan, rule: Stopping, interval: Interval, deadline: float, show: Show
) -> tuple[str, int]:
    """Return what stopped the run, and how often the interval was looked at to decide on that.

    It is looked at only at path counts that follow from the earlier looks, so the result does not depend on
    chunks or devices.
    """
    most, started = rule.paths or 10**18, time.monotonic()
    unbounded = rule.paths is None and rule.time_limit is None
    work = WORK_LIMIT if unbounded else rule.work
    look = most if rule.rel_error is None else min(_FIRST_LOOK, most)
    needed, reached = float(most), math.inf

    def report() -> None:
        done = max(runner.paths / min(needed, most), (time.monotonic() - started) / max(deadline - started, 1e-9))
        show(f"sampling: {runner.paths:,} paths", min(done, 1))

    if rule.rel_error is not None:
        # A pilot, in case every path is long or runs to the step limit.
        runner.run(min(PILOT_PATHS, most), deadline, report)
        look = min(look, max(2 * PILOT_PATHS, int(_FIRST_WORK * runner.paths / runner.tally.steps[0])))
    for looks in itertools.count(1):
        if work < math.inf and runner.tally.truncated.any():
            break
        runner.run(look, deadline, report)
        sample = current_sample(runner, plan)
        if rule.rel_error is None:
            return "paths" if runner.paths >= most else "time_limit", 0
        needed = _paths_needed(sample, rule.rel_error, interval.at_look(looks))
        reached = min(reached, look) if needed <= sample.paths else reached
        # While one weight makes much of the variance, the interval may be narrow by luck.
        if sample.hits and sample.variance_share > STEADY_SHARE and look < _PATIENCE * reached:
            needed = max(needed, 2 * look)
        if needed <= sample.paths and runner.paths == look:
            return "rel_error", looks
        if runner.paths >= most or runner.paths < look:
            return "paths" if runner.paths >= most else "time_limit", looks
        if sample.steps >= work:
            return "work_limit", looks
        affordable = look * work / sample.steps
        look = min(math.ceil(max(1.1 * look, min(1.05 * needed, _MOST_GROWTH * look, affordable))), most)
    return "truncation", looks


def _paths_needed(sample: Sample, goal: float, interval: Interval) -> float:
    if sample.hits == 0:
        return math.inf
    needed = sample.paths * max(
        min(interval.half_width(sample) / goal, 1e100) ** (1 if sample.is_constant else 2),
        ENOUGH_HITS / sample.effective_size,
    )
    if interval.exact_rel_error is not None and interval.exact_rel_error < 1e100:
        # A sample that has not met its rare, large weights looks finished too early.
        by_exact = (normal_half_width(interval.exact_rel_error, 1, interval.confidence) / goal) ** 2
        if by_exact * sample.steps / sample.paths < WORK_LIMIT:
            needed = max(needed, by_exact)
    return needed
