"""Plans for random walks."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxrare.engine.chunk import LARGEST_MAX_STEPS
from jaxrare.models.family import given_log_value
from jaxrare.models.laws import operations as ops
from jaxrare.models.static import finite
from jaxrare.models.walks import Ruin, VectorWalk, Walk
from jaxrare.numerics.logs import ZERO
from jaxrare.proposals.walks.heavy_tail import Increment, heavy_sampler
from jaxrare.proposals.walks.twisting import TIE, RuinSampler, VectorSampler, WalkSampler, steering
from jaxrare.runtime.errors import InputError, number_between, unknown
from jaxrare.solvers.twists import (
    cumulant,
    log_gamblers_ruin,
    log_walk_moment,
    mean_and_variance,
    ruin_twist,
    twist_for,
    vector_twist,
)
from jaxrare.trust.verdict import Knowledge
from jaxrare.workflows.methods import AUTO, Choice, known_options
from jaxrare.workflows.plans import DirectPlan, knowledge_of

TWIST, STATE_DEPENDENT, MIXTURE, BLANCHET_GLYNN = "twist", "state-dependent", "mixture", "blanchet-glynn"
REFINED = "blanchet-glynn-refined"


def _settled(choice: Choice, what: str, methods: dict[str, tuple[str, ...]]) -> tuple[str, dict[str, Any]]:
    """The first of the `methods` is `auto`'s."""
    if choice.method not in (AUTO, *methods):
        raise unknown(f"method for {what}", str(choice.method), (AUTO, *methods))
    options = known_options(choice.method, choice.options, methods.get(choice.method, ()))
    return next(iter(methods)) if choice.method == AUTO else choice.method, options


def _given_twist(law: Any, value: Any) -> float:
    with jax.enable_x64():
        if not np.isfinite(cumulant(law, theta := finite("The option theta", value))):
            raise InputError(f"The increment has no exponential moment at theta={theta:g}.")
    return theta


def walk_plan(walk: Walk, choice: Choice) -> DirectPlan:
    method, options = _settled(choice, "a walk", {STATE_DEPENDENT: ("lower", "upper"), TWIST: ("theta",), "crude": ()})
    law, (mean, variance) = walk.increment, mean_and_variance(walk.increment)
    theta, steer, reason = 0.0, None, None
    if method == TWIST:
        theta = _given_twist(law, options["theta"]) if options else twist_for(law, walk.level)
        reason = f"The twist is {theta:.6g}."
    elif method == STATE_DEPENDENT:
        upper = (
            number_between("The option upper", options["upper"], max(mean, walk.level)) if "upper" in options else None
        )
        steer = steering(walk, finite("The option lower", options.get("lower", 0)), upper)
        reason = "A twist that follows the walk keeps the relative error bounded." if choice.method == AUTO else None
    distance = walk.steps * (walk.level - TIE * math.sqrt(variance))
    sampler = WalkSampler(law, np.float64(walk.steps), np.float64(distance), np.float64(theta), steer)
    known = Knowledge()
    if choice.max_states:
        known = knowledge_of(log_walk_moment(walk, 0.0, 1), None if steer else log_walk_moment(walk, theta, 2))
    certain = 0.0 if known.log_value == ZERO else None
    bound = 0.0 if method == "crude" else math.inf
    plan = DirectPlan(sampler, method, reason, certain=certain, log_weight_bound=bound, known=known)
    return replace(plan, better=f"the method '{STATE_DEPENDENT}'", max_steps=walk.steps)


