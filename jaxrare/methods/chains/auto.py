"""`auto` for a Markov chain: what can be proved comes before what needs a pilot."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxrare.methods.auto import in_turn, offered
from jaxrare.methods.chains.cross_entropy import CrossEntropy
from jaxrare.methods.chains.ensemble import WeightedEnsemble
from jaxrare.methods.chains.fixed import Crude
from jaxrare.methods.chains.planner import ChainJob, ChainPlanner, CourseJob
from jaxrare.methods.chains.projection import Projection, why_not_entered
from jaxrare.methods.chains.tables import table_plan
from jaxrare.methods.chains.unlisted import certain_at_start
from jaxrare.methods.chains.zero_variance import ZeroVariance
from jaxrare.methods.deferred import Deferred
from jaxrare.methods.plan import Plan, Solved
from jaxrare.methods.planner import Job
from jaxrare.methods.rescue import rescued
from jaxrare.methods.table import AUTO
from jaxrare.models.chains.chain import Reach
from jaxrare.models.chains.problem import Problem
from jaxrare.models.questions.course import course_of
from jaxrare.models.questions.measures import RewardUpTo
from jaxrare.models.rules.glances import crude_trial
from jaxrare.models.rules.rules import Rules
from jaxrare.models.rules.walkers import Walkers
from jaxrare.models.totals import Total, as_reward, is_plain_sum
from jaxrare.runtime.errors import LimitError
from jaxrare.trust.request import Request
from jaxrare.trust.verdict import Knowledge

_FEWEST_HITS = 10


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
            if isinstance(job.model, Rules) and problem.timing is not None:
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

    def on_course(self, job: CourseJob, known: Knowledge) -> Plan:
        reason = job.unsolved.reason.partition(". ")[0].rstrip(".") + "." if job.unsolved else None
        return rescued(replace(self._candidates(job, known), reason=reason), WeightedEnsemble().on_course(job, known))

    def _candidates(self, job: CourseJob, known: Knowledge) -> Plan:
        """Crude sampling is left out if projection can serve, and walkers do not come near a state that pays."""
        model, course = job.model, job.question

        def deferred(planner: ChainPlanner, if_asked: Callable[[Request], bool]) -> Plan:
            return Deferred(method=planner.name, make=lambda _: planner.on_course(job, known), if_asked=if_asked)

        ensemble = WeightedEnsemble().on_course(job, known)
        if why_not_entered(model, course) or not isinstance(model, Rules):
            return in_turn([deferred(Crude(), lambda _: True), ensemble])
        entering = course.entering(model.type == "dtmc")
        trial = crude_trial(Walkers(model, entering, np.random.default_rng(job.words)), entering, job.deadline)
        is_common = trial.hits >= _FEWEST_HITS or trial.came_near
        crude = deferred(Crude(), lambda request: is_common or not request.is_plain)
        return in_turn([crude, deferred(Projection(), lambda request: request.is_plain), ensemble])

    def _first_choice(self, job: Job[Rules, Reach | Total], obstacle: str) -> Plan:
        if isinstance(job.question, Total) and is_plain_sum(job.question) and job.model.type == "dtmc":
            course = course_of(RewardUpTo(as_reward(job.model, job.question.reward), job.question.steps))
            if not why_not_entered(job.model, course):
                return replace(self._candidates(job.about(job.model, course), Knowledge()), reason=obstacle)
        if isinstance(job.question, Total):
            return replace(Crude().on_rules(job, obstacle), reason=f"{obstacle} The model is sampled as it is.")
        if (certain := certain_at_start(job.model, job.question)) is not None:
            return Solved(method=Crude.name, certain=certain)
        return replace(offered(job), reason=obstacle)
