"""A fixed schedule of updates and the estimate after it, for a batch, as one compiled call."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.stages import Compiled

from jaxrare.families.markov.learning.cross_entropy import CEState, Update, update
from jaxrare.families.markov.samplers.leap_trees import TreeShape
from jaxrare.families.markov.samplers.table import Table
from jaxrare.families.markov.samplers.table_sampler import table_sampler
from jaxrare.hardware.clock import Clock
from jaxrare.hardware.memory import Fitted
from jaxrare.numerics.arrays import Leaf
from jaxrare.numerics.streams import fold_in
from jaxrare.paths.chunk import Tally
from jaxrare.paths.collectors import TransitionCounts
from jaxrare.paths.kernel import Shape, over_members, run_range, shape_on, smaller
from jaxrare.paths.profile import Profile, WeightProfile
from jaxrare.paths.runner import Settings
from jaxrare.updates.info import CEInfo

# A call cannot be interrupted. So it takes at most this many transitions for each lane, by a lower limit on its paths.
_STEPS_PER_LANE = 2**27
# That limit must be this many times a typical path's length, or it would seldom be met.
_HEADROOM = 100


class Schedule(NamedTuple):
    """The learning's iterations, paths and trees; and the paths and trees of the estimate."""

    iterations: int
    paths: int
    trees: TreeShape | None
    final_paths: int
    final_trees: TreeShape | None


class Finished(NamedTuple):
    """For each member: its last proposal, each iteration's sample, and the estimate's."""

    probabilities: Any
    infos: CEInfo
    tally: Tally
    profile: WeightProfile


@partial(jax.jit, static_argnames=("schedule", "shape"))
def learn_and_estimate(
    table: Table,
    initial: Leaf,
    rule: Update,
    max_steps: Array,
    members: tuple[Leaf, Leaf, Leaf],
    *,
    schedule: Schedule,
    shape: Shape,
) -> Finished:
    """Each of the `members` is active or not, and has a key for each iteration and one for the estimate."""
    counting = TransitionCounts(len(initial))

    def sample(
        state: CEState, trees: TreeShape | None, collector: Any, key_data: Array, paths: int, active: Array
    ) -> Any:
        # A user's rule may have failed, which the host reports.
        proposal = jnp.where(jnp.isnan(state.probabilities).any(), initial, state.probabilities)
        sampler = table_sampler(table, proposal, trees)
        return run_range(sampler, collector, key_data, 0, paths * active, max_steps, shape.for_paths(paths), paths)

    def run(each: tuple[Array, Array, Array]) -> Finished:
        active, keys, final_key = each

        def iteration(learned: tuple[Any, Any], key_data: Array) -> tuple[tuple[Any, Any], CEInfo]:
            state = CEState(learned[0], initial, learned[1], table)
            tally, counts = sample(state, schedule.trees, counting, key_data, schedule.paths, active)
            state, info = update(state, tally, counts, rule)
            return (state.probabilities, state.evidence), info

        (probabilities, memory), infos = lax.scan(iteration, (initial, rule.start(initial)), keys)
        state = CEState(probabilities, initial, memory, table)
        final = sample(state, schedule.final_trees, Profile(), final_key, schedule.final_paths, active)
        return Finished(probabilities, infos, *final)

    return over_members(run, members, shape)


def in_one_call(
    start: tuple[Table, np.ndarray, Update],
    schedule: Schedule,
    key_data: tuple[np.ndarray, np.ndarray],
    count: int,
    length: float,
    settings: Settings,
    clock: Clock,
) -> Finished | None:
    """On one device, from each member's `key_data` for learning and for the estimate. The first `count` are wanted.

    None if the paths, of this typical `length`, are too many or too long for one call.
    """
    (device,), (learning, final) = settings.local_devices, key_data
    largest = max(schedule.paths, schedule.final_paths)
    shape = shape_on(device, None, settings.chunk_size, None, len(final)).for_paths(largest)
    paths = len(final) * (schedule.iterations * schedule.paths + schedule.final_paths)
    limit = min(settings.max_steps, _STEPS_PER_LANE * shape.lanes * shape.members // paths)
    if limit < min(settings.max_steps, _HEADROOM * length):
        return None
    keys = fold_in(learning[:, None], np.arange(schedule.iterations))
    arguments = jax.device_put((*start, np.int32(limit), (np.arange(len(final)) < count, keys, final)), device)

    def compiled_at(shape: Shape) -> Compiled:
        return clock.compile(learn_and_estimate, *arguments, schedule=schedule, shape=shape)

    halved = partial(smaller, members=len(final), keep_chunk=settings.chunk_size is not None)
    finished: Finished = Fitted(compiled_at, shape, halved, device)(*arguments)
    # A path does not depend on the limit unless it reaches it.
    cut_short = finished.infos.truncated.any() or finished.tally.truncated.any()
    return None if cut_short or finished.tally.invalid.any() else finished
