"""The methods whose proposal follows from the model alone."""

from dataclasses import dataclass, replace

import numpy as np

from jaxrare.methods.chains.crude_first import CrudeFirst
from jaxrare.methods.chains.planner import ChainJob, ChainPlanner, CourseJob
from jaxrare.methods.chains.tables import solved_if_cheap, table_plan
from jaxrare.methods.chains.unlisted import probability_of_rules, rule_plan
from jaxrare.methods.deferred import Deferred
from jaxrare.methods.paths.fixed import FixedPlan
from jaxrare.methods.paths.rules import RulePlan
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job, Offer
from jaxrare.models.chains.chain import Chain, Reach
from jaxrare.models.chains.problem import Problem
from jaxrare.models.questions.course import NO_READING
from jaxrare.models.rules.arrays import fits_arrays
from jaxrare.models.rules.events import with_conditions
from jaxrare.models.rules.rules import Rules
from jaxrare.models.totals import Total
from jaxrare.proposals.binding import Sampling, bind
from jaxrare.proposals.following import following
from jaxrare.proposals.schemes import CRUDE, SWAP
from jaxrare.trust.estimator import Traits
from jaxrare.trust.verdict import Knowledge


@dataclass(frozen=True)
class Crude(ChainPlanner):
    """The model as it is."""

    name = "crude"
    sums_by_cycles = False

    def sampling(self, job: Job[Chain | Rules, object]) -> Sampling:
        return CRUDE

    def on_table(self, job: ChainJob, problem: Problem, entries: np.ndarray) -> Plan:
        plan = table_plan(self.name, problem, entries, solved_if_cheap(job, problem))
        return replace(plan, traits=plan.traits._replace(counts_hits=plan.traits.is_probability))

    def on_course(self, job: CourseJob, known: Knowledge) -> FixedPlan:
        course, is_probability = job.question, job.question.is_probability
        traits = Traits(is_probability, is_probability, "the method 'projection' or 'ensemble'")
        plan = FixedPlan(method=self.name, traits=traits, sampler=following(job.model, course), known=known)
        if isinstance(job.model, Chain):
            return plan
        return RulePlan(
            **vars(plan), rules=job.model, fault=NO_READING, strays=False, endless_where=course.endless_where
        )

    def offer(self, job: ChainJob) -> Offer:
        rules, reach = probability_of_rules(job)
        deferred = Deferred(
            method=self.name,
            make=lambda _: rule_plan(self.name, rules, reach, CRUDE),
            if_asked=lambda request: request.choice.is_normal,
        )
        if not fits_arrays(rules):
            return Offer(0, deferred)
        return Offer(0, CrudeFirst(**vars(deferred), rules=rules, reach=with_conditions(rules, reach)))


@dataclass(frozen=True)
class Uniform(ChainPlanner):
    """Every transition of a state with the same probability."""

    name = "uniform"


@dataclass(frozen=True)
class Swap(ChainPlanner):
    """In a birth-and-death chain, the probabilities of going up and going down exchanged."""

    name = "swap"
    needs_table = True

    def sampling(self, job: Job[Chain | Rules, object]) -> Sampling:
        return SWAP

    def check(self, job: ChainJob) -> None:
        if isinstance(job.model, Chain) and isinstance(job.question, Reach | Total):
            bind(job.model, job.question, SWAP)
