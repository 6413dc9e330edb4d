"""From any estimator's draws to an interval and a verdict."""

import math
from dataclasses import dataclass, field

from jaxrare.numerics.logs import ZERO, scientific
from jaxrare.runtime.errors import InputError
from jaxrare.trust.estimator import Estimator
from jaxrare.trust.intervals import Interval
from jaxrare.trust.request import Request
from jaxrare.trust.samples import Sample
from jaxrare.trust.stopping import draw_until
from jaxrare.trust.verdict import Knowledge, Unseen, findings_of, worst


@dataclass(frozen=True)
class Outcome:
    """`log_ends` and `width` are those of the interval, and `interval` is its kind."""

    known: Knowledge
    sample: Sample
    log_ends: tuple[float, float]
    width: float
    stopped_by: str
    verdict: str
    warnings: list[str]
    interval: str | None = None
    unseen: Unseen | None = None
    seconds: dict[str, float] = field(default_factory=lambda: {"learn": 0.0, "sample": 0.0, "probe": 0.0})


def draw_and_judge(estimator: Estimator, request: Request) -> list[Outcome]:
    """One for each replication. Needs float64."""
    clock, choice = request.clock, request.choice
    started, planned = clock.working(), choice.made_for(estimator, 0)
    stopped_by, looks = draw_until(estimator, request.rule, planned, clock.share(estimator.drawing_time), request.show)
    samples, drawn = estimator.samples(), clock.working()

    intervals = []
    for index, sample in enumerate(samples):
        interval = planned if index == 0 and sample.hits else choice.made_for(estimator, index, sample.hits == 0)
        intervals.append(interval.at_look(looks) if looks else interval)
        _check_bound(sample, interval)
    widths = [interval.half_width(sample) for interval, sample in zip(intervals, samples, strict=True)]
    searched = [search(samples, widths) for search in estimator.searches]
    seconds = {"learn": 0.0, "sample": drawn - started, "probe": clock.working() - drawn}

    def judged(index: int) -> Outcome:
        sample, known, interval = samples[index], estimator.known[index], intervals[index]
        # An exact variance says more than any search.
        found = [each[index] for each in searched if known.rel_error is None]
        unseen = max(filter(None, found), key=lambda each: each.least, default=None)
        findings = findings_of(sample, known, interval, unseen, estimator.traits.better, estimator.hit_noun)
        findings += estimator.findings(sample)
        verdict, warnings = worst([level for level, _ in findings]), [text for _, text in findings]
        ends = interval.log_ends(sample)
        return Outcome(
            known, sample, ends, widths[index], stopped_by, verdict, warnings, interval.kind, unseen, seconds
        )

    return [judged(index) for index in range(len(samples))]


def _check_bound(sample: Sample, interval: Interval) -> None:
    largest = sample.log_mean + math.log(sample.largest_share * sample.paths) if sample.hits else ZERO
    if largest > interval.log_bound + 1e-9 + (sample.rounding if sample.hits else 0):
        raise InputError(
            f"A path has the weight {scientific(largest)}, above the bound of {scientific(interval.log_bound)}."
        )
