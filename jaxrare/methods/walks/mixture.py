"""A mixture of twists, for a target that is not convex."""

from dataclasses import dataclass

from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job, Offer, Planner
from jaxrare.methods.walks.plans import vector_plan, vector_sampler
from jaxrare.models.walks import VectorWalk
from jaxrare.runtime.options import between, option


@dataclass(frozen=True)
class Mixture(Planner[Job[VectorWalk, None]]):
    """The twists toward the target's convex parts, each weighed by how likely it is from where the walk stands."""

    name = "mixture"
    smoothing: float | None = option(None, between())

    def plan(self, job: Job[VectorWalk, None]) -> Plan:
        return vector_plan(self.name, job, vector_sampler(job.model, self.smoothing), completes=True)

    def offer(self, job: Job[VectorWalk, None]) -> Offer:
        return Offer(0, self.plan(job))
