"""From any estimator's draws to an interval and a verdict."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from jaxrare.numerics.logs import ZERO, exp, scientific
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.peers import part_way
from jaxrare.trust.checks import (
    COVERAGE,
    EXACT_VALUE,
    EXACT_VARIANCE,
    MARKOV,
    OPEN,
    PILOTS,
    SEARCHED_DRAWING_TIME,
    THEORY,
    TIME_LIMIT,
    UNRELIABLE,
    WEIGHT_BOUND,
    WEIGHTS,
    Checks,
    Condition,
    NotRun,
    Unseen,
    joined,
)
from jaxrare.trust.intervals import Interval, Sample
from jaxrare.trust.request import Request
from jaxrare.trust.stopping import Estimator, draw_until
from jaxrare.trust.verdict import (
    FAR_TOO_FEW_HITS,
    ExactReference,
    Finding,
    findings_of,
    from_open,
    from_search,
    without_evidence,
    worst,
)


@dataclass(frozen=True)
class Outcome:
    """`log_ends` and `width` are those of the interval, and `interval` is its kind."""

    known: ExactReference
    sample: Sample
    log_ends: tuple[float, float]
    width: float
    stopped_by: str
    verdict: str
    warnings: list[str]
    checks: Checks
    interval: str | None = None
    unseen: Unseen | None = None
    coverage: list[Condition] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=lambda: {"learn": 0.0, "sample": 0.0, "probe": 0.0})

    @property
    def lacks_a_part(self) -> bool:
        """Whether a check found one that matters."""
        return self.unseen is not None and self.unseen.matters(self.width)


def draw_and_judge(estimator: Estimator, request: Request) -> list[Outcome]:
    """One for each replication. Needs float64."""
    clock, choice, traits = request.clock, request.choice, estimator.traits
    started, planned = clock.working(), choice.made_for(estimator, 0)
    drawing_time = estimator.drawing_time
    if request.search and not traits.bounds_unseen and estimator.known[0].log_value is None:
        has_time = traits.counts_hits or request.search.has_begun
        drawing_time = min(drawing_time, 1 if has_time else SEARCHED_DRAWING_TIME)
    limit = clock.limit._replace(deadline=part_way(clock.deadline, drawing_time * request.rule.time_share))
    stopped_by, looks = draw_until(estimator, request.rule, planned, limit, request.show)
    clock.has_cut_short |= stopped_by == TIME_LIMIT
    samples, drawn = estimator.samples(), clock.working()

    intervals = []
    for index, sample in enumerate(samples):
        interval = planned if index == 0 and sample.hits else choice.made_for(estimator, index, sample.hits == 0)
        intervals.append(interval.at_look(looks) if looks else interval)
        _check_bound(sample, interval)
    widths = [interval.half_width(sample) for interval, sample in zip(intervals, samples, strict=True)]

    def own_findings(index: int) -> list[Finding]:
        known, noun = estimator.known[index], estimator.hit_noun
        return findings_of(samples[index], known, intervals[index], traits.better, noun, traits.enough)

    def outcome_with(index: int, findings: list[Finding], checks: Checks) -> Outcome:
        sample, interval = samples[index], intervals[index]
        judgement = worst([level for level, _ in findings]), [text for _, text in findings], checks, interval.kind
        return Outcome(estimator.known[index], sample, interval.log_ends(sample), widths[index], stopped_by, *judgement)

    if request.on_outcome:
        request.on_outcome(outcome_with(0, own_findings(0), Checks([WEIGHTS])))
    searched = {search.name: search.look(samples, widths) for search in estimator.searches}

    def judged(index: int) -> Outcome:
        sample, known, interval, width = samples[index], estimator.known[index], intervals[index], widths[index]
        bounded = interval.is_guaranteed or _bound_suffices(sample, min(known.log_bound, choice.log_bound), width)
        # A user's bound may be mistaken about the very paths that the sample lacks.
        is_proved = _bound_suffices(sample, known.log_bound, width) or (bounded and choice.weight_bound is None)
        # An exact variance says more than any search.
        answers = {name: each[index] for name, each in searched.items() if known.rel_error is None}
        findings = own_findings(index)
        if traits.bounds_unseen:
            answers[COVERAGE] = Unseen()
        elif request.search and known.log_value is None and (known.may_be_biased or not is_proved):
            answers[COVERAGE] = request.search.look(sample, width, traits, request)
        coverage = joined(answers[COVERAGE].conditions) if COVERAGE in answers else []
        still_open = [each for each in coverage if each.status == OPEN]
        found = [answer for answer in answers.values() if isinstance(answer, Unseen)]
        unseen = max(found, key=lambda each: (each.matters(width) and each.sure, each.least), default=None)
        checks = _checks(known, answers, bounded)

        findings += from_search(unseen, width) if unseen else []
        findings += estimator.findings(sample)
        if not (unseen and unseen.matters(width)) and COVERAGE in checks.ran and not is_proved:
            findings += from_open(still_open)
        required = {COVERAGE, *(search.name for search in estimator.searches if search.is_required)}
        if not findings and (required & checks.not_run.keys() or not checks.have_evidence):
            findings.append(without_evidence(checks, still_open, traits.better))
        return replace(outcome_with(index, findings, checks), unseen=unseen, coverage=coverage)

    outcomes = [judged(index) for index in range(len(samples))]
    if request.on_outcome:
        request.on_outcome(outcomes[0])
    seconds = {"learn": 0.0, "sample": drawn - started, "probe": clock.working() - drawn}
    return [replace(outcome, seconds=seconds) for outcome in outcomes]


def report_rough_value(sample: Sample, source: str, request: Request) -> None:
    """From a sample that was drawn to learn from, in case the time runs out before there is a better one.

    Its spread cannot be trusted. But it is unbiased, so Markov's inequality gives a lower end.
    """
    if request.on_outcome and sample.hits:
        ends = sample.log_mean + math.log(1 - request.choice.confidence), math.inf
        warning = f"This is only a rough value from {source}, and may be far off."
        outcome = Outcome(ExactReference(), sample, ends, math.inf, TIME_LIMIT, UNRELIABLE, [warning], Checks())
        request.on_outcome(outcome)


def _bound_suffices(sample: Sample, log_bound: float, width: float) -> bool:
    """Paths that the sample lacks have a chance under about 3/paths, so they are worth at most that times the bound."""
    if sample.hits == 0:
        return False
    ratios = sample.ratio
    if ratios is not None and ratios.is_constant and abs(ratios.log_mean) < 1e-12:
        # The sampler is the model itself, on all but paths that are as rare in the model.
        log_bound = min(log_bound, 0.0)
    return 3 * exp(log_bound - sample.log_mean) / sample.paths <= 2 * width


def _checks(known: ExactReference, answers: Mapping[str, Unseen | NotRun], bounded: bool) -> Checks:
    ran, not_run = [WEIGHTS], dict[str, str]()
    if known.log_value is None:
        not_run[EXACT_VALUE] = "not solved"
    else:
        ran.append(EXACT_VALUE)
    if known.rel_error is None:
        not_run[EXACT_VARIANCE] = "not solved"
    else:
        ran.append(EXACT_VARIANCE)
    ran += [WEIGHT_BOUND] * bounded + [THEORY] * known.proved
    for name, answer in answers.items():
        if isinstance(answer, NotRun):
            not_run[name] = answer.reason
        else:
            ran.append(name)
    return Checks(ran, not_run)


def _check_bound(sample: Sample, interval: Interval) -> None:
    largest = sample.log_mean + math.log(sample.largest_share * sample.paths) if sample.hits else ZERO
    if largest > interval.log_bound + 1e-9 + (sample.rounding if sample.hits else 0):
        raise InputError(
            f"A path has the weight {scientific(largest)}, above the bound of {scientific(interval.log_bound)}."
        )


# Pilots as evidence. Each is unbiased too, so one that found far more than the final run met a part that it lacks.

_SIGMAS = 4.5


def beside_pilots(outcome: Outcome, pilots: Mapping[str, Sample]) -> Outcome:
    """`pilots` go by their methods. One that found less says nothing: a poor method mostly does."""
    pilots = {method: pilot for method, pilot in pilots.items() if pilot.hits and pilot.paths > 1}
    if not pilots or outcome.sample.hits == 0 or outcome.known.log_value is not None:
        return outcome
    unseen = max((_excess(*each, outcome.sample) for each in pilots.items()), key=lambda each: each.least)
    findings = from_search(unseen, outcome.width)
    return replace(
        outcome,
        verdict=worst([outcome.verdict, *(level for level, _ in findings)]),
        warnings=outcome.warnings + [text for _, text in findings],
        checks=outcome.checks.and_ran(PILOTS),
        unseen=unseen if findings and not outcome.lacks_a_part else outcome.unseen,
    )


def _excess(method: str, pilot: Sample, final: Sample) -> Unseen:
    ratio = exp(min(pilot.log_mean - final.log_mean, 100))
    least = ratio / MARKOV - 1
    if pilot.effective_size >= FAR_TOO_FEW_HITS:
        errors = ratio * pilot.rel_error / math.sqrt(pilot.paths), final.rel_error / math.sqrt(final.paths)
        # Student's quantile, roughly, since a pilot of splitting has few draws.
        least = max(least, ratio - 1 - _SIGMAS * (1 + 5 / pilot.effective_size) * math.hypot(*errors))
    warning = (
        f"A pilot of {method!r} estimated {scientific(pilot.log_mean, 2)}, which is more than chance explains, so it "
        "may have met a part of the event that this run lacks. Run that method by name, and compare."
    )
    return Unseen(max(ratio - 1, 0), least, warning, sure=False)
