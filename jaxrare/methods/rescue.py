"""What `auto` does when a check finds a route that its first choice missed: it samples again with one that takes it."""

from dataclasses import dataclass, replace

import numpy as np

from jaxrare.methods.plan import MISSED, Plan
from jaxrare.methods.run import Run
from jaxrare.numerics.streams import fold_in
from jaxrare.proposals.summing import Inside
from jaxrare.runtime.peers import passed
from jaxrare.trust.checks import VERDICTS
from jaxrare.trust.keys import RESCUE
from jaxrare.trust.pilots import beside_pilots
from jaxrare.trust.request import Request


@dataclass(frozen=True, kw_only=True)
class Rescued(Plan):
    """If no pilot vouches for the `first` plan and rare steps matter, it is `on_probation`: it gets half of the time,
    and is followed by the `rescuer` whatever went wrong.
    """

    first: Plan
    rescuer: Plan
    on_probation: bool

    def _run(self, words: np.ndarray, request: Request) -> Run:
        first = replace(self.first, reason=self.reason, states_enumerated=self.states_enumerated)
        if request.routes is None or not request.is_plain or passed(request.clock.deadline):
            return first.run(words, request)
        started, searched = request.clock.working(), request.routes.seconds
        doubted = self.on_probation and request.routes.finds_rare_steps(request.clock.share(0.1))
        looking = request.routes.seconds - searched
        with request.clock.part(0.5 if doubted else 1) as clock:
            run = first.run(words, replace(request, clock=clock)).after_learning(looking, looking)
        failed = run.outcome.lacks_a_part or (doubted and _shortfall(run, request) != (0, 0))
        if not failed or run.method == self.rescuer.method or passed(request.clock.deadline):
            return run

        lost = request.clock.working() - started
        again = self.rescuer.run(fold_in(words, RESCUE), request).after_learning(lost, run.outcome.seconds["probe"])
        again = replace(again, outcome=beside_pilots(again.outcome, {run.method: run.outcome.sample}))
        if _shortfall(again, request) > _shortfall(run, request):
            return run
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
