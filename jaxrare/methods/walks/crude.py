"""Walks as they are."""

import math
from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxrare.methods.paths.fixed import FixedPlan
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job, Planner
from jaxrare.methods.walks.blanchet_glynn import heavy_plan
from jaxrare.methods.walks.plans import fixed_vector_sampler, ruin_plan, vector_plan, walk_plan
from jaxrare.models.laws import operations as ops
from jaxrare.models.walks import Ruin, VectorWalk, Walk
from jaxrare.proposals.walks.heavy_tail import Increment
from jaxrare.runtime.errors import InputError


def _counting(plan: FixedPlan) -> FixedPlan:
    return replace(plan, traits=plan.traits._replace(counts_hits=True))


@dataclass(frozen=True)
class WalkCrude(Planner[Job[Walk, None]]):
    """The model as it is."""

    name = "crude"

    def plan(self, job: Job[Walk, None]) -> Plan:
        return _counting(walk_plan(self.name, job))


@dataclass(frozen=True)
class RuinCrude(Planner[Job[Ruin, None]]):
    """The model as it is. It needs a floor."""

    name = "crude"

    def plan(self, job: Job[Ruin, None]) -> Plan:
        if job.model.floor == -math.inf:
            raise InputError("Without a floor, a crude path that is not ruined never ends. Use the method 'auto'.")
        if ops.is_light(job.model.increment):
            return _counting(ruin_plan(self.name, job, 0.0, bounded=True))
        with jax.enable_x64():
            return _counting(heavy_plan(self.name, job.model, Increment(job.model), np.zeros_like))


@dataclass(frozen=True)
class VectorCrude(Planner[Job[VectorWalk, None]]):
    """The model as it is."""

    name = "crude"

    def plan(self, job: Job[VectorWalk, None]) -> Plan:
        return _counting(vector_plan(self.name, job, fixed_vector_sampler(job.model, twisted=False)))