def ruin_plan(ruin: Ruin, choice: Choice) -> DirectPlan:
    law = ruin.increment
    if choice.method == "crude" and ruin.floor == -math.inf:
        raise InputError("Without a floor, a crude path that is not ruined never ends. Use the method 'auto'.")
    if not ops.is_light(law):
        return _heavy_plan(ruin, choice)
    method, options = _settled(choice, "a ruin problem with a light tail", {TWIST: ("theta",), "crude": ()})
    ideal = ruin_twist(law)
    theta = 0.0 if method == "crude" else _given_twist(law, options["theta"]) if options else ideal
    tie = TIE * math.sqrt(mean_and_variance(law)[1])
    return DirectPlan(
        RuinSampler(law, np.float64(ruin.level - tie), np.float64(ruin.floor + tie), np.float64(theta)),
        method,
        f"The twist is {theta:.6g}." if theta else None,
        log_weight_bound=-theta * (ruin.level - 2 * tie) + 1e-6 if not options else math.inf,
        known=Knowledge(log_gamblers_ruin(ruin) if choice.max_states else None),
        better=f"the method '{TWIST}' without options",
    )


def _shifted(increment: Increment, shift: float, nearest: float, left: np.ndarray) -> np.ndarray:
    return np.where(left < nearest, 0.0, increment.log_z(shift + left))


def _shift(increment: Increment, options: dict[str, Any]) -> tuple[float, str | None]:
    if "shift" in options:
        if options.keys() & {"moment", "delta"}:
            raise InputError("The options moment and delta choose the shift, so they cannot go with it.")
        return finite("The option shift", options["shift"]), None
    order = number_between("The option moment", options.get("moment", 2), 1, 100)
    delta = number_between("The option delta", options["delta"], 0, 1) if "delta" in options else None
    shift, delta = increment.best_shift(order, delta)
    return shift, f"The shift {shift:.3g} bounds the moment of order {order:g}, with delta = {delta:.2g}."


def _heavy_plan(ruin: Ruin, choice: Choice) -> DirectPlan:
    methods = {REFINED: (), BLANCHET_GLYNN: ("moment", "delta", "shift", "ceiling"), "crude": ()}
    method, options = _settled(choice, "a ruin problem with a heavy tail", methods)
    ceiling = finite("The option ceiling", options["ceiling"]) if "ceiling" in options else math.inf
    with jax.enable_x64():
        increment, reason = Increment(ruin), None
        log_v: Any = increment.refined() if method == REFINED else np.zeros_like
        if method == BLANCHET_GLYNN:
            shift, reason = _shift(increment, options)
            log_v = partial(_shifted, increment, shift, ruin.level - ceiling)
        sampler = heavy_sampler(ruin, increment, log_v)
    # A path waits for its one big jump, and that wait has a heavy tail too.
    return DirectPlan(sampler, method, reason, better=f"the method '{REFINED}'", max_steps=LARGEST_MAX_STEPS)


def vector_plan(walk: VectorWalk, choice: Choice) -> DirectPlan:
    method, options = _settled(choice, "a walk of vectors", {MIXTURE: ("smoothing",), TWIST: (), "crude": ()})
    smoothing = np.float64(number_between("The option smoothing", options.get("smoothing", 1 / walk.steps)))
    law, origin = walk.increment, np.zeros((1, *ops.shape(walk.increment)))
    points = np.array(walk.points) if walk.points else origin
    thetas = np.array([vector_twist(law, point) for point in points]) if walk.points else origin
    sampler = VectorSampler(law, np.float64(walk.steps), thetas, points, smoothing, walk.target, walk.rates)
    parts, doubt = len(walk.rates or walk.points), None
    if method != MIXTURE:
        with jax.enable_x64():
            values, twists, _ = jax.device_get(sampler.parts(origin[0], np.float64(0)))  # type: ignore[arg-type]
        fixed = twists[np.argmin(values)][None] * (method == TWIST)
        sampler = replace(sampler, thetas=fixed, points=origin, rates=())
    if method == TWIST and parts > 1:
        doubt = (
            f"A fixed twist serves one of the target's {parts} parts, and may never meet the others. Use '{MIXTURE}'."
        )
    return DirectPlan(
        sampler,
        method,
        log_weight_bound=0.0 if method == "crude" else math.inf,
        known=Knowledge(given_log_value(walk) if choice.max_states else None, doubt=doubt),
        better=f"the method '{MIXTURE}', with a rate or a point for every part of the target",
        max_steps=walk.steps,
    )
