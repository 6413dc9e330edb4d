"""What `estimate` returns."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from jaxrare.engine.clock import Clock
from jaxrare.engine.runner import Settings, device_of
from jaxrare.methods.plan import nothing_known
from jaxrare.methods.run import Details, Iteration, Run, Weights
from jaxrare.models.network import network_size, network_warnings
from jaxrare.numerics.logs import LN10, ZERO, exp
from jaxrare.numerics.streams import key_words
from jaxrare.plots.html import as_html
from jaxrare.plots.text import estimate_fields
from jaxrare.proposals.parameters import Parameters
from jaxrare.proposals.proposal import Proposal
from jaxrare.runtime.errors import whole_number
from jaxrare.runtime.peers import interrupted
from jaxrare.runtime.report import Report, versions
from jaxrare.trust.checks import Checks
from jaxrare.trust.intervals import NORMAL, Interval
from jaxrare.trust.outcome import Outcome
from jaxrare.trust.request import IntervalChoice, Request
from jaxrare.trust.sensitivities import Sensitivity, warnings_of
from jaxrare.trust.stopping import Stopping
from jaxrare.trust.verdict import SUSPECT, Knowledge, worst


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
    history: list[Iteration]
    seed: int | None
    seconds: dict[str, float]
    device: dict[str, Any]
    versions: dict[str, str]
    _run: Run = field(repr=False)
    checks: Checks = field(default_factory=Checks)
    key: tuple[int, int] | None = None
    repetitions: int | None = None
    nodes: int | None = None
    links: int | None = None

    def _repr_html_(self) -> str:
        return as_html("Estimate", estimate_fields(self), self.warnings)

    @cached_property
    def proposal(self) -> Proposal | Parameters | None:
        """The proposal that was sampled, if it is a matrix over listed states or has parameters."""
        return self._run.details.proposal()

    def weights(self, paths: int | None = None) -> Weights:
        """Run the same paths again, or the first `paths` of them, and keep their weights for `jaxrare.metrics`."""
        return self._run.weights(self.paths if paths is None else whole_number("paths", paths, 1, self.paths))


def _diagnostics(outcome: Outcome, confidence: float) -> dict[str, Any]:
    sample, ratio = outcome.sample, None
    if sample.ratio is not None and sample.ratio.log_mean > ZERO:
        mean, width = exp(sample.ratio.log_mean), Interval(NORMAL, confidence).margins(sample.ratio)[0]
        ratio = {"estimate": mean, "interval": (max(mean * (1 - width), 0), mean * (1 + width))}
    return {
        "effective_sample_size": sample.effective_size,
        "largest_weight_share": sample.largest_share,
        "tail_index": sample.tail_index,
        "tail_index_error": sample.tail_index / math.sqrt(max(sample.tail_size, 1)),
        "variance_error": sample.variance_error if sample.hits else math.nan,
        "unseen_share": None if outcome.unseen is None else outcome.unseen.share,
        "mean_likelihood_ratio": ratio,
    }


def unanswered(method: str, seed: int, confidence: float) -> Estimate:
    """For a run that was cut off in a step that cannot be interrupted."""
    warning = (
        "The time ran out in a step that cannot be interrupted, such as compiling, so nothing is known of the answer. "
        "Raise --time-limit."
    )
    run = Run(method, None, 0, nothing_known(Knowledge(), False, "time_limit", warning), Details())
    request = Request(Stopping(None, None, None), IntervalChoice(confidence), Settings(), Clock())
    return result_of(run, request, seed, key_words(seed), None)


def result_of(run: Run, request: Request, seed: int | None, words: np.ndarray, model: object) -> Estimate:
    outcome = run.outcome
    sample, known, (low, high) = outcome.sample, outcome.known, outcome.log_ends
    virtual = sample.virtual_paths
    exact: dict[str, float | None] | None = None
    if known.log_value is not None:
        exact = {"value": exp(known.log_value), "log10_value": known.log_value / LN10}
        exact["rel_error_per_path"] = known.rel_error
    sums = None if request.differences is None else run.details.slopes()
    slopes = None if request.differences is None else request.differences.results(sums, request.choice.confidence)
    verdict, warnings = (
        outcome.verdict,
        outcome.warnings + warnings_of(slopes or {}, sums is not None and sample.hits > 0),
    )
    (nodes, links), warnings = network_size(model), network_warnings(model) + warnings
    if partial := interrupted():
        verdict = worst([verdict, SUSPECT]) if known.log_value is None else verdict
        warnings = [
            "The run was interrupted, so this result is partial, and its checks may have been cut short.",
            *warnings,
        ]
    return Estimate(
        estimate=exp(sample.log_mean),
        log10_estimate=sample.log_mean / LN10,
        # An upper end below the range of float64 rounds up, so that (0, 0) always means exactly 0.
        interval=(exp(low), 0.0 if high == ZERO else max(exp(high), math.ulp(0))),
        log10_interval=(low / LN10, high / LN10),
        confidence=float(request.choice.confidence),
        interval_kind=outcome.interval,
        rel_error=outcome.width,
        rel_error_per_path=sample.rel_error,
        relative_moments=dict(enumerate(sample.relative_moments, 2)),
        paths=sample.paths,
        virtual_paths=virtual,
        rel_error_per_virtual_path=virtual and sample.rel_error * exp((math.log(virtual) - math.log(sample.paths)) / 2),
        hits=sample.hits,
        truncated=sample.truncated,
        steps=sample.steps - sample.paths * run.details.extra_steps,
        stopped_by="interrupt" if partial else outcome.stopped_by,
        partial=partial,
        verdict=verdict,
        warnings=warnings,
        diagnostics=_diagnostics(outcome, request.choice.confidence),
        sensitivities=slopes,
        method=run.method,
        reason=run.reason,
        exact=exact,
        states_enumerated=run.states_enumerated,
        history=run.history,
        seed=seed,
        seconds={"compile": request.clock.compiling} | outcome.seconds,
        device=device_of(request.settings),
        versions=versions(),
        _run=run,
        checks=outcome.checks,
        key=(int(words[0]), int(words[1])),
        nodes=nodes,
        links=links,
        repetitions=run.details.repetitions,
    )
