"""Markov chains as a family. The kind of question decides the plan."""

from typing import Any

import numpy as np

from jaxrare.families.family import Family
from jaxrare.families.markov.analysis.listing import listed, listing_work
from jaxrare.families.markov.cycles.gradient import chain_gradient
from jaxrare.families.markov.cycles.long_run import long_run_plan, until_plan
from jaxrare.families.markov.examples import chain_examples
from jaxrare.families.markov.fingerprint import fingerprint
from jaxrare.families.markov.gradients.sampled import ChainScores
from jaxrare.families.markov.gradients.solved import solved_gradient
from jaxrare.families.markov.learning.cross_entropy import CEState
from jaxrare.families.markov.methods.planner import ChainPlanner
from jaxrare.families.markov.methods.searching import Timed, functional_plan, searched_plan
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.origin import check_can_be_sampled
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.proposals.proposal import Proposal, bind, proposal_of, require_paths
from jaxrare.families.markov.proposals.schemes import UNIFORM
from jaxrare.families.markov.questions.measures import LongRunReward
from jaxrare.families.markov.questions.totals import LongRun, Total, event_of
from jaxrare.families.markov.readers.questions import any_question
from jaxrare.families.markov.samplers.table import table_of
from jaxrare.families.markov.solvers.values import log_chain_value
from jaxrare.methods.examples import Wanted
from jaxrare.methods.gradients import Exactly, GradientSampling, Parametric
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import AnyJob, Planner
from jaxrare.report.examples import Example
from jaxrare.runtime.budget import Budget, TimeLimit
from jaxrare.runtime.errors import InputError

Asked = Reach | Total | LongRun


class MarkovFamily(Family):
    def asked(self, model: Chain | Rules, question: object) -> tuple[Chain | Rules, Asked]:
        return model, any_question(model, question)

    def is_probability(self, model: Chain | Rules, question: Asked) -> bool:
        return not isinstance(question, Total)

    def solve(self, model: Chain | Rules, question: Asked, max_states: int, budget: Budget) -> tuple[float, int]:
        reach = None if isinstance(question, LongRun) else event_of(question)
        chain = listed(model, reach, max_states, Budget(listing_work(model), budget.deadline))
        return log_chain_value(chain, question, budget), chain.states

    def needs_cycles(self, planner: Planner[Any], job: AnyJob) -> bool:
        if not isinstance(planner, ChainPlanner):
            return False
        endless_sum = isinstance(job.question, Total) and job.question.steps is None
        return isinstance(job.question, LongRun) or (endless_sum and planner.sums_by_cycles)

    def plan(self, planner: Planner[Any], job: AnyJob, by_cycles: bool = True) -> Plan:
        check_can_be_sampled(job.model, job.question)
        if isinstance(job.question, Timed | LongRunReward):
            if not isinstance(planner, ChainPlanner) or (job.proposal is not None and isinstance(job.question, Timed)):
                raise InputError("A method or a proposal of your own cannot take this question. Use 'auto'.")
            return functional_plan(planner, job) if isinstance(job.question, Timed) else long_run_plan(planner, job)
        if by_cycles and isinstance(planner, ChainPlanner) and self.needs_cycles(planner, job):
            return long_run_plan(planner, job) if isinstance(job.question, LongRun) else until_plan(planner, job)
        return searched_plan(planner, job)

    def first_state(self, model: Chain, question: Any, proposal: object) -> CEState:
        problem, entries = bind(model, question, UNIFORM if proposal is None else proposal)
        require_paths(problem, "learn")
        return CEState(entries, entries, np.zeros_like(entries), table_of(problem))

    def proposal_in(self, model: Chain, state: CEState) -> Proposal:
        table = state.table
        return proposal_of(model, *map(np.asarray, (table.source, table.destination, state.probabilities)))

    def solved_gradient(self, parametric: Parametric, max_states: int, limit: TimeLimit) -> Exactly | None:
        return solved_gradient(parametric, max_states, limit)

    def gradient_sampling(self, parametric: Parametric) -> GradientSampling:
        scores = ChainScores(parametric)
        return GradientSampling(lambda run, size, key_data: chain_gradient(scores, parametric, run, size), scores)

    def examples(self, model: Chain | Rules, question: Any, source: Any, wanted: Wanted) -> tuple[str, list[Example]]:
        return chain_examples(model, question, source, wanted)

    def fingerprint(self, model: Chain | Rules, question: Asked, where: str) -> str:
        return fingerprint(model, question, where)

    def contents(self, model: Chain | Rules) -> dict[str, Any]:
        """It holds no function of the user's, and `fingerprint` reads the rest."""
        return {}


FAMILY = MarkovFamily()
