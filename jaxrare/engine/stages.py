"""One stage of splitting: paths from given states, each until it reaches a level of importance or ends."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.engine.backends import Columns, CrossLane, on_backend, row_of
from jaxrare.engine.lanes import Lanes, Observer, has_native_step, run_jobs, start_lanes
from jaxrare.engine.sampler import Sampler, Step
from jaxrare.models.status import HIT, MISS, RUNNING
from jaxrare.numerics.arrays import Leaf, Scalar
from jaxrare.numerics.streams import Stream, path_seeds

# The states that a stage starts from, and the most paths in one call.
ENTRANCES, PARTICLES = 1024, 4096
FLOORS = 7
CPU_LANES = 64


class Particles(NamedTuple):
    """States of a sampler, and the highest importance that each has had, which is infinite after a hit."""

    state: Any
    best: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stage:
    """A path's first step picks one of the `entrances`. It hits on reaching `level`.

    Most of the work would go to paths that fall back. So for each of the `floors` that it falls below, a path is
    ended with probability 1/2, and else counts double. Its state has their number, which is -1 before its first step.
    """

    inner: Sampler
    importance: Callable[[object], Array]
    entrances: Particles
    level: Scalar
    floors: Leaf
    one: Scalar = 1.0

    def start(self) -> tuple[Particles, Array]:
        return Particles(self.inner.start(), jnp.float64(-jnp.inf)), jnp.int32(-1)

    def step(self, state: tuple[Particles, Array], stream: Stream) -> Step:
        now, fallen = state
        step, fresh = self.inner.step(now.state, stream), fallen < 0
        reached = jnp.where(
            step.status == RUNNING, self.importance(step.state), jnp.where(step.status == HIT, jnp.inf, -jnp.inf)
        )
        # XLA repeats cheap arithmetic in everything that reads it, but stores a quotient.
        reached = reached / self.one
        index = (stream.uniform() * ENTRANCES).astype(jnp.int32)
        picked = jax.tree.map(lambda column: row_of(column, index), self.entrances)
        after = jax.tree.map(
            lambda a, b: jnp.where(fresh, a, b), picked, Particles(step.state, jnp.maximum(now.best, reached))
        )
        below = jnp.maximum(fallen, sum((reached < self.floors[k]).astype(jnp.int32) for k in range(FLOORS)))
        # The lowest bits of the draw have no say in the step.
        lost = (stream.bits().astype(jnp.int32) & ((1 << (below - fallen)) - 1)) != 0
        status = jnp.where(lost & (step.status == RUNNING), MISS, step.status)
        status = jnp.where(after.best >= self.level, HIT, jnp.where(fresh, RUNNING, status))
        return Step((after, jnp.where(fresh, 0, below)), 0.0, (status / self.one).astype(jnp.int32))


def first_particles(sampler: Sampler) -> Particles:
    return Particles(start_lanes(sampler, ENTRANCES), jnp.full(ENTRANCES, -jnp.inf))


def run_stage(
    stage: Stage, words: Array, count: Array, max_steps: Array, lanes: int = CPU_LANES
) -> tuple[Particles, Array, Array, Array]:
    """Where the first `count` paths ended, their statuses, their steps, and the floors that they fell below."""
    blank, tree = jax.tree.flatten(stage.entrances)

    def at_end(lanes: Lanes, step: Step) -> Columns:
        return step.status, lanes.steps, step.state[1], *jax.tree.leaves(step.state[0])

    def forward(cross_lane: CrossLane, *arguments: Any) -> Columns:
        stage, seeds, count, max_steps = arguments
        observer = Observer(
            (*[jnp.zeros(PARTICLES, jnp.int32)] * 3, *(jnp.zeros(PARTICLES, x.dtype) for x in blank)), at_end
        )
        return run_jobs(cross_lane, stage, lambda job: (row_of(seeds, job), ()), count, observer, lanes, max_steps)[0]

    seeds = path_seeds(words, jnp.arange(PARTICLES))
    status, steps, fallen, *leaves = on_backend(forward, stage, seeds, count, max_steps, native=has_native_step(stage))
    return jax.tree.unflatten(tree, leaves), status, steps, fallen
