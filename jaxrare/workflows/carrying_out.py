"""Carrying out any plan. One with fallbacks is first tried, and passed over if it would stall."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from jaxrare.numerics.streams import fold_in
from jaxrare.runtime.peers import agreed, passed, time_left
from jaxrare.trust.run import Request, Run, run_plan
from jaxrare.trust.stopping import DEFAULT_REL_ERROR, IntervalChoice, Stopping
from jaxrare.trust.verdict import OK, UNRELIABLE
from jaxrare.workflows.plans import DirectPlan, LearnedPlan, Plan, SplittingPlan
from jaxrare.workflows.splitting_run import ERRATIC, prepare_splitting, run_splitting, seconds_at_full_size

_PILOT = 3
_PILOT_PATHS, _PILOT_STEPS, _PILOT_WORK = 10**7, 20_000, 2.5e7
# Without a time limit, a method is kept if it should reach the goal within this many transitions.
_AFFORDABLE = 1e9
# A pilot needs time to compile, in units of what the last one took. Learning compiles several kernels.
_COMPILES, _LEARNING_COMPILES = 3, 5
# A method that is too slow by less than this is still worth the time that is left.
_HOPEFUL = 20


class _Trial(NamedTuple):
    """`need` is the share of what can be spent that the goal should take. `finish` takes the reason to give."""

    method: str
    trouble: str | None
    need: float
    finish: Callable[[str | None, bool], Run]


def carry_out(plan: Plan, request: Request, quiet: bool = False) -> Run:
    started, sampled = request.clock.working(), request.choice.kind in ("auto", "student", "normal")
    if isinstance(plan, DirectPlan) and plan.certain is None and plan.fallback is not None and sampled:
        trial, reason = _chosen(plan, request)
    elif isinstance(plan, SplittingPlan) and plan.certain is None:
        trial, reason = _try_splitting(plan, request), plan.reason
    else:
        return run_plan(plan, request, quiet)
    trying, run = request.clock.working() - started, trial.finish(reason, quiet)
    return replace(run, seconds=run.seconds | {"learn": run.seconds["learn"] + trying})


def _chosen(first: DirectPlan, request: Request) -> tuple[_Trial, str | None]:
    """Pilots have their own random numbers, so the choice does not bias the estimate."""
    plan, trials, compiling = first, list[_Trial](), 0.0
    while plan is not None and not (trials and (trials[-1].trouble is None or passed(request.clock.deadline))):
        before, learns = request.clock.compiling, isinstance(plan, LearnedPlan)
        needed = _LEARNING_COMPILES if learns else _COMPILES * any(trial.need < _HOPEFUL for trial in trials)
        if not trials or time_left(request.clock.deadline) >= needed * compiling:
            trials.append(
                _try_splitting(plan, request) if isinstance(plan, SplittingPlan) else _try_sampling(plan, request)
            )
            compiling = compiling if learns else agreed(request.clock.compiling - before)
        plan = plan.fallback
    best = min(reversed(trials), key=lambda trial: (trial.trouble is not None, trial.need, trial.method != "splitting"))
    notes = [f"A pilot of {trial.method!r} {trial.trouble}." for trial in trials if trial.trouble]
    if best.trouble is None:
        notes.append(f"A pilot of {best.method!r} did well.")
    else:
        notes.append(f"Of these, {best.method!r} is the best hope.")
    return best, " ".join(filter(None, (first.reason, *notes)))


def _need(request: Request, width: float, steps: int, seconds: float) -> float:
    """From a pilot's half-width, and what it took."""
    more = (width / (request.rule.rel_error or 5 * DEFAULT_REL_ERROR)) ** 2
    left = time_left(request.clock.deadline)
    return more * steps / _AFFORDABLE if left == math.inf else more * seconds / max(left, 1e-9)


def _try_splitting(plan: SplittingPlan, request: Request) -> _Trial:
    design = prepare_splitting(plan, request)
    need, trouble = (math.inf, "got stuck") if design.repeat is None else (0.0, None)
    if (trial := design.trial) is not None:
        error = trial.rel_error if trial.hits > 1 else trial.paths
        width = 2 * error / math.sqrt(trial.paths)
        need = _need(request, width, trial.steps, design.seconds)
        if 1 < need < _HOPEFUL and plan.fallback is not None and request.clock.deadline < math.inf:
            need = _need(request, width, trial.steps, seconds_at_full_size(design, request))
        # Repetitions that miss the paths that matter look cheap, so an erratic pilot is worse than it seems.
        erratic = error > 2 * ERRATIC or 2 * trial.hits < trial.paths
        need, trouble = (100 * need, "was erratic") if erratic else (need, "was too slow" if need > 1 else None)

    def finish(reason: str | None, quiet: bool) -> Run:
        return run_splitting(replace(plan, reason=reason), design, request, quiet)

    return _Trial(plan.method, trouble, need, finish)


def _try_sampling(plan: DirectPlan, request: Request) -> _Trial:
    settings = replace(request.settings, max_steps=min(request.settings.max_steps, _PILOT_STEPS))
    rule, words = Stopping(_PILOT_PATHS, 0.1, None, _PILOT_WORK), fold_in(request.words, _PILOT)
    learns = isinstance(plan, LearnedPlan) and plan.rules is not None
    with request.clock.part(0.9 if learns else 0.2) as clock:
        tried = replace(plan, check=None) if isinstance(plan, LearnedPlan) and learns else plan
        pilot = run_plan(tried, Request(rule, IntervalChoice(0.95), settings, words, clock, request.show), quiet=True)
    need = _need(request, pilot.width, pilot.sample.steps, agreed(pilot.seconds["sample"]))
    trouble = "was too slow" if need > 1 else None
    if pilot.verdict != OK:
        trouble = f"was {pilot.verdict}" if pilot.sample.hits else "had no hit"
        need = max(need, 1) * (1000 if pilot.verdict == UNRELIABLE else 10)

    def finish(reason: str | None, quiet: bool) -> Run:
        if not (isinstance(plan, LearnedPlan) and learns):
            return run_plan(replace(plan, reason=reason), request, quiet)
        run = run_plan(replace(plan, reason=reason, entries=pilot.entries, learning=None), request, quiet)
        return replace(run, history=pilot.history)

    return _Trial(plan.method, trouble, need, finish)
