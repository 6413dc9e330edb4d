"""A user's proposal, sampled as it is."""

from dataclasses import dataclass, replace

from jaxrare.methods.chains.least_squares import LeastSquares
from jaxrare.methods.chains.multipliers import Multipliers
from jaxrare.methods.chains.planner import ChainJob, ChainPlanner
from jaxrare.methods.chains.value import LearnedValue
from jaxrare.methods.paths.learned_rules import TILTS, VALUE_FUNCTION
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job
from jaxrare.models.chains.chain import Chain
from jaxrare.models.rules.rules import Rules
from jaxrare.proposals.binding import Sampling
from jaxrare.proposals.parameters import kind_of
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
