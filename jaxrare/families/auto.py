"""The method `auto`: it asks every method in the table for an offer, and chooses among several by pilots."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxrare.families.family import Model, methods_for
from jaxrare.families.table import AUTO
from jaxrare.methods.plan import HOPEFUL, MISSED, Candidate, Plan, Trial, only_the_ensemble_fits
from jaxrare.methods.planner import Job, Planner
from jaxrare.methods.run import Run
from jaxrare.runtime.peers import agreed, passed, time_left
from jaxrare.trust.pilots import beside_pilots
from jaxrare.trust.request import Request

# A pilot needs time to compile, in units of what a kernel took. Learning compiles several.
_COMPILES, _LEARNING_COMPILES = 2, 3


@dataclass(frozen=True)
class Auto(Planner[Job[Model, None]]):
    """The method that suits the model."""

    name = AUTO

    def plan(self, job: Job[Model, None]) -> Plan:
        return offered(job)


def offered(job: Job[Model, object]) -> Plan:
    methods = methods_for(job.model)
    offers = (methods.planner(name).offer(job) for name in methods.homes)
    return in_turn([offer.plan for offer in sorted(filter(None, offers), key=lambda offer: offer.rank)])


def in_turn(plans: Sequence[Plan]) -> Plan:
    first = plans[0]
    if len(plans) == 1:
        return first
    candidates = [plan for plan in plans if isinstance(plan, Candidate)]
    return Piloted(method=first.method, reason=first.reason, certain=first.certain, candidates=candidates)


@dataclass(frozen=True, kw_only=True)
class Piloted(Plan):
    """The first of the `candidates` whose pilot does well, or else the best."""

    candidates: Sequence[Candidate]

    @property
    def may_have_proposal(self) -> bool:
        return any(plan.may_have_proposal for plan in self.candidates)

    def _run(self, key_data: np.ndarray, request: Request) -> Run:
        if not request.choice.is_normal:
            # Such an interval suits only some methods, and pilots cannot tell how soon it gets narrow.
            plans = (each.planned(request) for each in self.candidates if each.suits(request))
            first = next(filter(None, plans), self.candidates[0])
            return replace(first, reason=self.reason).run(key_data, request)
        started, searched = request.clock.working(), _seconds_searched(request)
        if not (trials := self._trials(key_data, request)):
            return self.candidates[0].run(key_data, request)
        trying, searching = request.clock.working() - started, _seconds_searched(request) - searched
        best = min(reversed(trials), key=lambda trial: (trial.trouble is not None, trial.need, not trial.explores))
        notes = [f"A pilot of {trial.method!r} {trial.trouble}." for trial in trials if trial.trouble]
        if best.trouble is None:
            notes.append(f"A pilot of {best.method!r} did well.")
        else:
            notes.append(f"Of these, {best.method!r} is the best hope.")
        run = best.finish()
        if best.is_final:
            trying, searching = max(trying - sum(run.outcome.seconds.values()), 0), 0.0
        run = run.after_learning(trying, searching)
        others = (trial for trial in trials if not (trial is best and best.is_final))
        pilots = {trial.method: trial.sample for trial in others if trial.sample is not None}
        run = replace(run, outcome=beside_pilots(run.outcome, pilots))
        return replace(run, reason=" ".join(filter(None, (self.reason, *notes, run.reason))))

    def in_phases(self, inside: Any) -> Plan:
        able = filter(None, (plan.in_phases(inside) for plan in self.candidates))
        return replace(in_turn(list(able)), reason=self.reason)

    def _trials(self, key_data: np.ndarray, request: Request) -> list[Trial]:
        clock, trials, compiling = request.clock, list[Trial](), 0.0
        waiting = [plan for plan in self.candidates if plan.suits(request)]
        while waiting:
            if trials and (trials[-1].trouble is None or passed(clock.deadline)):
                break
            # After the first method has had its chance, the search says which is next.
            is_called_for = bool(trials) and _calls_for_ensemble(trials, waiting, request)
            if is_called_for:
                waiting.sort(key=lambda plan: not plan.follows_search)
            plan = waiting.pop(0)
            needed = _LEARNING_COMPILES if plan.learns else _COMPILES * any(trial.need < HOPEFUL for trial in trials)
            if trials and time_left(clock.deadline) < needed * compiling and not plan.follows_search:
                continue
            # Crude sampling and one more method have had their chance.
            if len(trials) > 1 and not plan.follows_search and only_the_ensemble_fits(request):
                continue
            if plan.is_last_resort and not is_called_for and any(trial.need < HOPEFUL / 2 for trial in trials):
                continue
            before = clock.compiling
            request.show(f"trying {plan.method}", None)
            trials += filter(None, [replace(plan, reason=None).pilot(key_data, request, last=not waiting)])
            if is_called_for and trials[-1].need < HOPEFUL and clock.deadline < math.inf:
                # The others would miss what called for it, and use up its time.
                break
            compiling = compiling if plan.learns or plan.follows_search else agreed(clock.compiling - before)
        return trials


def _seconds_searched(request: Request) -> float:
    return 0.0 if request.search is None else request.search.seconds


def _calls_for_ensemble(failed: Sequence[Trial], waiting: Sequence[Candidate], request: Request) -> bool:
    """The other methods follow the distance to the target. They are far faster where that tells enough."""
    if request.search is None or not any(plan.follows_search for plan in waiting):
        return False
    has_missed = any(trial.trouble == MISSED for trial in failed)
    return has_missed or request.search.needs_ensemble(request, request.clock.share(0.6))
