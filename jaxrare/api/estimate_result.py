"""What `estimate` returns."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

from jaxrare.api.arguments import EstimateArguments
from jaxrare.api.fields import FEW, cause_fields, network_fields, truth_fields
from jaxrare.families.markov.expressions.expression import constant
from jaxrare.families.markov.questions.enclosures import INFINITY, ZERO, Enclosure, exactly, log10_of, wide_arithmetic
from jaxrare.families.markov.questions.measures import Query, Threshold
from jaxrare.families.markov.solvers.answers import Solved, value_of
from jaxrare.report.text import as_html, fields_text, figure_text, number_text, power_of_ten, printable
from jaxrare.runtime.errors import InputError, whole_number
from jaxrare.runtime.peers import peers
from jaxrare.runtime.report import Report, versions
from jaxrare.trust.checks import EXACT_VALUE, OK, SUSPECT, UNRELIABLE, Checks, Condition

if TYPE_CHECKING:
    from jaxrare.families.fault_trees.solvers.causes import Causes
    from jaxrare.families.markov.proposals.proposal import Proposal
    from jaxrare.families.static.methods.regions import FailureRegion
    from jaxrare.methods.parameters import Parameters
    from jaxrare.methods.plan import Iteration, Run, Weights

MAX_EXAMPLES = 10_000


@dataclass(frozen=True)
class PartEstimate:
    """Of one operator P, S, R or T within a property, from one initial state."""

    property: str
    estimate: float
    log10_estimate: float
    interval: tuple[float, float]
    verdict: str
    method: str


@dataclass(frozen=True)
class Sensitivity:
    """`elasticity` is the derivative times `value` over the probability, which cannot underflow. NaN is undefined."""

    value: float
    derivative: float
    interval: tuple[float, float]
    elasticity: float
    elasticity_interval: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Estimate(Report):
    """The fields are the keys of `jaxrare estimate --json`, with infinities and NaNs where JSON has null."""

    estimate: float
    log10_estimate: float
    interval: tuple[float, float]
    log10_interval: tuple[float, float]
    confidence: float
    interval_kind: str | None
    rel_error: float
    rel_error_per_path: float
    relative_moments: dict[int, float]
    paths: int
    virtual_paths: int | None
    rel_error_per_virtual_path: float | None
    hits: int
    truncated: int
    steps: int
    stopped_by: str
    partial: bool
    verdict: str
    warnings: list[str]
    diagnostics: dict[str, Any]
    sensitivities: dict[str, Sensitivity] | None
    method: str
    reason: str | None
    exact: dict[str, float | None] | None
    states_enumerated: int
    history: "list[Iteration]"
    seed: int | None
    seconds: dict[str, float]
    device: dict[str, Any]
    versions: dict[str, str]
    _run: "Run | None" = field(repr=False)
    checks: Checks = field(default_factory=Checks)
    coverage: list[Condition] = field(default_factory=list)
    key: tuple[int, int] | None = None
    repetitions: int | None = None
    nodes: int | None = None
    links: int | None = None
    holds: bool | None = None
    threshold: Threshold | None = None
    infinite: bool = False
    parts: list[PartEstimate] = field(default_factory=list)
    causes: "Causes | None" = None
    reliability_index: float | None = None
    regions: "list[FailureRegion] | None" = None
    _examples: Callable[[int], Any] | None = field(default=None, repr=False)

    def __str__(self) -> str:
        return fields_text(estimate_fields(self), self.warnings)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return as_html("Estimate", estimate_fields(self), self.warnings)

    @cached_property
    def proposal(self) -> "Proposal | Parameters | None":
        """The proposal that was sampled, if it is a matrix over listed states or has parameters."""
        return None if self._run is None else cast("Proposal | Parameters | None", self._run.details.proposal())

    def examples(self, count: int = 20) -> Any:
        """Draw some hits from their law under the model: paths over time, or a static model's inputs."""
        if self._examples is None:
            raise InputError("Examples belong to one question. Ask for the parts one by one.")
        return self._examples(whole_number("count", count, 1, MAX_EXAMPLES))

    def weights(self, paths: int | None = None) -> "Weights":
        """Run the same paths again, or the first `paths` of them, and keep their weights for `jaxrare.metrics`."""
        if self._run is None:
            advice = "" if self.parts else " To have a model sampled, give `paths` or a method."
            raise InputError(f"This result is not the mean of one sample of paths, so it has no weights.{advice}")
        return self._run.weights(self.paths if paths is None else whole_number("paths", paths, 1, self.paths))


