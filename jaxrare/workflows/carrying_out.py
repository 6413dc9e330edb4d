"""Carrying out any plan, and moving on to its fallback when a pilot shows that it would stall."""

import copy
from dataclasses import replace

from jaxrare.analysis.verdict import UNRELIABLE
from jaxrare.numerics.streams import fold_in
from jaxrare.workflows.plans import DirectPlan, Plan, SplittingPlan
from jaxrare.workflows.run import Request, Run, run_plan
from jaxrare.workflows.splitting_run import run_splitting
from jaxrare.workflows.stopping import DEFAULT_REL_ERROR, IntervalChoice, Stopping

_PILOT = 3
_PILOT_PATHS, _PILOT_STEPS = 10**7, 20_000
# A method is kept if it should reach the goal within this many transitions.
_AFFORDABLE = 5e8


def carry_out(plan: Plan, request: Request, quiet: bool = False) -> Run:
    if isinstance(plan, SplittingPlan) and plan.certain is None:
        return run_splitting(plan, request, quiet)
    if not isinstance(plan, DirectPlan) or plan.fallback is None or plan.certain is not None:
        return run_plan(plan, request, quiet)
    if request.choice.kind not in ("auto", "student", "normal") or (trouble := _trouble(plan, request)) is None:
        return run_plan(plan, request, quiet)
    reason = f"{plan.reason or ''} A pilot of {plan.method!r} {trouble}, so {plan.fallback.method!r} is used.".strip()
    return carry_out(replace(plan.fallback, reason=reason), request, quiet)


def _trouble(plan: DirectPlan, request: Request) -> str | None:
    """The pilot has its own random numbers, so the choice does not bias the estimate."""
    clock = copy.copy(request.clock)
    clock.deadline = clock.share(0.3)
    settings = replace(request.settings, max_steps=min(request.settings.max_steps, _PILOT_STEPS))
    rule, words = Stopping(_PILOT_PATHS, 0.1, None, _AFFORDABLE / 20), fold_in(request.words, _PILOT)
    pilot = run_plan(plan, Request(rule, IntervalChoice(0.95), settings, words, clock, request.show), quiet=True)
    request.clock.compiling, sample = clock.compiling, pilot.sample
    if pilot.verdict == UNRELIABLE:
        return "had no hit" if sample.hits == 0 else "was unreliable"
    needed = sample.steps * (pilot.width / (request.rule.rel_error or 5 * DEFAULT_REL_ERROR)) ** 2
    return (
        None
        if needed < _AFFORDABLE and pilot.verdict == "ok"
        else "was too slow"
        if pilot.verdict == "ok"
        else "was suspect"
    )
