"""Sampling a static model without learning."""

from dataclasses import dataclass, replace

from jaxrare.coverage.functions.function import function_of, outline_of
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Offer, Planner
from jaxrare.methods.static.mixed import given_plan
from jaxrare.methods.static.twists import StaticJob, twist_plan
from jaxrare.models.static import form_of


@dataclass(frozen=True)
class StaticCrude(Planner[StaticJob]):
    """The model as it is."""

    name = "crude"

    def plan(self, job: StaticJob) -> Plan:
        plan = twist_plan(self.name, job)
        return replace(plan, traits=plan.traits._replace(counts_hits=plan.traits.is_probability))

    def offer(self, job: StaticJob) -> Offer | None:
        """Nothing else can vouch for a function whose inside cannot be seen."""
        _, unseen, _ = outline_of(function_of(job.model))
        if not (unseen and form_of(job.model).is_probability):
            return None
        return Offer(-1, replace(self.plan(job), reason="A part of the function cannot be searched."))


@dataclass(frozen=True)
class GivenTwists(Planner[StaticJob]):
    name = "proposal"
    takes_proposal = True

    def plan(self, job: StaticJob) -> Plan:
        return given_plan(self.name, job)