def estimate_fields(result: Estimate) -> list[tuple[str, str]]:
    # Enough digits to tell the ends of the interval apart.
    digits = min(max(3 - math.floor(math.log10(result.rel_error)), 4), 12) if 0 < result.rel_error < 1 else 4
    low, high = (number_text(*end, digits) for end in zip(result.interval, result.log10_interval, strict=True))
    width = f" (+/-{100 * result.rel_error:.2g}%)" if 0 < result.rel_error < 1 else ""
    learned = f", {len(result.history)} iterations" if result.history else ""
    fields = [
        ("estimate", number_text(result.estimate, result.log10_estimate, digits)),
        (f"{100 * result.confidence:g}% interval", f"[{low}, {high}]{width}"),
        *truth_fields(result.holds, result.threshold),
        ("verdict", result.verdict + " (partial)" * result.partial),
        ("checks", _checks(result)),
        *_coverage(result),
        ("method", f"{result.method}{learned}" + (f". {result.reason}" if result.reason else "")),
    ]
    if result.interval_kind == "solver":
        return [
            *fields,
            ("states", f"{result.states_enumerated:,}"),
            *network_fields(result.nodes, result.links),
            *_sensitivities(result),
            *cause_fields(result.causes),
        ]
    fields.append(("paths", f"{_draws(result)}, {result.truncated:,} truncated, {result.steps:,} steps"))
    fields.append(("error per path", figure_text(result.rel_error_per_path)))
    for part in result.parts:
        found = f"{number_text(part.estimate, part.log10_estimate, 4)}, {part.verdict}, by {part.method}"
        fields.append(("part", f"{printable(part.property)}: {found}"))
    fields += network_fields(result.nodes, result.links)
    if result.virtual_paths:
        count = power_of_ten(math.log10(result.virtual_paths), 4)
        fields.append(("virtual paths", f"{count}, with an error per path of {result.rel_error_per_virtual_path:.3g}"))
    if result.exact and (log10_value := result.exact["log10_value"]) is not None:
        value, error = power_of_ten(log10_value, max(digits, 8)), result.exact["rel_error_per_path"]
        inside = result.log10_interval[0] <= log10_value <= result.log10_interval[1]
        value += "" if inside else " (outside the interval)"
        fields.append(("exact", value + ("" if error is None else f", with an error per path of {error:.3g}")))
    fields += _sensitivities(result) + cause_fields(result.causes) + _regions(result)
    return [*fields, ("seconds", ", ".join(f"{name} {seconds:.2f}" for name, seconds in result.seconds.items()))]


def _sensitivities(result: Estimate) -> list[tuple[str, str]]:
    fields = []
    for name, each in (result.sensitivities or {}).items():
        slope, elastic = (
            f"{figure_text(middle, '.5g')} [{figure_text(low, '.5g')}, {figure_text(high, '.5g')}]"
            for middle, (low, high) in ((each.derivative, each.interval), (each.elasticity, each.elasticity_interval))
        )
        fields.append((f"d/d {name}", f"{slope}; elasticity {elastic}"))
    return fields


def _regions(result: Estimate) -> list[tuple[str, str]]:
    """The first few, each by its inputs that are farthest out. The JSON has the rest."""
    if result.reliability_index is None:
        return []
    fields = [("reliability index", f"{result.reliability_index:.4g}")]
    for region in (result.regions or [])[:FEW]:
        farthest = sorted(range(len(region.normals)), key=lambda place: -abs(region.normals[place]))[: FEW + 1]
        point = list(region.point.items())
        where = ", ".join(f"{point[place][0]} = {point[place][1]:.4g}" for place in sorted(farthest))
        more = ", ..." * (len(point) > len(farthest))
        fields.append(("region", f"{region.share:.0%}, index {region.reliability_index:.4g}, at {where}{more}"))
    return fields


def _draws(result: Estimate) -> str:
    if result.repetitions is None:
        return f"{result.paths:,}: {result.hits:,} hits"
    reached = "all" if result.hits == result.repetitions else f"{result.hits:,}"
    return f"{result.paths:,} started in {result.repetitions:,} repetitions, {reached} of which reached the target"


def _coverage(result: Estimate) -> list[tuple[str, str]]:
    """The JSON has each condition, and the warnings name those that are open."""
    counts = Counter(each.status for each in result.coverage)
    return (
        [("conditions", ", ".join(f"{count:,} {status}" for status, count in sorted(counts.items())))] if counts else []
    )


