"""One chunk of paths on one device: how each ended, and a replay of their transitions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrare.hardware.backends import Columns, CrossLane, on_backend, row_of
from jaxrare.numerics.arrays import Count, require_x64
from jaxrare.numerics.streams import path_seeds
from jaxrare.paths.lanes import Lanes, Observer, has_native_step, run_jobs
from jaxrare.paths.sampler import Sampler, Step
from jaxrare.paths.status import HIT, INVALID, MISS, RUNNING, TRUNCATED

DEFAULT_MAX_STEPS = 10**6
# A path's length shares an int32 with its status.
LARGEST_MAX_STEPS = 2**29 - 1


class Tally(NamedTuple):
    """How many paths ended in each way, and their transitions in all."""

    paths: Array
    hits: Array
    truncated: Array
    invalid: Array
    steps: Array


@dataclass(frozen=True)
class Paths:
    """A chunk of finished paths, as a collector sees it. Every array has one entry for each slot.

    A slot that is not `present` holds no path. `log_weight` is the log of the estimator's value: the
    likelihood ratio of a hit, and minus infinity for any other path or slot. `log_ratio` is the log of the
    likelihood ratio, hit or not.
    """

    present: Array
    number: Array
    status: Array
    steps: Array
    log_weight: Array
    log_ratio: Array
    _sampler: Sampler
    _seeds: Array
    _lanes: int
    _max_steps: Array

    def sum_by_transition(self, values: Array, selected: Array, transitions: int) -> Array:
        """Add a path's row of `values` to row t of a table, each time a `selected` path takes transition t.

        The paths are replayed from their streams, so no memory is spent on their length.
        """

        def replay(cross_lane: CrossLane, *arguments: Any) -> Array:
            sampler, seeds, values, selected, max_steps = arguments
            slot_of, jobs = cross_lane.where(selected)

            def fetch(job: Array) -> tuple[Array, Array]:
                slot = row_of(slot_of, job)
                return row_of(seeds, slot), jnp.where(job < jobs, row_of(values, slot), 0)

            def add(table: Array, lanes: Lanes, step: Step) -> Array:
                return cross_lane.add(table, step.transition, lanes.cargo)

            observer = Observer(carry=jnp.zeros((transitions, values.shape[1]), values.dtype), each_step=add)
            return run_jobs(cross_lane, sampler, fetch, jobs, observer, self._lanes, max_steps)[1]

        arguments = self._sampler, self._seeds, values, selected & self.present, self._max_steps
        return on_backend(replay, *arguments, native=has_native_step(self._sampler))


def last_readings(
    sampler: Sampler, seeds: Array, selected: Array, read: Callable[[Any], Columns], lanes: int, max_steps: Array
) -> Columns:
    """Run the paths with the `selected` seeds, and `read` their last states. The others get 0."""
    slots, count = len(selected), len(read(sampler.start()))

    def replay(cross_lane: CrossLane, *arguments: Any) -> Columns:
        sampler, seeds, selected, max_steps = arguments
        slot_of, jobs = cross_lane.where(selected)

        def fetch(job: Array) -> tuple[Array, tuple[()]]:
            return row_of(seeds, row_of(slot_of, job)), ()

        observer = Observer((jnp.zeros(slots),) * count, lambda lanes, step: read(step.state))
        return run_jobs(cross_lane, sampler, fetch, jobs, observer, lanes, max_steps)[0]

    by_job = on_backend(replay, sampler, seeds, selected, max_steps, native=has_native_step(sampler))
    job = jnp.cumsum(selected) - 1
    return tuple(jnp.where(selected, column[job], 0.0) for column in by_job)


def simulate_chunk(
    sampler: Sampler, key_data: Array, first: Count, count: Count, max_steps: Count, *, slots: int, lanes: int
) -> Paths:
    """Simulate paths number `first` to `first + count - 1`, where `count` is at most `slots`."""
    require_x64()

    def at_end(lanes: Lanes, step: Step) -> Columns:
        status = jnp.minimum(step.status.astype(jnp.uint32), INVALID).astype(jnp.int32)
        return lanes.log_weight, 4 * lanes.steps + status

    def forward(cross_lane: CrossLane, *arguments: Any) -> Columns:
        sampler, seeds, count, max_steps = arguments
        observer = Observer((jnp.zeros(slots), jnp.zeros(slots, jnp.int32)), at_end)
        return run_jobs(cross_lane, sampler, lambda job: (row_of(seeds, job), ()), count, observer, lanes, max_steps)[0]

    slot, count, max_steps = jnp.arange(slots), jnp.int32(count), jnp.int32(max_steps)
    present, seeds = jnp.arange(slots, dtype=jnp.int32) < count, path_seeds(key_data, first + slot)
    log_ratio, ending = on_backend(forward, sampler, seeds, count, max_steps, native=has_native_step(sampler))
    status = jnp.where(ending & 3 == RUNNING, TRUNCATED, ending & 3)
    status = jnp.where(present, jnp.where(log_ratio < jnp.inf, status, INVALID), MISS)
    log_weight = jnp.where(status == HIT, log_ratio, -jnp.inf)
    steps = jnp.where(present, ending >> 2, 0)
    return Paths(present, first + slot, status, steps, log_weight, log_ratio, sampler, seeds, lanes, max_steps)


def tally_of(paths: Paths) -> Tally:
    ends = (paths.status == status for status in (HIT, TRUNCATED, INVALID))
    columns = Tally(*(x.astype(jnp.int64) for x in (paths.present, *ends, paths.steps)))
    # One pass for all five sums.
    return lax.reduce(columns, Tally(*[jnp.int64(0)] * 5), partial(jax.tree.map, jnp.add), (0,))
