"""Cross-entropy iterations for a batch of replications, on all devices, with a rule for when to stop."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.stages import Compiled

from jaxrare.families.markov.learning.cross_entropy import HEALTHY_SAMPLE, CEState, Update, update
from jaxrare.families.markov.samplers.leap_trees import Branching, TreeShape, trees_for
from jaxrare.families.markov.samplers.table import Table
from jaxrare.families.markov.samplers.table_sampler import table_sampler
from jaxrare.hardware.clock import Clock
from jaxrare.hardware.devices import Fitted
from jaxrare.numerics.arrays import Leaf
from jaxrare.numerics.moments import effective_size
from jaxrare.numerics.streams import fold_in
from jaxrare.paths.chunk import Tally
from jaxrare.paths.collectors import Profile, TransitionCounts, WeightedCounts, WeightProfile
from jaxrare.paths.kernel import Shape, over_members, run_range, shape_on, smaller
from jaxrare.paths.runner import PILOT_PATHS, Runner, Settings
from jaxrare.paths.sampler import Sampler
from jaxrare.runtime.peers import passed
from jaxrare.updates.info import CEInfo

FEWEST_PATHS = 100_000
_PATHS_PER_CHOICE = 20
FEWEST_ITERATIONS, MOST_ITERATIONS = 3, 40
STEPS_PER_ITERATION = 3 * 10**8


@dataclass(frozen=True)
class CEOptions:
    """None leaves the choice to the run."""

    update: Update
    iterations: int | None = None
    paths: int | None = None

    @property
    def most_iterations(self) -> int:
        return self.iterations or (MOST_ITERATIONS if self.update.settles else FEWEST_ITERATIONS)

    def paths_on(self, table: Table) -> int:
        choices = int(np.sum(table.useful)) - (len(table.offsets) - 1)
        return self.paths or max(FEWEST_PATHS, _PATHS_PER_CHOICE * choices)


class Progress(NamedTuple):
    """One iteration of a batch. Members that were not `active` had settled, and did not change."""

    active: np.ndarray
    probabilities: np.ndarray
    info: CEInfo


@partial(jax.jit, static_argnames="trees")
def batch_samplers(table: Table, proposals: Leaf, *, trees: TreeShape | None = None) -> Sampler:
    return jax.vmap(lambda proposal: table_sampler(table, proposal, trees))(proposals)


@jax.jit
def _batch_start(proposals: Leaf, rule: Update) -> object:
    return jax.vmap(rule.start)(proposals)


@jax.jit
def _batch_update(
    state: CEState, sample: tuple[Tally, WeightedCounts], active: jax.Array, rule: Update
) -> tuple[CEState, CEInfo]:
    def one(state: CEState, sample: tuple[Tally, WeightedCounts], active: jax.Array) -> tuple[CEState, CEInfo]:
        after, info = update(state, *sample, rule)
        return after._replace(probabilities=jnp.where(active, after.probabilities, state.probabilities)), info

    axes = CEState(0, None, 0, None)  # type: ignore[arg-type]
    return jax.vmap(one, in_axes=(axes, 0, 0), out_axes=(axes, 0))(state, sample, active)


def iterate(
    table: Table,
    branching: Branching | None,
    initial: np.ndarray,
    key_data: np.ndarray,
    options: CEOptions,
    settings: Settings,
    clock: Clock,
    active: np.ndarray,
) -> Iterator[Progress]:
    """Learn once for each `active` key in `key_data`. A member's result does not depend on the rest of the batch."""
    paths, probabilities = options.paths_on(table), np.tile(initial, (len(key_data), 1))
    state = CEState(probabilities, initial, clock.call(_batch_start, probabilities, options.update), table)
    collector, samples, deadline = TransitionCounts(len(initial)), [], clock.deadline
    for iteration in range(options.most_iterations):
        if not active.any() or passed(deadline):
            return
        samplers = clock.call(batch_samplers, table, state.probabilities, trees=trees_for(branching, paths))
        runner = Runner(
            samplers, collector, fold_in(key_data, iteration), settings, clock, planned=paths, active=active
        )
        wanted = np.full(len(key_data), paths) if options.paths else _affordable(runner, paths, deadline)
        for stage in np.unique(wanted[active]):
            runner.active = active & (wanted >= stage)
            runner.run(int(stage), deadline)
        if iteration and runner.paths < wanted[active].max() // 2:
            return  # The clock cut this sample short, and the last proposal rests on a larger one.
        sample = runner.tally, runner.summary
        state, info = jax.device_get(clock.call(_batch_update, state, sample, active, options.update))
        yield Progress(active, np.asarray(state.probabilities), info)
        samples.append(info)
        if options.iterations is None:
            sizes = np.array([effective_size(each.moments) for each in samples])
            shares = sizes / np.maximum([each.moments.count for each in samples], 1)
            active = active & ~_has_settled(np, shares.T, iteration + 1, info)


