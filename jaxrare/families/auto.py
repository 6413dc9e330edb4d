"""The method `auto`: a family lists its candidates in order, and the first whose pilot does well is kept."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxrare.families.family import Model, methods_for
from jaxrare.families.table import AUTO
from jaxrare.methods.plan import Plan, Run, Trial
from jaxrare.methods.planner import Job, Planner
from jaxrare.runtime.peers import passed
from jaxrare.trust.outcome import beside_pilots
from jaxrare.trust.request import Request

# The candidates for a request, made only as they are needed. The list of trials grows as they are piloted.
Policy = Callable[[Request, list[Trial]], Iterator[Plan]]


@dataclass(frozen=True)
class Auto(Planner[Job[Model, None]]):
    """The method that suits the model."""

    name = AUTO

    def plan(self, job: Job[Model, None]) -> Plan:
        methods = methods_for(job.model)
        return methods.planner(methods.best).plan(job)


@dataclass(frozen=True, kw_only=True)
class Piloted(Plan):
    """The first candidate whose pilot does well, or else the best."""

    policy: Policy
    method: str = AUTO

    def _run(self, key_data: np.ndarray, request: Request) -> Run:
        if not request.choice.is_normal:
            # Such an interval suits only some methods, and pilots cannot tell how soon it gets narrow.
            first = next(self.policy(request, []))
            return replace(first, reason=self.reason or first.reason).run(key_data, request)
        started, searched = request.clock.working(), _seconds_searched(request)
        trials = self._trials(key_data, request)
        trying, searching = request.clock.working() - started, _seconds_searched(request) - searched

        best = min(reversed(trials), key=lambda trial: (trial.trouble is not None, trial.need, not trial.explores))
        run = best.finish()
        if best.is_final:
            trying, searching = max(trying - sum(run.outcome.seconds.values()), 0), 0.0
        others = (trial for trial in trials if not (trial is best and best.is_final))
        pilots = {trial.method: trial.sample for trial in others if trial.sample is not None}
        run = replace(run, outcome=beside_pilots(run.outcome, pilots)).after_learning(trying, searching)
        return replace(run, reason=" ".join(filter(None, (self.reason, *_notes(trials, best), run.reason))))

    def _trials(self, key_data: np.ndarray, request: Request) -> list[Trial]:
        trials = list[Trial]()
        for plan in self.policy(request, trials):
            request.show(f"trying {plan.method}", None)
            pilot = plan.pilot if plan.needs_pilot and plan.certain is None else plan.unpiloted
            trials.append(pilot(key_data, request))
            if trials[-1].trouble is None or passed(request.clock.deadline):
                break
        return trials

    def in_phases(self, inside: Any) -> Plan:
        def policy(request: Request, trials: list[Trial]) -> Iterator[Plan]:
            return filter(None, (plan.in_phases(inside) for plan in self.policy(request, trials)))

        return replace(self, policy=policy)


def _notes(trials: list[Trial], best: Trial) -> list[str]:
    notes = [f"A pilot of {trial.method!r} {trial.trouble}." for trial in trials if trial.trouble]
    if best.trouble is None:
        return [*notes, f"A pilot of {best.method!r} did well."]
    return [*notes, f"Of these, {best.method!r} is the best hope."]


def _seconds_searched(request: Request) -> float:
    return 0.0 if request.search is None else request.search.seconds
