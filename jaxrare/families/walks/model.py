"""Random walks, and their rare events."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxrare.families.family import Model
from jaxrare.families.static.laws import operations as ops
from jaxrare.families.static.laws.light import Custom, Law
from jaxrare.families.static.laws.scored import Scored
from jaxrare.families.static.model import jaxpr_of, traced_once
from jaxrare.runtime.errors import InputError, finite, number_between, whole_number

MAX_STEPS = 10**8


def _increment(law: Law, dimensions: int, light: bool = True) -> Law:
    if not isinstance(law, Law) or len(ops.shape(law)) != dimensions:
        raise InputError(
            f"The increment must be a law of jaxrare.laws {'with a size' if dimensions else 'for one number'}."
        )
    if any(isinstance(term, Scored) for term in ops.terms(law).laws):
        raise InputError("Such a law is for the inputs of Static. For an increment, give its cumulant with Custom.")
    if light and not ops.is_light(law):
        raise InputError(
            "A heavy tail cannot be twisted. Ruin takes one, and so does Static for a fixed number of steps."
        )
    return law


class _OfIncrements(Model):
    _family = "walks"
    increment: Law

    def _programs(self) -> list[Any]:
        own = [law for law in ops.terms(self.increment).laws if isinstance(law, Custom)]
        theta, key = np.zeros(ops.shape(self.increment)), jax.random.key(0)
        return [jaxpr_of(law.cumulant, theta) for law in own] + [jaxpr_of(law.sample, key, theta) for law in own]


class Walk(_OfIncrements):
    """The probability that the mean of `steps` independent increments is at least `level`."""

    def __init__(self, increment: Law, steps: int, level: float) -> None:
        self.increment: Law = _increment(increment, 0)
        self.steps, self.level = whole_number("steps", steps, 1, MAX_STEPS), finite("level", level)
        self.question = f"P[S_{self.steps} / {self.steps} >= {self.level:g}]"


class Ruin(_OfIncrements):
    """The probability that a walk with negative drift, started at 0, reaches `level` before it falls to `floor`.

    Without a floor, this is the chance of ruin with the reserve `level`, and the tail of the steady-state delay in
    a queue whose service time less its interarrival time is the increment. That may have one heavy-tailed term.
    """

    _kind = "RUINS"

    def __init__(self, increment: Law, level: float, floor: float | None = None) -> None:
        self.increment: Law = _increment(increment, 0, light=False)
        self.level = number_between("level", level)
        self.floor = -math.inf if floor is None else finite("floor", floor)
        if self.floor >= 0:
            raise InputError(f"The floor must be below the start at 0, not {floor}.")
        self.question = f"P[the walk reaches {self.level:g}{'' if floor is None else f' before {floor:g}'}]"


class VectorWalk(_OfIncrements):
    """The probability that the mean of `steps` independent random vectors lies in a `target`.

    Args:
        target: a function from the mean to a boolean, in `jax.numpy`.
        rate: a function I(x, t) whose gradient in x gives the twist −∇I, where x is the sum so far and t the
            steps so far, both over `steps`. For a target that is not convex, give one for each convex part.
        points: in place of `rate`, the likeliest point of each convex part.
        exact: the answer, if you know it, for the verdict and for a study's coverage.
    """

    _kind = "VECTORS"

    def __init__(
        self,
        increment: Law,
        steps: int,
        target: Callable[[Array], ArrayLike],
        *,
        rate: Callable[..., ArrayLike] | Sequence[Callable[..., ArrayLike]] = (),
        points: Sequence[Sequence[float]] = (),
        exact: float | None = None,
    ) -> None:
        self.increment: Law = _increment(increment, 1)
        self.steps, self.target = whole_number("steps", steps, 1, MAX_STEPS), target
        self.rates, shape = (rate,) if callable(rate) else tuple(rate), ops.shape(increment)
        self.points = [[finite("A point's coordinate", x) for x in point] for point in points]
        if bool(self.rates) == bool(self.points) or any((len(point),) != shape for point in self.points):
            raise InputError(f"Give either a rate function or points, each of {shape[0]} coordinates.")
        if traced_once(target, "The target", shape) != "bool":
            raise InputError("The target must give a boolean.")
        for function in self.rates:
            traced_once(function, "A rate function", shape, ())
        self._log_exact = None if exact is None else math.log(number_between("exact", exact))
        self.question = f"P[S_{self.steps} / {self.steps} lies in the target]"

    def _programs(self) -> list[Any]:
        x = np.zeros(ops.shape(self.increment))
        return [*super()._programs(), jaxpr_of(self.target, x), *(jaxpr_of(rate, x, 0.0) for rate in self.rates)]
