"""One stage of splitting: paths from given states, each until it reaches a level of importance or ends."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.engine.backends import Columns, CrossLane, on_backend, row_of
from jaxrare.engine.lanes import Lanes, Observer, has_native_step, run_jobs, start_lanes
from jaxrare.models.sampler import Sampler, Step
from jaxrare.models.status import HIT, RUNNING
from jaxrare.numerics.streams import Stream, path_seeds

PARTICLES = 1024
_LANES = 64


class Particles(NamedTuple):
    """States of a sampler, and the highest importance that each has had, which is infinite after a hit."""

    state: Any
    best: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stage:
    """A path's first step picks one of the first `count` of the `entrances`. It hits on reaching `level`."""

    inner: Sampler
    importance: Any
    entrances: Particles
    count: Any
    level: Any

    def start(self) -> Any:
        return Particles(self.inner.start(), jnp.float64(-jnp.inf)), jnp.bool_(True)

    def step(self, state: Any, stream: Stream) -> Step:
        now, fresh = state
        step = self.inner.step(now.state, stream)
        reached = jnp.where(
            step.status == RUNNING, self.importance(step.state), jnp.where(step.status == HIT, jnp.inf, -jnp.inf)
        )
        index = (stream.uniform() * self.count).astype(jnp.int32)
        picked = jax.tree.map(lambda column: row_of(column, index), self.entrances)
        after = jax.tree.map(
            lambda a, b: jnp.where(fresh, a, b), picked, Particles(step.state, jnp.maximum(now.best, reached))
        )
        status = jnp.where(after.best >= self.level, HIT, jnp.where(fresh, RUNNING, step.status))
        return Step((after, jnp.bool_(False)), 0.0, status)


def first_particles(sampler: Sampler) -> Particles:
    return Particles(start_lanes(sampler, PARTICLES), jnp.full(PARTICLES, -jnp.inf))


def run_stage(stage: Stage, words: Array, count: Array, max_steps: Array) -> tuple[Particles, Array, Array]:
    """Where the first `count` paths ended, their statuses, and their steps."""
    blank, tree = jax.tree.flatten(stage.entrances)

    def at_end(lanes: Lanes, step: Step) -> Columns:
        return step.status, lanes.steps, *jax.tree.leaves(step.state[0])

    def forward(cross_lane: CrossLane, *arguments: Any) -> Columns:
        stage, seeds, count, max_steps = arguments
        observer = Observer(
            (*[jnp.zeros(PARTICLES, jnp.int32)] * 2, *(jnp.zeros(x.shape, x.dtype) for x in blank)), at_end
        )
        return run_jobs(cross_lane, stage, lambda job: (row_of(seeds, job), ()), count, observer, _LANES, max_steps)[0]

    seeds = path_seeds(words, jnp.arange(PARTICLES))
    status, steps, *leaves = on_backend(forward, stage, seeds, count, max_steps, native=has_native_step(stage))
    return jax.tree.unflatten(tree, leaves), status, steps
