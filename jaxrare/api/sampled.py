"""One question, estimated from a sample."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxrare.api.arguments import EstimateArguments
from jaxrare.api.choosing import answer, planner_for
from jaxrare.api.estimate_result import Estimate
from jaxrare.api.load import load_proposal
from jaxrare.families.family import Family, Model, family_of, plan_for
from jaxrare.families.markov.questions.measures import Measure
from jaxrare.hardware.clock import Clock
from jaxrare.methods.examples import Wanted
from jaxrare.methods.plan import Details, Plan, Run
from jaxrare.methods.planner import Job
from jaxrare.methods.sampler_plans import FixedPlan
from jaxrare.numerics.logs import LN10, ZERO, exp
from jaxrare.numerics.seeds import EXAMPLES
from jaxrare.numerics.streams import fold_in
from jaxrare.paths.checks import check_sampler
from jaxrare.paths.runner import Settings, device_of
from jaxrare.paths.sampler import Sampler
from jaxrare.report.examples import Examples
from jaxrare.runtime.budget import Unsolved
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.peers import interrupted
from jaxrare.runtime.progress import Show
from jaxrare.runtime.report import versions
from jaxrare.trust.checks import SUSPECT, TIME_LIMIT
from jaxrare.trust.intervals import NORMAL, Interval
from jaxrare.trust.outcome import Outcome
from jaxrare.trust.request import IntervalChoice, Request
from jaxrare.trust.stopping import Traits, stopping
from jaxrare.trust.verdict import worst

_CUT_OFF = "The time ran out. This is the best sample so far, and its checks may not have run. Raise --time-limit."


def request_for(arguments: EstimateArguments, show: Show) -> Request:
    rule = stopping(arguments.paths, arguments.rel_error, arguments.time_limit)
    choice = IntervalChoice(arguments.confidence, arguments.interval, arguments.weight_bound)
    settings = Settings(arguments.max_steps, arguments.chunk_size, arguments.devices)
    return Request(rule, choice, settings, Clock(arguments.limit), show, arguments.scores)


def of_sampler(sampler: Sampler, arguments: EstimateArguments, show: Show) -> Estimate:
    request = request_for(arguments, show)
    check_sampler(sampler)
    if arguments.sensitivities:
        raise InputError("Sensitivities need a model with a real constant, and a sampler has none.")
    traits = Traits(better="a better sampler, or a weight_bound if you know one")
    show("compiling", None)
    run = answer(
        FixedPlan(method="sampler", traits=traits, sampler=sampler, is_users=True), None, arguments.key_data, request
    )
    result = _result_of(run, request, arguments.seed, arguments.key_data, [])
    return replace(result, _examples=partial(_examples_of, None, None, run, arguments.key_data))


def of_model(
    model: Model,
    measure: Measure | None,
    arguments: EstimateArguments,
    show: Show,
    unsolved: Unsolved | None = None,
) -> Estimate:
    request, key_data = request_for(arguments, show), arguments.key_data
    limits = arguments.max_states, request.clock.limit, key_data
    job = Job(model, measure, load_proposal(arguments.proposal, model), *limits, unsolved=unsolved)
    plan = plan_for(planner_for(job, arguments.method, arguments.options), job)
    if arguments.keeps_proposal and not plan.may_have_proposal:
        raise InputError(f"--save-proposal needs a matrix or learned parameters, and here {plan.method!r} has neither.")
    show("compiling", None)
    describers = list[Callable[[], Any]]()
    so_far = _SoFar(plan, request, arguments)
    run = answer(plan, measure, key_data, replace(request, on_regions=describers.append, on_outcome=so_far.add))
    if so_far.best and not run.outcome.sample.hits and run.outcome.stopped_by == TIME_LIMIT:
        run = so_far.best
    family = family_of(model)
    result = _result_of(run, request, arguments.seed, key_data, family.warnings(model))
    index = family.reliability_index(model, result.log10_estimate * LN10)
    regions = describers[-1]() if describers and index is not None else None
    examples = partial(_examples_of, model, measure, run, key_data)
    return replace(result, reliability_index=index, regions=regions, _examples=examples, **family.size(model))


class _SoFar:
    """Keeps the `best` run to report if the time runs out: the latest with a hit, unless that is rougher."""

    def __init__(self, plan: Plan, request: Request, arguments: EstimateArguments) -> None:
        self._plan, self._request, self._arguments = plan, request, arguments
        self.best: Run | None = None

    def add(self, outcome: Outcome) -> None:
        if not outcome.sample.hits or (self.best and _is_rougher(outcome, self.best.outcome)):
            return
        verdict, warnings = worst([outcome.verdict, SUSPECT]), [_CUT_OFF, *outcome.warnings]
        outcome = replace(outcome, stopped_by=TIME_LIMIT, verdict=verdict, warnings=warnings)
        self.best, arguments = self._plan.ran(outcome, Details()), self._arguments
        if arguments.so_far:
            arguments.so_far(_result_of(self.best, self._request, arguments.seed, arguments.key_data, []))


def _is_rougher(later: Outcome, earlier: Outcome) -> bool:
    if later.width < math.inf:
        return False
    return earlier.width < math.inf or later.sample.effective_size < earlier.sample.effective_size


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


def _result_of(
    run: Run, request: Request, seed: int | None, key_data: np.ndarray, models_warnings: list[str]
) -> Estimate:
    outcome = run.outcome
    sample, known, (low, high) = outcome.sample, outcome.known, outcome.log_ends
    virtual = sample.virtual_paths
    exact: dict[str, float | None] | None = None
    if known.log_value is not None:
        exact = {"value": exp(known.log_value), "log10_value": known.log_value / LN10}
        exact["rel_error_per_path"] = known.rel_error
    verdict, warnings = outcome.verdict, models_warnings + outcome.warnings
    if is_partial := interrupted():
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
        stopped_by="interrupt" if is_partial else outcome.stopped_by,
        partial=is_partial,
        verdict=verdict,
        warnings=warnings,
        diagnostics=_diagnostics(outcome, request.choice.confidence),
        sensitivities=None,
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
        coverage=outcome.coverage,
        key=(int(key_data[0]), int(key_data[1])),
        repetitions=run.details.repetitions,
    )


def _examples_of(model: Model | None, question: object, run: Run, key_data: np.ndarray, count: int) -> Examples:
    """A user's sampler has no `model`."""
    if not run.outcome.sample.hits:
        raise InputError("No sampled path hit, so there is no example.")
    with jax.enable_x64():
        source = run.details.source()
        family = Family() if model is None or getattr(source, "is_users", False) else family_of(model)
        wanted = Wanted(count, fold_in(key_data, EXAMPLES), run.outcome.sample)
        return Examples(*family.examples(model, question, source, wanted))
