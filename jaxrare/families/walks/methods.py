"""The methods for walks: twists for light tails, Blanchet and Glynn's sampler for heavy ones, and crude sampling."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np

from jaxrare.families.family import given_log_value
from jaxrare.families.static.coverage.check import FunctionCoverage
from jaxrare.families.static.laws import operations as ops
from jaxrare.families.static.laws.light import Law
from jaxrare.families.walks.coverage import VectorPlan, target_function
from jaxrare.families.walks.heavy_tail import Increment, heavy_sampler
from jaxrare.families.walks.model import Ruin, VectorWalk, Walk
from jaxrare.families.walks.twisting import TIE, RuinSampler, Steering, VectorSampler, WalkSampler, steering
from jaxrare.families.walks.twists import (
    cumulant,
    log_gamblers_ruin,
    log_walk_moment,
    mean_and_variance,
    ruin_twist,
    twist_for,
    vector_twist,
)
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job, Planner
from jaxrare.methods.sampler_plans import FixedPlan
from jaxrare.numerics.logs import ZERO
from jaxrare.paths.chunk import LARGEST_MAX_STEPS
from jaxrare.runtime.errors import InputError, finite, number_between
from jaxrare.runtime.options import between, option
from jaxrare.trust.stopping import Traits
from jaxrare.trust.verdict import ExactReference, reference_of


def walk_plan(
    method: str, job: Job[Walk, None], theta: float = 0.0, steer: Steering | None = None, proved: bool = False
) -> FixedPlan:
    """Under the twist `theta`, or one that follows the walk. It is `proved` if it is the efficient one."""
    walk, known = job.model, ExactReference()
    distance = walk.steps * (walk.level - TIE * math.sqrt(mean_and_variance(walk.increment)[1]))
    if job.max_states:
        known = reference_of(log_walk_moment(walk, 0.0, 1), None if steer else log_walk_moment(walk, theta, 2))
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
        known=ExactReference(log_gamblers_ruin(ruin) if job.max_states else None),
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
        known=ExactReference(given_log_value(job.model) if job.max_states else None, doubt=doubt),
        coverage=FunctionCoverage(partial(target_function, job.model), job.key_data),
        completes=completes,
    )


def _checked(law: Law, theta: float) -> float:
    with jax.enable_x64():
        if not np.isfinite(cumulant(law, theta)):
            raise InputError(f"The increment has no exponential moment at theta={theta:g}.")
    return theta


@dataclass(frozen=True)
class WalkTwist(Planner[Job[Walk, None]]):
    """The twist that makes the level the steps' mean, or theta."""

    name = "twist"
    theta: float | None = option(None, finite)

    def plan(self, job: Job[Walk, None]) -> Plan:
        law = job.model.increment
        theta = twist_for(law, job.model.level) if self.theta is None else _checked(law, self.theta)
        return replace(walk_plan(self.name, job, theta, proved=self.theta is None), reason=f"The twist is {theta:.6g}.")


@dataclass(frozen=True)
class RuinTwist(Planner[Job[Ruin, None]]):
    """The twist at which the cumulant is 0, or theta."""

    name = "twist"
    theta: float | None = option(None, finite)

    def plan(self, job: Job[Ruin, None]) -> Plan:
        law = job.model.increment
        theta = ruin_twist(law) if self.theta is None else _checked(law, self.theta)
        return ruin_plan(self.name, job, theta, bounded=self.theta is None)


@dataclass(frozen=True)
class VectorTwist(Planner[Job[VectorWalk, None]]):
    """The twist toward the target's likeliest part."""

    name = "twist"

    def plan(self, job: Job[VectorWalk, None]) -> Plan:
        parts = len(job.model.rates or job.model.points)
        doubt = f"A fixed twist serves one of the target's {parts} parts, and may never meet the others. Use 'mixture'."
        return vector_plan(self.name, job, fixed_vector_sampler(job.model, twisted=True), doubt if parts > 1 else None)


@dataclass(frozen=True)
class StateDependent(Planner[Job[Walk, None]]):
    """At each step, the twist along the slope of the saddle-point approximation of the chance of a hit."""

    name = "state-dependent"
    lower: float = option(0.0, finite)
    upper: float | None = option(None, finite)

    def plan(self, job: Job[Walk, None]) -> Plan:
        walk = job.model
        if self.upper is not None:
            number_between("The option upper", self.upper, max(mean_and_variance(walk.increment)[0], walk.level))
        plan = walk_plan(self.name, job, steer=steering(walk, self.lower, self.upper), proved=True)
        return replace(plan, reason="A twist that follows the walk keeps the relative error bounded.")


@dataclass(frozen=True)
class Mixture(Planner[Job[VectorWalk, None]]):
    """The twists toward the target's convex parts, each weighed by how likely it is from where the walk stands."""

    name = "mixture"
    smoothing: float | None = option(None, between())

    def plan(self, job: Job[VectorWalk, None]) -> Plan:
        return vector_plan(self.name, job, vector_sampler(job.model, self.smoothing), completes=True)


def heavy_plan(
    method: str, ruin: Ruin, increment: Increment, log_v: Callable[[np.ndarray], np.ndarray], proved: bool = False
) -> FixedPlan:
    """`log_v` guesses the chance of ruin from the distance left. Needs float64."""
    return FixedPlan(
        method=method,
        traits=Traits(better=f"the method '{RefinedBlanchetGlynn.name}'"),
        # A path waits for its one big jump, and that wait has a heavy tail too.
        max_steps=LARGEST_MAX_STEPS,
        sampler=heavy_sampler(ruin, increment, log_v),
        known=ExactReference(proved=proved),
    )


@dataclass(frozen=True)
class RefinedBlanchetGlynn(Planner[Job[Ruin, None]]):
    """Steps in proportion to p times v, with v the integrated tail corrected by solving the ruin equation on a grid."""

    name = "blanchet-glynn-refined"

    def plan(self, job: Job[Ruin, None]) -> Plan:
        with jax.enable_x64():
            increment = Increment(job.model)
            return heavy_plan(self.name, job.model, increment, increment.refined(), proved=True)


@dataclass(frozen=True)
class BlanchetGlynn(Planner[Job[Ruin, None]]):
    """Steps in proportion to p times v, with v the integrated tail at a shift that bounds a moment."""

    name = "blanchet-glynn"
    moment: float | None = option(None, between(1, 100))
    delta: float | None = option(None, between(0, 1))
    shift: float | None = option(None, finite)
    ceiling: float = option(math.inf, finite)

    def plan(self, job: Job[Ruin, None]) -> Plan:
        nearest = job.model.level - self.ceiling
        with jax.enable_x64():
            increment = Increment(job.model)
            shift, reason = self._shift(increment)

            def log_v(left: np.ndarray) -> np.ndarray:
                return np.where(left < nearest, 0.0, increment.log_z(shift + left))

            proved = self.shift is None and self.ceiling == math.inf
            return replace(heavy_plan(self.name, job.model, increment, log_v, proved), reason=reason)

    def _shift(self, increment: Increment) -> tuple[float, str | None]:
        if self.shift is not None:
            if self.moment is not None or self.delta is not None:
                raise InputError("The options moment and delta choose the shift, so they cannot go with it.")
            return self.shift, None
        order = self.moment or 2.0
        shift, delta = increment.best_shift(order, self.delta)
        return shift, f"The shift {shift:.3g} bounds the moment of order {order:g}, with delta = {delta:.2g}."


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
