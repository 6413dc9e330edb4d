"""Paths that start together and are stepped side by side, with no lane refilled.

That suits the few paths of a learner, which keeps sums for each of them or differentiates their steps.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrare.numerics.arrays import Count, Tree
from jaxrare.numerics.streams import Stream, stream_at
from jaxrare.paths.chunk import LARGEST_MAX_STEPS
from jaxrare.paths.lanes import STEPS_PER_TURN, choose, start_lanes
from jaxrare.paths.sampler import Sampler, Step
from jaxrare.paths.status import RUNNING


def until_ended(
    step: Callable[[Tree, Stream, Array], Tree],
    is_running: Callable[[Tree], Array],
    paths: Tree,
    seeds: Array,
    max_steps: Count = LARGEST_MAX_STEPS,
) -> Tree:
    """`step(paths, streams, running)` moves those that are running, and leaves the others as they are."""

    def running_in(loop: tuple[Array, Tree]) -> Array:
        time, paths = loop
        return is_running(paths) & (time < max_steps)

    def advance(loop: tuple[Array, Tree]) -> tuple[Array, Tree]:
        time, paths = loop
        return time + 1, step(paths, stream_at(seeds, jnp.full(len(seeds), time)), running_in(loop))

    def advance_often(loop: tuple[Array, Tree]) -> tuple[Array, Tree]:
        return lax.fori_loop(0, STEPS_PER_TURN, lambda _, loop: advance(loop), loop)

    turn = advance if jax.default_backend() == "cpu" else advance_often
    return lax.while_loop(lambda loop: running_in(loop).any(), turn, (jnp.int32(0), paths))[1]


def follow(
    sampler: Sampler, seeds: Array, max_steps: Count, work: Callable[..., tuple[Step, Tree]], total: Tree
) -> tuple[Array, Array, Tree]:
    """The statuses of a sampler's paths, their steps in all, and the last total.

    `work(state, streams, running, total)` gives the step and the new total.
    """
    count = len(seeds)

    def advance(paths: tuple, streams: Stream, running: Array) -> tuple:
        state, status, steps, total = paths
        step, total = work(state, streams, running, total)
        state = choose(running & (step.status == RUNNING), step.state, state)
        return state, jnp.where(running, step.status, status), steps + running.sum(), total

    first = start_lanes(sampler, count), jnp.full(count, RUNNING, jnp.int32), jnp.int64(0), total
    return until_ended(advance, lambda paths: paths[1] == RUNNING, first, seeds, max_steps)[1:]
