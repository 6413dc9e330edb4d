"""Exponential twisting of light-tailed walks (L'Ecuyer, Blanchet, Tuffin and Glynn, 2007, sections 4.2 to 4.4)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp
from jax.scipy.special import erfcx

from jaxrare.families.static.jaxprs import both_readings
from jaxrare.families.static.laws import operations as ops
from jaxrare.families.static.laws.light import Law, Normal
from jaxrare.families.walks.model import Walk
from jaxrare.families.walks.twists import cumulant, mean_and_variance, twist_for, twists_for
from jaxrare.numerics.arrays import Leaf, Numbers, Scalar
from jaxrare.numerics.streams import Stream
from jaxrare.paths.sampler import Step
from jaxrare.paths.status import HIT, INVALID, MISS, RUNNING

_GRID = 256
# A sum of lattice steps must reach a level that it equals, whatever the rounding.
TIE = 1e-9


def twisted_step(law: Law, theta: Numbers, stream: Stream) -> tuple[Array, Array]:
    """An increment, and its log-ratio."""
    increment = ops.draw(law, stream.bits(), theta)
    return increment, ops.cumulant(law, theta) - theta * increment


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Steering:
    """The twist that follows v, the normal approximation at the saddle point of the chance of a hit.

    The exponential part of v asks for the mean distance/steps, and its other factors for a little more. `theta` and
    `sd` tabulate the twist for means from `first`, `spacing` apart. Twisting is switched off for good once the level is
    under `lower` standard deviations away, and fixed for good once the mean needed is beyond the table.
    """

    first: Any
    spacing: Any
    theta: Any
    sd: Any
    lower: Any
    gaussian: bool = field(metadata={"static": True})

    def _read(self, table: Array, mean: Array) -> Array:
        position = jnp.clip((mean - self.first) / self.spacing, 0, len(table) - 1 - 1e-9)
        cell = position.astype(jnp.int32)
        return table[cell] + (position - cell) * (table[cell + 1] - table[cell])

    def __call__(self, distance: Array, steps: Array) -> tuple[Array, Array]:
        """The twist, and whether it stays."""
        mean, root = distance / steps, jnp.sqrt(steps)
        score = (mean - self.first) * root / self.sd[0]
        if self.gaussian:
            return _hazard(score) / (self.sd[0] * root), jnp.bool_(False)
        sd = self._read(self.sd, mean)
        saddle = self._read(self.theta, mean) * sd * root
        theta = self._read(self.theta, jnp.maximum(mean, self.first) + sd * (_hazard(saddle) - saddle) / root)
        off = score < self.lower
        return jnp.where(off, 0.0, theta), off | (mean > self.first + self.spacing * (len(self.theta) - 1))


def _hazard(score: Array) -> Array:
    return math.sqrt(2 / math.pi) / erfcx(jnp.maximum(score, -20) / math.sqrt(2))


def steering(walk: Walk, lower: float, upper: float | None) -> Steering:
    law = walk.increment
    (mean, variance), theta = mean_and_variance(law), twist_for(law, walk.level)
    spread = math.sqrt(max(variance, twists_for(law, np.array([walk.level]))[1][0] if theta else 0))
    top = mean + 3 * max(walk.level - mean, 0) + 8 * spread if upper is None else upper
    for _ in range(3):
        means = np.linspace(mean, top, _GRID)
        thetas, curvatures, reached = twists_for(law, means)
        reached[0] = True
        if reached.all():
            break
        top = means[max(int(np.argmin(reached)) - 1, 1)]
    gaussian = upper is None and all(type(term) is Normal for term in ops.terms(law).laws)
    return Steering(np.float64(mean), means[1] - mean, thetas, np.sqrt(curvatures), np.float64(lower), gaussian)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WalkSampler:
    """A state is the distance and the steps left, the last twist, and whether that stays."""

    law: Law
    steps: Scalar
    distance: Scalar
    theta: Scalar
    steering: Steering | None

    def start(self) -> Any:
        return jnp.float64(self.distance), jnp.float64(self.steps), jnp.float64(self.theta), jnp.bool_(False)

    def position(self, state: Any) -> Array:
        return self.distance - state[0]

    def step(self, state: Any, stream: Stream) -> Step:
        distance, steps, theta, stays = state
        if self.steering is not None:
            new, fixed = self.steering(distance, steps)
            theta, stays = jnp.where(stays, theta, new), stays | fixed
        increment, log_ratio = twisted_step(self.law, theta, stream)
        distance = distance - increment
        status = jnp.where(steps > 1, RUNNING, jnp.where(distance <= 0, HIT, MISS))
        return Step((distance, steps - 1, theta, stays), log_ratio, status)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RuinSampler:
    law: Law
    level: Scalar
    floor: Scalar
    theta: Scalar

    def start(self) -> Array:
        return jnp.float64(0)

    def position(self, state: Array) -> Array:
        return state

    def step(self, position: Array, stream: Stream) -> Step:
        increment, log_ratio = twisted_step(self.law, self.theta, stream)
        position = position + increment
        return Step(
            position,
            log_ratio,
            jnp.where(position >= self.level, HIT, jnp.where(position <= self.floor, MISS, RUNNING)),
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class VectorSampler:
    """Each step mixes the twists −∇I of the parts, with weights in proportion to exp(−I / `smoothing`).

    Beside those of the `rates`, a part may have the fixed twist θ in its row of `thetas`, and
    I = θ·(point − x) − (1 − t) Ψ(θ).
    """

    law: Law
    steps: Scalar
    thetas: Any
    points: Any
    smoothing: Scalar
    target: Callable[..., Any] = field(metadata={"static": True})
    rates: tuple[Callable[..., Any], ...] = field(metadata={"static": True})

    def start(self) -> Any:
        return jnp.zeros(ops.shape(self.law)), jnp.float64(0)

    def position(self, state: Any) -> Array:
        return state[0]

    def parts(self, position: Leaf, time: Scalar) -> tuple[Array, Leaf, Array]:
        """Each part's I, twist and cumulant."""
        parts = []
        if self.rates:
            pairs = [jax.value_and_grad(lambda x, f=f: jnp.reshape(f(x, time), ()))(position) for f in self.rates]
            values, thetas = jnp.stack([value for value, _ in pairs]), -jnp.stack([slope for _, slope in pairs])
            parts.append((values, thetas, jax.vmap(cumulant, (None, 0))(self.law, thetas)))
        if self.points is not None:
            cumulants = jax.vmap(cumulant, (None, 0))(self.law, self.thetas)
            values = jnp.sum(self.thetas * (self.points - position), axis=1) - (1 - time) * cumulants
            parts.append((values, self.thetas, cumulants))
        values, thetas, cumulants = map(jnp.concatenate, zip(*parts, strict=True))
        return values, thetas, cumulants

    def step(self, state: Any, stream: Stream) -> Step:
        total, taken = state
        values, thetas, cumulants = self.parts(total / self.steps, taken / self.steps)
        log_shares = -values / self.smoothing - logsumexp(-values / self.smoothing)
        part = jnp.minimum(jnp.sum(jnp.cumsum(jnp.exp(log_shares)) <= stream.uniform(1)), len(values) - 1)
        increment = ops.draw(self.law, stream.bits(), thetas[part])
        total, log_ratio = total + increment, -logsumexp(log_shares + thetas @ increment - cumulants)
        is_hit, read_otherwise = both_readings(self.target, total / self.steps)
        ending = jnp.where(is_hit == read_otherwise, jnp.where(is_hit, HIT, MISS), INVALID)
        status = jnp.where(jnp.isfinite(cumulants).all(), jnp.where(taken + 1 < self.steps, RUNNING, ending), INVALID)
        return Step((total, taken + 1), log_ratio, status)
