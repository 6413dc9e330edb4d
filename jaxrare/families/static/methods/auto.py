"""`auto` for a static model."""

from dataclasses import dataclass

from jaxrare.families.auto import Piloted
from jaxrare.families.static.coverage.function import function_of, outline_of
from jaxrare.families.static.coverage.search import MOST_INPUTS
from jaxrare.families.static.methods.fixed import StaticCrude, StaticJob
from jaxrare.families.static.methods.learners import StaticCrossEntropy
from jaxrare.families.static.methods.mixture import RegionMixture
from jaxrare.families.static.methods.splitting import SubsetSimulation
from jaxrare.families.static.model import Static, form_of
from jaxrare.families.table import AUTO
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Planner


@dataclass(frozen=True)
class StaticAuto(Planner[StaticJob]):
    """The method that suits the model."""

    name = AUTO

    def plan(self, job: StaticJob) -> Plan:
        form, (_, unseen, _) = form_of(job.model), outline_of(function_of(job.model))
        planners: list[Planner[StaticJob]]
        if form.size <= MOST_INPUTS:
            planners = [RegionMixture(), SubsetSimulation(), StaticCrossEntropy()]
            reason = "A static model may fail in several regions."
        else:
            planners = [StaticCrossEntropy(), SubsetSimulation()]
            reason = "A static model's twists are learned level by level."
        if unseen and form.is_probability:
            # Nothing else can vouch for a function whose inside cannot be seen.
            planners, reason = [StaticCrude(), *planners], "A part of the function cannot be searched."
        return Piloted(reason=reason, policy=lambda request, trials: (planner.plan(job) for planner in planners))


def weighing_planner(model: Static) -> Planner[StaticJob]:
    """The best method that gives each point a weight, as slopes and tails need."""
    return RegionMixture() if form_of(model).size <= MOST_INPUTS else StaticCrossEntropy()