def _affordable(runner: Runner, paths: int, deadline: float) -> np.ndarray:
    """For each member, `paths` halved until a pilot shows that they fit an iteration's work."""
    runner.run(PILOT_PATHS, deadline)
    excess = paths * runner.tally.steps / runner.paths / STEPS_PER_ITERATION
    return np.maximum(paths >> np.ceil(np.log2(np.maximum(excess, 1))).astype(int), runner.paths)


def _has_settled(xp: ModuleType, shares: Any, done: Any, last: CEInfo) -> Any:
    """Whether the proposal is good, or has levelled off, or nothing hits, or most paths never end.

    The last axis of `shares` has the effective share of each iteration's sample, and 0 beyond those that are `done`.
    """
    ago = done - 1 - np.arange(shares.shape[-1])
    latest, recent, earlier = (
        xp.where(counts, shares, 0.0).max(axis=-1)
        for counts in (ago == 0, ago < FEWEST_ITERATIONS, ago >= FEWEST_ITERATIONS)
    )
    is_level = (recent < 1.1 * earlier) & (effective_size(last.moments) >= HEALTHY_SAMPLE)
    is_endless = 2 * last.truncated > last.moments.count
    return is_endless | ((done >= FEWEST_ITERATIONS) & ((latest > 0.5) | is_level | (recent == 0)))


# The updates and the estimate after them, for a batch, as one compiled call.

# A call cannot be interrupted. So it takes at most this many transitions for each lane, by a lower limit on its paths.
_STEPS_PER_LANE = 2**27
# That limit must be this many times a typical path's length, or it would seldom be met.
_HEADROOM = 100


class Schedule(NamedTuple):
    """The learning's most iterations, whether it `settles` sooner, and its paths and trees; and the estimate's."""

    iterations: int
    settles: bool
    paths: int
    trees: TreeShape | None
    final_paths: int
    final_trees: TreeShape | None


class Finished(NamedTuple):
    """For each member: its last proposal, its iterations, each one's sample, and the estimate's."""

    probabilities: Any
    iterations: Any
    infos: CEInfo
    tally: Tally
    profile: WeightProfile


class _Learning(NamedTuple):
    probabilities: Array
    memory: Any
    infos: CEInfo
    done: Array
    is_over: Array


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

        @jax.jit
        def updated(probabilities: Array, memory: Any, key_data: Array) -> tuple[CEState, CEInfo]:
            state = CEState(probabilities, initial, memory, table)
            tally, counts = sample(state, schedule.trees, counting, key_data, schedule.paths, active)
            return update(state, tally, counts, rule)

        def iteration(learning: _Learning) -> _Learning:
            state, info = updated(learning.probabilities, learning.memory, keys[learning.done])
            infos = jax.tree.map(lambda column, new: column.at[learning.done].set(new), learning.infos, info)
            shares, done = effective_size(infos.moments) / jnp.maximum(infos.moments.count, 1), learning.done + 1
            # After a truncated path, the batch is run again by the host.
            is_over = (
                (done == len(keys)) | (info.truncated > 0) | (schedule.settles & _has_settled(jnp, shares, done, info))
            )
            return _Learning(state.probabilities, state.evidence, infos, done, is_over)

        first = jnp.asarray(initial), rule.start(initial)
        _, info = jax.eval_shape(updated, *first, keys[0])
        infos = jax.tree.map(lambda leaf: jnp.zeros((len(keys), *leaf.shape), leaf.dtype), info)
        last = lax.while_loop(lambda each: ~each.is_over, iteration, _Learning(*first, infos, jnp.int32(0), ~active))
        state = CEState(last.probabilities, initial, last.memory, table)
        final = sample(state, schedule.final_trees, Profile(), final_key, schedule.final_paths, active)
        return Finished(last.probabilities, last.done, last.infos, *final)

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
    usual_iterations = FEWEST_ITERATIONS if schedule.settles else schedule.iterations
    paths = len(final) * (usual_iterations * schedule.paths + schedule.final_paths)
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
