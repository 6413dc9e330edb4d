"""One plan carried out: learning, sampling, probing and the verdict."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxrare.api.learn import SAMPLING, Iteration, run_learning
from jaxrare.engine.clock import Clock
from jaxrare.engine.profile import Profile
from jaxrare.engine.runner import Runner, Settings, batch_of_one, member
from jaxrare.engine.slopes import SlopedProfile
from jaxrare.numerics.logs import ZERO, scientific
from jaxrare.numerics.streams import fold_in
from jaxrare.proposals.scores import Scorable
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.peers import interrupted
from jaxrare.runtime.progress import Show
from jaxrare.trust.intervals import Interval
from jaxrare.trust.probing import Prober
from jaxrare.trust.samples import Sample
from jaxrare.trust.sensitivities import Differences
from jaxrare.trust.stopping import WORK_LIMIT, IntervalChoice, Stopping, current_sample, sample_until
from jaxrare.trust.verdict import OK, Knowledge, Unseen, judge
from jaxrare.workflows.plans import DirectPlan, LearnedPlan, Plan, TablePlan, explaining
from jaxrare.workflows.weights import Replay

_SOLVER_ERROR = 1e-9


@dataclass(frozen=True)
class Request:
    """How the user wants a plan run."""

    rule: Stopping
    choice: IntervalChoice
    settings: Settings
    words: np.ndarray
    clock: Clock
    show: Show
    differences: Differences | None = None


@dataclass(frozen=True)
class Run:
    """What came of a plan. `log_ends` and `width` are the interval's; `entries` is the proposal sampled."""

    plan: Plan
    entries: np.ndarray
    known: Knowledge
    sample: Sample
    log_ends: tuple[float, float]
    width: float
    stopped_by: str
    verdict: str
    warnings: list[str]
    reason: str | None
    interval: str | None = None
    unseen: Unseen | None = None
    history: list[Iteration] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=lambda: {"learn": 0.0, "sample": 0.0, "probe": 0.0})
    replay: Replay | None = None
    # The moments of the weights, and their `slope_sums`.
    slopes: Any = None


def decided(plan: Plan, value: float, warnings: list[str]) -> Run:
    log_value = math.log(value) if value else ZERO
    sample = Sample(0, 0, 0, 0, log_value, rel_error=0.0 if value else math.nan)
    reason = f"The model's structure alone shows that the answer is exactly {value:g}."
    return Run(plan, plan.entries, Knowledge(log_value), sample, (log_value,) * 2, 0.0, "graph", OK, warnings, reason)


def _solved(plan: Plan, known: Knowledge) -> Run:
    value = known.log_value or 0.0
    ends = value - _SOLVER_ERROR, value + _SOLVER_ERROR
    return Run(plan, plan.entries, known, Sample(0, 0, 0, 0, value), ends, _SOLVER_ERROR, "solver", OK, [], plan.reason)


def run_plan(plan: Plan, request: Request, quiet: bool = False) -> Run:
    """A `quiet` run is part of another, which says whether the relative error was reached."""
    if plan.certain is not None:
        return decided(plan, plan.certain, [])
    if type(plan) is DirectPlan and plan.sampler is None:
        return _solved(plan, plan.known)
    rule, settings, clock, words = request.rule, request.settings.at_least(plan.max_steps), request.clock, request.words
    request.choice.check(plan)
    times = [clock.working()]
    with jax.enable_x64(), explaining(plan):
        entries, history = run_learning(plan, words, settings, clock, clock.share(0.5), request.show)
        known = plan.knowledge(entries, clock.share(0.3))
        interval = request.choice.made_for(plan, entries, known)
        samplers, keys = plan.samplers(entries[None], clock), fold_in(words[None], SAMPLING)
        probing = known.rel_error is None and not interval.is_guaranteed
        prober = Prober(plan, entries[None], words[None], settings, clock) if probing else None
        # The rest of the time is for the checks.
        sampling = 1 if not probing else 0.6 if isinstance(plan, LearnedPlan) and plan.rules else 0.95
        times.append(clock.working())
        if request.differences is None:
            runner = Runner(samplers, Profile(), keys, settings, clock, planned=rule.paths)
        else:
            scorable = Scorable(request.differences.scoring(member(jax.device_get(samplers), 0), plan.problem))
            runner = Runner(batch_of_one(scorable), SlopedProfile(), keys, settings, clock, planned=rule.paths)
        stopped_by, looks = sample_until(runner, plan, rule, interval, clock.share(sampling), request.show)
        sample = current_sample(runner, plan)
        times.append(clock.working())
        if sample.hits == 0:
            interval = request.choice.made_for(plan, entries, known, needs_bound=True)
        interval = interval.at_look(looks) if looks else interval
        _check_bound(sample, interval)
        width = interval.half_width(sample)
        unseen = prober([sample], [width])[0] if prober else None
        times.append(clock.working())
    verdict, warnings = judge(sample, known, interval, unseen, plan.better)
    seconds = dict(zip(("learn", "sample", "probe"), np.diff(times).tolist(), strict=True))
    run = Run(
        plan, entries, known, sample, interval.log_ends(sample), width, stopped_by, verdict, warnings, plan.reason
    )
    return replace(
        run,
        warnings=warnings
        + ([] if quiet else unfinished(rule, width, stopped_by))
        + _cut_short(plan, history)
        + [each.note for each in history if each.note][:1],
        interval=interval.kind,
        unseen=unseen,
        history=history,
        seconds=seconds if history else seconds | {"learn": 0.0},
        replay=Replay(samplers, keys, settings, plan.extra_steps),
        slopes=request.differences and member((runner.summary.moments, runner.summary.slopes), 0),
    )


def _check_bound(sample: Sample, interval: Interval) -> None:
    largest = sample.log_mean + math.log(sample.largest_share * sample.paths) if sample.hits else ZERO
    if largest > interval.log_bound + 1e-9 + (sample.rounding if sample.hits else 0):
        raise InputError(
            f"A path has the weight {scientific(largest)}, above the bound of {scientific(interval.log_bound)}."
        )


def unfinished(rule: Stopping, width: float, stopped_by: str) -> list[str]:
    if rule.rel_error is None or width <= rule.rel_error or stopped_by == "truncation" or interrupted():
        return []
    remedy = f"Raise --{stopped_by.replace('_', '-')}."
    if stopped_by == "work_limit":
        remedy = f"Give --paths or --time-limit to go beyond {WORK_LIMIT:,} transitions."
    return [f"The run stopped before the relative error reached {rule.rel_error:g}. {remedy}"]


def _cut_short(plan: Plan, history: list[Iteration]) -> list[str]:
    if (
        interrupted()
        or not isinstance(plan, TablePlan)
        or plan.learning is None
        or len(history) >= (plan.learning.iterations or 1)
    ):
        return []
    return [f"The time limit ended the learning after {len(history)} iterations. Raise --time-limit."]
