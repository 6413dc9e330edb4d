"""A run of splitting: independent repetitions of one design, until the rule says to stop."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxrare.api.learn import SAMPLING
from jaxrare.learning.splitting import Repetition
from jaxrare.numerics.logs import ZERO
from jaxrare.numerics.streams import fold_in
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.peers import now, passed
from jaxrare.trust import stopping
from jaxrare.trust.intervals import NORMAL, STUDENT, Interval
from jaxrare.trust.run import Request, Run, unfinished
from jaxrare.trust.samples import Sample
from jaxrare.trust.verdict import ENOUGH_HITS, SUSPECT, UNRELIABLE, judge, worst
from jaxrare.workflows.plans import SplittingPlan, explaining
from jaxrare.workflows.splitting_design import (
    FEWEST_REPETITIONS,
    Design,
    design_for,
    next_repetitions,
    sample_from,
    sums_of,
)

# Repetitions that differ more than this are a sign that few of them hold the paths that matter.
ERRATIC = 2.0
_TIMING, _MANY = 6, 10**9


def _devices(request: Request) -> Sequence[Any]:
    return request.settings.devices or jax.local_devices()


def prepare_splitting(plan: SplittingPlan, request: Request) -> Design:
    if request.choice.kind not in ("auto", STUDENT, NORMAL) or request.choice.weight_bound is not None:
        raise InputError("The interval of splitting can be 'student' or 'normal'.")
    with jax.enable_x64(), explaining(plan):
        return design_for(plan, request, _devices(request))


def seconds_at_full_size(design: Design, request: Request) -> float:
    """What the trial's steps would take in the run's own repetitions, which are larger and have less overhead."""
    assert design.trial is not None
    started = now()
    done = next_repetitions(design, fold_in(request.words, _TIMING), 0, _MANY, _devices(request))
    return (now() - started) * design.trial.steps / max(sum(each.steps for each in done), 1)


def _repeated(design: Design, interval: Interval, request: Request) -> tuple[list[Repetition], str]:
    rule, keys, done = request.rule, fold_in(request.words, SAMPLING), list[Repetition]()
    most = max((rule.paths or 10**18) // design.particles, 2)
    look = most if rule.rel_error is None else min(FEWEST_REPETITIONS, most)
    while True:
        started = now()
        done += next_repetitions(design, keys, len(done), look, _devices(request))
        request.show(f"splitting: {len(done):,} repetitions", None)
        if len(done) == look:
            sample = sample_from(done)
            width, goal = interval.half_width(sample), rule.rel_error or 0
            if width <= goal and sample.effective_size >= ENOUGH_HITS:
                return done, "rel_error"
            if look == most:
                return done, "paths"
            if (
                rule.paths is None
                and rule.time_limit is None
                and (sample.truncated or sample.steps >= stopping.WORK_LIMIT)
            ):
                return done, "truncation" if sample.truncated else "work_limit"
            look = min(math.ceil(look * np.clip(1.05 * (width / goal) ** 2, 1.1, 2)), most)
        if len(done) > 1 and passed(request.clock.deadline - (now() - started)):
            return done, "time_limit"


def run_splitting(plan: SplittingPlan, design: Design, request: Request, quiet: bool) -> Run:
    if design.repeat is None:
        stuck = (
            f"Splitting climbed {design.levels} levels and got no nearer to the target, so nothing is known of "
            "the probability. Raise --time-limit or --max-states, or give a proposal."
        )
        ends = Sample(0, 0, 0, 0), (ZERO, 0.0 if plan.is_probability else math.inf), math.inf, "stalled"
        return Run(plan, plan.entries, plan.known, *ends, UNRELIABLE, [stuck], plan.reason)
    interval = Interval(NORMAL if request.choice.kind == NORMAL else STUDENT, request.choice.confidence)
    started = request.clock.working()
    with explaining(plan):
        done, stopped_by = _repeated(design, interval, request)
    seconds, sample = {"learn": 0.0, "sample": request.clock.working() - started, "probe": 0.0}, sample_from(done)
    verdict, warnings = judge(sample, plan.known, interval, better=plan.better)
    width = interval.half_width(sample)
    warnings = [text.replace(" hits,", " repetitions,") for text in warnings]
    if sample.rel_error > ERRATIC:
        verdict = worst([verdict, SUSPECT])
        warnings.append(
            f"The repetitions differ by {sample.rel_error:.2g} times their mean, so the levels may not follow the "
            "likeliest paths. Use more --paths, the option importance=value, or the method 'ce'."
        )
    warnings += [] if quiet else unfinished(request.rule, width, stopped_by)
    reason = f"{plan.reason or ''} {sample.paths:,} repetitions of {design.levels} levels.".strip()
    by_path = replace(sample, paths=sample.paths * design.particles, rel_error=sample.rel_error * design.particles**0.5)
    run = Run(
        plan, plan.entries, plan.known, by_path, interval.log_ends(sample), width, stopped_by, verdict, warnings, reason
    )
    return replace(run, interval=interval.kind, seconds=seconds, slopes=sums_of(done))
