"""Sampling the strata that a network's likeliest cuts make."""

from dataclasses import dataclass

from jaxrare.methods.networks.planner import NetworkJob, NetworkPlanner, log_weight_of
from jaxrare.methods.paths.fixed import FixedPlan
from jaxrare.methods.planner import Offer
from jaxrare.numerics.logs import scientific
from jaxrare.proposals.networks.network_sampler import network_sampler
from jaxrare.proposals.networks.strata import cut_strata
from jaxrare.trust.estimator import Traits


@dataclass(frozen=True)
class CutStrata(NetworkPlanner):
    """Splits the failures along the likeliest cuts, and samples those strata."""

    name = "zva"

    def sampling(self, job: NetworkJob) -> FixedPlan:
        strata, least = cut_strata(job.model, job.budget())
        sampler = network_sampler(job.model, strata)
        log_weight, reason = log_weight_of(sampler), None
        if strata is not None:
            bounds = f"{scientific(least)} and {scientific(min(log_weight, 0))}"
            reason = f"{len(strata):,} strata from the likeliest cuts put the probability between {bounds}."
        traits = Traits(better="a longer --time-limit")
        return FixedPlan(method=self.name, reason=reason, traits=traits, sampler=sampler, log_weight_bound=log_weight)

    def offer(self, job: NetworkJob) -> Offer:
        return Offer(0, self.plan(job))
