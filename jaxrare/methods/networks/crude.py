"""A network as it is."""

from dataclasses import dataclass

from jaxrare.methods.networks.planner import NetworkJob, NetworkPlanner
from jaxrare.methods.paths.fixed import FixedPlan
from jaxrare.proposals.networks.network_sampler import network_sampler
from jaxrare.trust.estimator import Traits


@dataclass(frozen=True)
class NetworkCrude(NetworkPlanner):
    """The model as it is."""

    name = "crude"

    def sampling(self, job: NetworkJob) -> FixedPlan:
        traits = Traits(counts_hits=True, better="the method 'zva'")
        return FixedPlan(
            method=self.name, traits=traits, sampler=network_sampler(job.model, None), log_weight_bound=0.0
        )
