"""The plans that the methods for walks with light tails share."""

import math
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxrare.methods.paths.fixed import FixedPlan
from jaxrare.methods.planner import Job
from jaxrare.methods.walks.coverage import VectorPlan, target_function
from jaxrare.models.family import given_log_value
from jaxrare.models.laws import operations as ops
from jaxrare.models.walks import Ruin, VectorWalk, Walk
from jaxrare.numerics.logs import ZERO
from jaxrare.proposals.walks.twisting import TIE, RuinSampler, Steering, VectorSampler, WalkSampler
from jaxrare.solvers.twists import log_gamblers_ruin, log_walk_moment, mean_and_variance, vector_twist
from jaxrare.trust.estimator import Traits
from jaxrare.trust.function_coverage import FunctionCoverage
from jaxrare.trust.verdict import Knowledge, knowledge_of


def walk_plan(
    method: str, job: Job[Walk, None], theta: float = 0.0, steer: Steering | None = None, proved: bool = False
) -> FixedPlan:
    """Under the twist `theta`, or one that follows the walk. It is `proved` if it is the efficient one."""
    walk, known = job.model, Knowledge()
    distance = walk.steps * (walk.level - TIE * math.sqrt(mean_and_variance(walk.increment)[1]))
    if job.max_states:
        known = knowledge_of(log_walk_moment(walk, 0.0, 1), None if steer else log_walk_moment(walk, theta, 2))
    return FixedPlan(
        method=method,
        certain=0.0 if known.log_value == ZERO else None,
        traits=Traits(better="the method 'state-dependent'"),
        max_steps=walk.steps,
        sampler=WalkSampler(walk.increment, np.float64(walk.steps), np.float64(distance), np.float64(theta), steer),
        known=replace(known, proved=proved),
    )


def ruin_plan(method: str, job: Job[Ruin, None], theta: float, bounded: bool) -> FixedPlan:
    """The weights are `bounded` if the twist is 0 or the root of the cumulant."""
    ruin = job.model
    tie = TIE * math.sqrt(mean_and_variance(ruin.increment)[1])
    return FixedPlan(
        method=method,
        reason=f"The twist is {theta:.6g}." if theta else None,
        traits=Traits(better="the method 'twist' without options"),
        sampler=RuinSampler(
            ruin.increment, np.float64(ruin.level - tie), np.float64(ruin.floor + tie), np.float64(theta)
        ),
        known=Knowledge(log_gamblers_ruin(ruin) if job.max_states else None),
        log_weight_bound=-theta * (ruin.level - 2 * tie) + 1e-6 if bounded else math.inf,
    )


def vector_sampler(walk: VectorWalk, smoothing: float | None = None) -> VectorSampler:
    """The mixture of the twists toward the target's parts."""
    law, points = walk.increment, np.array(walk.points) if walk.points else None
    thetas = None if points is None else np.array([vector_twist(law, point) for point in points])
    width = np.float64(smoothing or 1 / walk.steps)
    return VectorSampler(law, np.float64(walk.steps), thetas, points, width, walk.target, walk.rates)


def fixed_vector_sampler(walk: VectorWalk, twisted: bool) -> VectorSampler:
    """With the likeliest part's first twist throughout, or with none."""
    sampler, origin = vector_sampler(walk), np.zeros((1, *ops.shape(walk.increment)))
    with jax.enable_x64():
        values, twists, _ = jax.device_get(sampler.parts(origin[0], np.float64(0)))
    return replace(sampler, thetas=twists[np.argmin(values)][None] * twisted, points=origin, rates=())


def vector_plan(
    method: str, job: Job[VectorWalk, None], sampler: VectorSampler, doubt: str | None = None, completes: bool = False
) -> FixedPlan:
    return VectorPlan(
        method=method,
        traits=Traits(better="the method 'mixture', with a rate or a point for every part of the target"),
        max_steps=job.model.steps,
        sampler=sampler,
        known=Knowledge(given_log_value(job.model) if job.max_states else None, doubt=doubt),
        coverage=FunctionCoverage(partial(target_function, job.model), job.words),
        completes=completes,
    )
