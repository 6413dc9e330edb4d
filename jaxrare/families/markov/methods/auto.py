"""`auto` for a Markov chain: what can be proved comes before what needs a pilot.

If its first choice misses a part of the event, it samples again with the ensemble.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxrare.families.auto import Piloted
from jaxrare.families.markov.analysis.arrays import fits_arrays
from jaxrare.families.markov.methods.cross_entropy import CrossEntropy
from jaxrare.families.markov.methods.ensemble import WeightedEnsemble
from jaxrare.families.markov.methods.fixed import Crude
from jaxrare.families.markov.methods.planner import ChainJob, ChainPlanner, FunctionalJob, certain_at_start
from jaxrare.families.markov.methods.policy import for_functional, for_probability, with_ensemble
from jaxrare.families.markov.methods.projection import why_not_entered
from jaxrare.families.markov.methods.table_plan import table_plan
from jaxrare.families.markov.methods.zero_variance import ZeroVariance
from jaxrare.families.markov.models.chain import Reach
from jaxrare.families.markov.models.problem import Problem
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.questions.functional import functional_of
from jaxrare.families.markov.questions.measures import RewardUpTo
from jaxrare.families.markov.questions.totals import Total, as_reward, is_plain_sum
from jaxrare.families.markov.samplers.summing import Inside
from jaxrare.families.table import AUTO
from jaxrare.methods.plan import MISSED, Plan, Run, Solved
from jaxrare.methods.planner import Job
from jaxrare.numerics.streams import fold_in
from jaxrare.runtime.errors import LimitError
from jaxrare.runtime.peers import passed
from jaxrare.trust.checks import VERDICTS
from jaxrare.trust.keys import RESCUE
from jaxrare.trust.outcome import beside_pilots
from jaxrare.trust.request import Request
from jaxrare.trust.verdict import ExactReference


@dataclass(frozen=True)
class ChainAuto(ChainPlanner):
    """Solves the chain if it can. Otherwise it keeps crude sampling if the event is not rare, or chooses by pilots."""

    name = AUTO
    solves_cycles = takes_recurrent_set = True

    def on_table(self, job: ChainJob, problem: Problem, entries: np.ndarray) -> Plan:
        try:
            if job.is_unsolved and job.unsolved:
                raise LimitError(job.unsolved.reason)
            return ZeroVariance(automatic=True).on_table(job, problem, entries)
        except LimitError as error:
            if problem.chain is not job.model and problem.timing is not None:
                raise  # A table cannot learn the holding times, and the rules' methods can.
            if problem.reward is not None and problem.useful.all():
                crude = table_plan(Crude.name, problem, problem.probability, None)
                first = replace(crude, reason=f"{error} The chain is sampled as it is.")
            else:
                learned = CrossEntropy().learning(table_plan(CrossEntropy.name, problem, entries, None))
                first = replace(learned, reason=f"{error} A proposal is learned instead.")
        if problem.certain is not None or not job.estimating:
            return first
        ensemble = WeightedEnsemble().on_table(replace(job, max_states=0), problem, entries)
        return rescued(first, ensemble, on_probation=True)

    def on_rules(self, job: Job[Rules, Reach | Total], obstacle: str) -> Plan:
        return rescued(self._first_choice(job, obstacle), WeightedEnsemble().on_rules(job, obstacle))

    def on_functional(self, job: FunctionalJob, known: ExactReference) -> Plan:
        reason = job.unsolved.reason.partition(". ")[0].rstrip(".") + "." if job.unsolved else None
        return rescued(
            replace(self._candidates(job, known), reason=reason), WeightedEnsemble().on_functional(job, known)
        )

    def _candidates(self, job: FunctionalJob, known: ExactReference) -> Plan:
        ensemble = WeightedEnsemble().on_functional(job, known)
        return Piloted(policy=partial(with_ensemble, partial(for_functional, job, known), ensemble))

    def _first_choice(self, job: Job[Rules, Reach | Total], obstacle: str) -> Plan:
        if isinstance(job.question, Total) and is_plain_sum(job.question) and job.model.type == "dtmc":
            functional = functional_of(RewardUpTo(as_reward(job.model, job.question.reward), job.question.steps))
            if not why_not_entered(job.model, functional):
                return replace(self._candidates(job.about(job.model, functional), ExactReference()), reason=obstacle)
        if isinstance(job.question, Total):
            return replace(Crude().on_rules(job, obstacle), reason=f"{obstacle} The model is sampled as it is.")
        if (certain := certain_at_start(job.model, job.question)) is not None:
            return Solved(method=Crude.name, certain=certain)
        ensemble = WeightedEnsemble().on_rules(job, obstacle) if fits_arrays(job.model) else None
        candidates = partial(for_probability, job.about(job.model, job.question))
        return Piloted(reason=obstacle, policy=partial(with_ensemble, candidates, ensemble))


@dataclass(frozen=True, kw_only=True)
class Rescued(Plan):
    """If no pilot vouches for the `first` plan and the search finds hidden parts, it is `on_probation`: it gets half
    of the time, and is followed by the `rescuer` whatever went wrong.
    """

    first: Plan
    rescuer: Plan
    on_probation: bool

    def _run(self, key_data: np.ndarray, request: Request) -> Run:
        first = replace(self.first, reason=self.reason, states_enumerated=self.states_enumerated)
        if request.search is None or not request.is_plain or passed(request.clock.deadline):
            return first.run(key_data, request)
        started, searched = request.clock.working(), request.search.seconds
        doubted = self.on_probation and request.search.needs_ensemble(request)
        looking = request.search.seconds - searched
        rule = replace(request.rule, time_share=request.rule.time_share / (2 if doubted else 1))
        run = first.run(key_data, replace(request, rule=rule)).after_learning(looking, looking)
        failed = run.outcome.lacks_a_part or (doubted and _shortfall(run, request) != (0, 0))
        if not failed or run.method == self.rescuer.method or passed(request.clock.deadline):
            return run

        lost = request.clock.working() - started
        again = self.rescuer.run(fold_in(key_data, RESCUE), request).after_learning(lost, run.outcome.seconds["probe"])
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
