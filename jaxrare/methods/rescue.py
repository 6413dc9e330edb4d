"""What `auto` does about a part of the event that its first choice misses: it samples with the ensemble."""

import math
from dataclasses import dataclass, replace

import numpy as np

from jaxrare.methods.plan import MISSED, Plan
from jaxrare.methods.run import Run
from jaxrare.numerics.logs import ZERO
from jaxrare.numerics.streams import fold_in
from jaxrare.proposals.summing import Inside
from jaxrare.runtime.peers import passed, time_left
from jaxrare.trust.chain_coverage import has_explored
from jaxrare.trust.checks import VERDICTS
from jaxrare.trust.keys import RESCUE
from jaxrare.trust.pilots import beside_pilots
from jaxrare.trust.request import Request
from jaxrare.trust.stopping import DEFAULT_REL_ERROR

# The ensemble also goes first if this share of the hits pass through unusual levels, and its sweeps fit in the time.
_UNUSUAL, _MOST_SECONDS = 0.5, 60
# About so many sweeps reach this relative error.
_USUAL_SWEEPS, _USUAL_GOAL = 50, 0.05


def needs_ensemble(request: Request, deadline: float) -> bool:
    """Whether the search finds that the distance to the target tells too little."""
    search = request.search
    if search is None or not has_explored(search, request.settings, request.clock, deadline):
        return False
    found, goal = search.found(), request.rule.rel_error or DEFAULT_REL_ERROR
    logs = np.array([each.log_estimate for each in search.exploring])
    if found.log_estimate == ZERO or np.median(logs) < found.log_estimate - math.log(10):
        # Sweeps that differ so much are as lost as any method.
        return False
    sweeps = _USUAL_SWEEPS * (_USUAL_GOAL / goal) ** 2 / len(request.settings.local_devices)
    seconds = 1e-9 * search.exploring[-1].work * sweeps
    is_quick = np.ptp(logs) < math.log(10) and seconds < min(time_left(request.clock.deadline), _MOST_SECONDS)
    return found.hidden.sum() > goal or (found.unusual > _UNUSUAL and is_quick)


@dataclass(frozen=True, kw_only=True)
class Rescued(Plan):
    """If no pilot vouches for the `first` plan and the search finds hidden parts, it is `on_probation`: it gets half
    of the time, and is followed by the `rescuer` whatever went wrong.
    """

    first: Plan
    rescuer: Plan
    on_probation: bool

    def _run(self, words: np.ndarray, request: Request) -> Run:
        first = replace(self.first, reason=self.reason, states_enumerated=self.states_enumerated)
        if request.search is None or not request.is_plain or passed(request.clock.deadline):
            return first.run(words, request)
        started, searched = request.clock.working(), request.search.seconds
        doubted = self.on_probation and needs_ensemble(request, request.clock.share(0.4))
        looking = request.search.seconds - searched
        with request.clock.part(0.5 if doubted else 1) as clock:
            run = first.run(words, replace(request, clock=clock)).after_learning(looking, looking)
        failed = run.outcome.lacks_a_part or (doubted and _shortfall(run, request) != (0, 0))
        if not failed or run.method == self.rescuer.method or passed(request.clock.deadline):
            return run

        lost = request.clock.working() - started
        again = self.rescuer.run(fold_in(words, RESCUE), request).after_learning(lost, run.outcome.seconds["probe"])
        again = replace(again, outcome=beside_pilots(again.outcome, {run.method: run.outcome.sample}))
        if _shortfall(again, request) > _shortfall(run, request):
            return replace(run, outcome=beside_pilots(run.outcome, {again.method: again.outcome.sample}))
        note = f"A run of {run.method!r} {MISSED if run.outcome.lacks_a_part else 'fell short'}."
        return replace(again, reason=" ".join(filter(None, (self.reason, note, again.reason))))

    def in_phases(self, inside: Inside) -> Plan | None:
        first = replace(self.first, reason=self.reason).in_phases(inside)
        rescuer = self.rescuer.in_phases(inside)
        return first if first is None or rescuer is None else rescued(first, rescuer)


def _shortfall(run: Run, request: Request) -> tuple[int, float]:
    """How bad the verdict is, and by how much the interval is too wide."""
    return VERDICTS.index(run.outcome.verdict), max(run.outcome.width - (request.rule.rel_error or 1), 0)


def rescued(first: Plan, rescuer: Plan, on_probation: bool = False) -> Plan:
    if first.certain is not None:
        return first
    return Rescued(
        method=first.method,
        reason=first.reason,
        states_enumerated=first.states_enumerated,
        first=first,
        rescuer=rescuer,
        on_probation=on_probation,
    )
