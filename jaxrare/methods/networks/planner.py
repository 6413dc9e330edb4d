"""What the methods for networks share: every weight is 0 or one number."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from jaxrare.methods.paths.fixed import FixedPlan
from jaxrare.methods.plan import Plan, Solved
from jaxrare.methods.planner import Job, Planner
from jaxrare.models.network import Network, terminals_of
from jaxrare.numerics.logs import ZERO, exp
from jaxrare.proposals.networks.network_sampler import NetworkSampler
from jaxrare.proposals.networks.strata import DOWN, UP, given_links
from jaxrare.runtime.budget import SIDE_WORK
from jaxrare.runtime.errors import LimitError
from jaxrare.solvers.flows import blocks
from jaxrare.solvers.frontier import log_unreliability
from jaxrare.trust.verdict import Knowledge

NetworkJob = Job[Network, None]


def certain_answer(network: Network) -> float | None:
    fixed = given_links(network)
    for usable, joined, answer in ((fixed != DOWN, False, 1.0), (fixed == UP, True, 0.0)):
        if (np.ptp(blocks(len(network.nodes), network.links[usable])[terminals_of(network)]) == 0) == joined:
            return answer
    return None


@dataclass(frozen=True)
class NetworkPlanner(Planner[NetworkJob]):
    @abstractmethod
    def sampling(self, job: NetworkJob) -> FixedPlan:
        """Without what is known exactly."""

    def relative_variance(self, log_weight: float, log_value: float) -> float:
        return exp(log_weight - log_value) - 1

    def plan(self, job: NetworkJob) -> Plan:
        if (answer := certain_answer(job.model)) is not None:
            return Solved(method=self.name, certain=answer)
        plan = self.sampling(job)
        if job.max_states == 0:
            return plan
        try:
            log_value, states = log_unreliability(job.model, job.max_states, job.budget(SIDE_WORK / 2))
        except LimitError:
            return plan
        if log_value == ZERO:
            return replace(plan, states_enumerated=states)
        variance = self.relative_variance(plan.log_weight_bound, log_value)
        known = Knowledge(log_value, math.sqrt(variance) if variance > 1e-11 else 0.0)
        return replace(plan, known=known, states_enumerated=states)


def log_weight_of(sampler: NetworkSampler) -> float:
    return 0.0 if sampler.strata is None else float(sampler.strata.log_weight)
