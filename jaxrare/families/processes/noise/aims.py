"""The tails of the noise in which a draw flips one of a step's conditions.

A search follows the margins of the state. A condition on the noise has no such margin, so it would be flipped only by
luck, and a chain of them hardly ever. A search therefore aims some of its draws at these tails.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare.families.processes.dynamics import Dynamics, Path
from jaxrare.families.processes.guide import Mixture
from jaxrare.hardware.clock import Clock
from jaxrare.numerics.arrays import Scalar, quick_log


@dataclass(frozen=True)
class _Tuning:
    # In normal numbers: a flip nearer than the first is common, and one beyond the second cannot matter.
    depths: tuple[float, float] = 1.5, 12.0
    halvings: int = 8
    # A step that only tests its conditions takes about this share of the work of a whole one.
    probe_share: float = 0.05
    # A path makes about so many aimed draws before the horizon, with a probability in this range at each step.
    draws: float = 2.5
    probabilities: tuple[float, float] = 0.06, 0.35


_TUNING = _Tuning()


class Aims(NamedTuple):
    """The parts of a `Mixture` that aim its draws."""

    aimed: Any
    shares: Any
    sides: Any
    log_depths: Any
    deeper: Any
    spreads: Any

    def within(self, mixture: Mixture, is_used: Array) -> Mixture:
        own = {name: jnp.where(is_used, part, getattr(mixture, name)) for name, part in self._asdict().items()}
        return mixture._replace(**own)


def first_aims(dynamics: Dynamics, clock: Clock) -> Aims | None:
    """Those of the first state, to serve at every state. None if no single draw flips a condition. Needs float64."""
    if not any(site.reads_noise for site in dynamics.program.sites):
        return None
    aims: Aims = jax.device_get(clock.call(_first_aims, dynamics))
    return aims if aims.aimed > 0 else None


@jax.jit
def _first_aims(dynamics: Dynamics) -> Aims:
    probe = _Probe(dynamics, dynamics.start, jnp.int32(0))
    depths = jax.vmap(probe.flipping_depth)(jnp.arange(2 * dynamics.program.size))
    return _aims(dynamics, depths < _TUNING.depths[1], depths)


def aims_at(dynamics: Dynamics, path: Path, time: Array, uniform: Array) -> Aims:
    """Those of this very state. Finding a depth takes many steps, so `uniform` picks just one of the tails."""
    probe, tails = _Probe(dynamics, path, time), jnp.arange(2 * dynamics.program.size)
    flips = jax.vmap(probe.flips, (0, None))(tails, _TUNING.depths[1])
    picked = jnp.sum(jnp.cumsum(flips) <= uniform * flips.sum())
    return _aims(dynamics, tails == picked, jnp.full(len(tails), probe.flipping_depth(picked)))


def work_of_aiming(dynamics: Dynamics) -> float | None:
    """That of `aims_at`, in rough nanoseconds. None if the state has no say in which draws flip a condition."""
    program = dynamics.program
    if not any(site.reads_noise and site.reads_state and not site.is_continuous for site in program.sites):
        return None
    return (4 * program.size + _TUNING.halvings) * program.work * _TUNING.probe_share


def _aims(dynamics: Dynamics, flips: Array, depths: Array) -> Aims:
    """At the tails that flip a condition, from these depths on."""
    flips, depths = flips.reshape(2, -1), depths.reshape(2, -1)
    probability = np.clip(_TUNING.draws / (dynamics.program.steps or math.inf), *_TUNING.probabilities)
    sides = flips | ~flips.any(axis=0)
    # A normal number that is beyond d exceeds it by about 1/d.
    excess = 0.6 / depths**2
    return Aims(
        aimed=probability * flips.any(),
        shares=flips.sum(axis=0) / jnp.maximum(flips.sum(), 1.0),
        sides=sides / sides.sum(axis=0, dtype=float),
        log_depths=quick_log(depths) + excess,
        deeper=jnp.float64(0),
        spreads=excess + 0.01,
    )


class _Probe(NamedTuple):
    """Steps from one state, whose normal numbers are 0 but for one. The lower tails are numbered first."""

    dynamics: Dynamics
    path: Path
    time: Array

    def flips(self, tail: Array, depth: Scalar) -> Array:
        return jnp.any(self._sides_taken(tail, depth) & ~self._sides_taken(tail, _TUNING.depths[0]))

    def flipping_depth(self, tail: Array) -> Array:
        """By bisection. It is the farthest if the tail flips nothing."""

        def halved(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            near, far = ends
            middle = jnp.sqrt(near * far)
            has_flipped = self.flips(tail, middle)
            return jnp.where(has_flipped, near, middle), jnp.where(has_flipped, middle, far)

        return lax.fori_loop(0, _TUNING.halvings, halved, tuple(map(jnp.float64, _TUNING.depths)))[1]

    def _sides_taken(self, tail: Array, depth: Scalar) -> Array:
        size = self.dynamics.program.size
        normals = jnp.where(tail < size, -depth, depth) * (jnp.arange(size) == tail % size)
        return self.dynamics.step(self.path, self.time, normals, jnp.uint64(0)).gaps == 0
