"""A search for the paths that a sample missed.

A probe follows the proposal, except that at one random step it takes any transition on offer with equal
chance. It so meets, in numbers, paths that the proposal takes once in a billion. Weighed by the balance
heuristic, the probes give an unbiased estimate of E_q[|Y/γ − 1|; Y outside the sample's range].
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.engine.sampler import Step
from jaxrare.models.status import HIT, INVALID, MISS, RUNNING
from jaxrare.numerics.arrays import Leaf, Numbers
from jaxrare.numerics.streams import Stream

# Far beyond the draws that samplers use.
_DRAW = 1000


class Straying(Protocol):
    def start(self) -> Any: ...

    def stray(self, state: Any, stream: Stream, forced: Array) -> tuple[Step, Array]:
        """A step of the proposal q, or if `forced` of the even choice u, and u/q of the transition taken.

        Its `log_ratio` is log(p/q) either way.
        """


class Trail(NamedTuple):
    """`mixture` sums the probe's probability over the proposal's, for straying at each step so far."""

    state: Any
    log_weight: Array
    mixture: Array
    unstrayed: Array
    strayed: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Probe:
    """`chance` is that of straying at a step. `seen` has the sample's least, mean and largest log-weight."""

    inner: Straying
    chance: Numbers
    seen: Leaf

    def start(self) -> Trail:
        return Trail(self.inner.start(), jnp.float64(0), jnp.float64(0), jnp.float64(1), jnp.bool_(False))

    def step(self, trail: Trail, stream: Stream) -> Step:
        forced = ~trail.strayed & (stream.uniform(_DRAW) < self.chance)
        step, boost = self.inner.stray(trail.state, stream, forced)
        trail = Trail(
            step.state,
            trail.log_weight + step.log_ratio,
            trail.mixture + trail.unstrayed * self.chance * boost,
            trail.unstrayed * (1 - self.chance),
            trail.strayed | forced,
        )
        log_weight = jnp.where(step.status == HIT, trail.log_weight, -jnp.inf)
        excess, ended = log_weight - self.seen[1], (step.status == HIT) | (step.status == MISS)
        unseen = ended & ((log_weight < self.seen[0]) | (log_weight > self.seen[2]))
        worth = jnp.abs(1 - jnp.exp(-jnp.abs(excess))) / (trail.mixture + trail.unstrayed)
        status = jnp.where(unseen, HIT, jnp.where(ended, MISS, jnp.where(step.status == RUNNING, RUNNING, INVALID)))
        return Step(trail, jnp.where(unseen, jnp.maximum(excess, 0) + jnp.log(worth), 0.0), status, step.transition)
