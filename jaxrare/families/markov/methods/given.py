"""A user's proposal, sampled as it is."""

from dataclasses import dataclass, replace

from jaxrare.families.markov.methods.cross_entropy import Multipliers
from jaxrare.families.markov.methods.least_squares import LeastSquares
from jaxrare.families.markov.methods.planner import ChainJob, ChainPlanner
from jaxrare.families.markov.methods.rule_plan import TILTS, VALUE_FUNCTION
from jaxrare.families.markov.methods.value import LearnedValue
from jaxrare.families.markov.models.chain import Chain
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.proposals.proposal import Sampling
from jaxrare.methods.parameters import kind_of
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job
from jaxrare.runtime.errors import InputError


@dataclass(frozen=True)
class Given(ChainPlanner):
    name = "proposal"
    takes_proposal = True
    sums_by_cycles, solves_cycles = False, True

    def sampling(self, job: Job[Chain | Rules, object]) -> Sampling:
        if kind_of(job.proposal):
            raise InputError("Learned parameters are for a probability, not for a long-run measure.")
        return super().sampling(job)

    def plan(self, job: ChainJob) -> Plan:
        if (kind := kind_of(job.proposal)) is None:
            return super().plan(job)
        learned = {VALUE_FUNCTION: LearnedValue, TILTS: LeastSquares}.get(kind, Multipliers)().plan(job)
        return replace(learned, method=self.name, learner=None)
