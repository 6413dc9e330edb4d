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

from jaxrare.families.processes.dynamics import Dynamics
from jaxrare.families.processes.guide import Mixture
from jaxrare.hardware.clock import Clock


@dataclass(frozen=True)
class _Tuning:
    # In normal numbers: a flip nearer than the first is common, and one beyond the second cannot matter.
    depths: tuple[float, float] = 1.5, 12.0
    halvings: int = 8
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


def aims_of(dynamics: Dynamics, clock: Clock) -> Aims | None:
    """From the first state. None if no single draw flips a condition there. Needs float64."""
    program = dynamics.program
    if not any(site.reads_noise for site in program.sites):
        return None
    flips, depths = jax.device_get(clock.call(_flipping_depths, dynamics))
    if not flips.any():
        return None
    sides = np.where(flips.any(axis=0), flips, True)
    # A normal number that is beyond d exceeds it by about 1/d.
    excess = 0.6 / depths**2
    return Aims(
        aimed=np.clip(_TUNING.draws / (program.steps or math.inf), *_TUNING.probabilities),
        shares=flips.sum(axis=0) / flips.sum(),
        sides=sides / sides.sum(axis=0),
        log_depths=np.log(depths) + excess,
        deeper=np.float64(0),
        spreads=excess + 0.01,
    )


@jax.jit
def _flipping_depths(dynamics: Dynamics) -> tuple[Array, Array]:
    """Whether a draw from each tail flips a condition, and from which depth on. The lower tails are the first row."""
    size, (nearest, farthest) = dynamics.program.size, _TUNING.depths

    def of_tail(tail: Array) -> tuple[Array, Array]:
        direction = jnp.where(tail < size, -1.0, 1.0) * (jnp.arange(size) == tail % size)

        def sides_taken(depth: Array) -> Array:
            return dynamics.step(dynamics.start, jnp.int32(0), depth * direction, jnp.uint64(0)).gaps == 0

        def halved(_: Array, ends: Array) -> Array:
            middle = jnp.sqrt(ends.prod())
            has_flipped = jnp.any(sides_taken(middle) & ~usual)
            return jnp.where(has_flipped, ends.at[1].set(middle), ends.at[0].set(middle))

        usual = sides_taken(jnp.float64(nearest))
        depth = lax.fori_loop(0, _TUNING.halvings, halved, jnp.array([nearest, farthest]))[1]
        return depth < farthest, depth

    flips, depths = jax.vmap(of_tail)(jnp.arange(2 * size))
    return flips.reshape(2, size), depths.reshape(2, size)
