"""What `estimate` returns."""

import math
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

from jaxrare.api.fields import FEW, cause_fields, network_fields, truth_fields
from jaxrare.families.markov.questions.measures import Threshold
from jaxrare.report.html import as_html
from jaxrare.report.text import fields_text, figure_text, number_text, power_of_ten, printable
from jaxrare.runtime.errors import InputError, whole_number
from jaxrare.runtime.report import Report
from jaxrare.trust.checks import Checks
from jaxrare.trust.conditions import Condition

if TYPE_CHECKING:
    from jaxrare.families.fault_trees.solvers.causes import Causes
    from jaxrare.families.markov.methods.sensitivities import Sensitivity
    from jaxrare.families.markov.proposals.proposal import Proposal
    from jaxrare.families.static.methods.regions import FailureRegion
    from jaxrare.methods.parameters import Parameters
    from jaxrare.methods.run import Iteration, Run, Weights


@dataclass(frozen=True)
class PartEstimate:
    """Of one operator P, S, R or T within a property, from one initial state."""

    property: str
    estimate: float
    log10_estimate: float
    interval: tuple[float, float]
    verdict: str
    method: str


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
    sensitivities: "dict[str, Sensitivity] | None"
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

    def __str__(self) -> str:
        return fields_text(estimate_fields(self), self.warnings)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return as_html("Estimate", estimate_fields(self), self.warnings)

    @cached_property
    def proposal(self) -> "Proposal | Parameters | None":
        """The proposal that was sampled, if it is a matrix over listed states or has parameters."""
        return None if self._run is None else cast("Proposal | Parameters | None", self._run.details.proposal())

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
    for name, each in (result.sensitivities or {}).items():
        slope, elastic = (
            f"{figure_text(middle, '.5g')} [{figure_text(low, '.5g')}, {figure_text(high, '.5g')}]"
            for middle, (low, high) in ((each.derivative, each.interval), (each.elasticity, each.elasticity_interval))
        )
        fields.append((f"d/d {name}", f"{slope}; elasticity {elastic}"))
    fields += cause_fields(result.causes) + _regions(result)
    return [*fields, ("seconds", ", ".join(f"{name} {seconds:.2f}" for name, seconds in result.seconds.items()))]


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