def _checks(result: Estimate) -> str:
    ran = ", ".join(result.checks.ran) or "none"
    return f"{ran}; could not run: {', '.join(result.checks.not_run)}" if result.checks.not_run else ran


# The result of `estimate` where nothing was sampled. The figures that describe a sample are undefined.

SOLVED = "solved"
# Why a run stopped whose solver could only bound the value, to more than this share of it.
BOUNDED, _NARROW = "bounds", 1e-6
_DIAGNOSTICS = ("effective_sample_size", "largest_weight_share", "tail_index", "tail_index_error", "variance_error")


def ends_of(value: Enclosure) -> tuple[tuple[float, float], tuple[float, float], float]:
    """The interval, its decimal logs, and its half-width over the value."""
    low, high = float(value.low), float(value.high)
    with wide_arithmetic():
        # An upper end below the range of float64 rounds up, so that (0, 0) always means exactly 0.
        high = max(high, math.ulp(0)) if value.high > 0 else high
        relative = (value.high - value.low) / abs(value.middle) / 2
    width = 0.0 if value.low == value.high else float(relative) if relative.is_finite() else math.inf
    return (low, high), (log10_of(value.low), log10_of(value.high)), width


def verdict_on(query: Query, verdict: str) -> str:
    """No interval allows for another reading of the model."""
    return SUSPECT if query.is_ambiguous and verdict == OK else verdict


def solved_estimate(solved: Solved, query: Query, arguments: EstimateArguments, seconds: float) -> Estimate:
    (value, log10_value), (interval, log10_interval, width) = value_of(solved, query), ends_of(solved.value)
    is_certain, is_bounded = width == 0 and not solved.cut_off, solved.cut_off > _NARROW
    if is_certain:
        reason = f"The model's structure alone shows that the answer is exactly {value:g}."
    elif is_bounded:
        reason = "The solver has bounded the answer from both sides."
    else:
        reason = "The model is small enough to solve outright, so nothing was sampled."
    key_data, is_narrow = arguments.key_data, width < 1 or (query.holds is not None and query.threshold is None)
    return Estimate(
        estimate=value,
        log10_estimate=log10_value,
        interval=interval,
        log10_interval=log10_interval,
        confidence=float(arguments.confidence),
        interval_kind="solver",
        rel_error=width,
        rel_error_per_path=math.nan,
        relative_moments=dict.fromkeys((2, 3, 4), math.nan),
        paths=0,
        virtual_paths=None,
        rel_error_per_virtual_path=None,
        hits=0,
        truncated=0,
        steps=0,
        stopped_by="graph" if is_certain else BOUNDED if is_bounded else "solver",
        partial=False,
        verdict=verdict_on(query, OK if is_narrow else UNRELIABLE),
        warnings=solved.warnings,
        diagnostics=dict.fromkeys(_DIAGNOSTICS, math.nan) | {"unseen_share": None, "mean_likelihood_ratio": None},
        sensitivities=None,
        method=SOLVED,
        reason=reason,
        exact=None if is_bounded else {"value": value, "log10_value": log10_value, "rel_error_per_path": None},
        states_enumerated=solved.states,
        history=[],
        seed=arguments.seed,
        seconds={"compile": 0.0, "learn": seconds, "sample": 0.0, "probe": 0.0},
        device={"platform": "cpu", "kind": "cpu", "count": 1, "processes": peers().size},
        versions=versions(),
        _run=None,
        checks=Checks([EXACT_VALUE]),
        key=(int(key_data[0]), int(key_data[1])),
        holds=solved.holds,
        threshold=query.threshold,
        infinite=solved.value.middle.is_infinite(),
    )


def infinite_estimate(reason: str, query: Query, arguments: EstimateArguments) -> Estimate:
    """For a sum that a sampler has shown to be infinite."""
    return replace(
        solved_estimate(Solved(exactly(math.inf), math.inf, None, 0, 0.0, []), query, arguments, 0.0), reason=reason
    )


def unanswered(arguments: EstimateArguments) -> Estimate:
    """For a run that was cut off in a step that cannot be interrupted."""
    warning = (
        "The time ran out in a step that cannot be interrupted, such as compiling, so nothing is known of the answer. "
        "Raise --time-limit."
    )
    unknown = Solved(Enclosure(ZERO, ZERO, INFINITY), -math.inf, None, 0, 0.0, [warning])
    found = solved_estimate(unknown, Query(constant(0.0), {}), arguments, 0.0)
    return replace(
        found,
        method=str(arguments.method),
        reason=None,
        stopped_by="time_limit",
        interval_kind=None,
        checks=Checks(),
        exact=None,
    )
