"""Simple and balanced failure biasing."""

from dataclasses import dataclass
from functools import partial

from jaxrare.methods.chains.planner import ChainJob, ChainPlanner
from jaxrare.methods.chains.unlisted import lacks_projection, probability_of_rules, rule_plan
from jaxrare.methods.deferred import Deferred
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job, Offer
from jaxrare.models.chains.chain import Chain
from jaxrare.models.rules.rules import Rules
from jaxrare.proposals.biasing import Biasing, BiasingOptions


@dataclass(frozen=True)
class SimpleBiasing(BiasingOptions, ChainPlanner):
    """Failures get the share rho of each state's probability, in the model's proportions."""

    name = "sfb"

    def sampling(self, job: Job[Chain | Rules, object]) -> Biasing:
        return self.biasing(job.model)

    def check(self, job: ChainJob) -> None:
        self.sampling(job)


@dataclass(frozen=True)
class BalancedBiasing(SimpleBiasing):
    """Failures get the share rho of each state's probability, in equal parts."""

    name = "bfb"
    balanced = True

    def offer(self, job: ChainJob) -> Offer:
        rules, reach = probability_of_rules(job)

        def make(deadline: float) -> Plan:
            return rule_plan(self.name, rules, reach, self.sampling(job))

        return Offer(6, Deferred(method=self.name, make=make, if_asked=partial(lacks_projection, job)))
