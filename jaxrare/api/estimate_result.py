"""What `estimate` returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from jaxrare.families.markov.questions.measures import Threshold
from jaxrare.report.html import as_html
from jaxrare.report.text import estimate_fields, fields_text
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
        return None if self._run is None else self._run.details.proposal()

    def weights(self, paths: int | None = None) -> "Weights":
        """Run the same paths again, or the first `paths` of them, and keep their weights for `jaxrare.metrics`."""
        if self._run is None:
            advice = "" if self.parts else " To have a model sampled, give `paths` or a method."
            raise InputError(f"This result is not the mean of one sample of paths, so it has no weights.{advice}")
        return self._run.weights(self.paths if paths is None else whole_number("paths", paths, 1, self.paths))
