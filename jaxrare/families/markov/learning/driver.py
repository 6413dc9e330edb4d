"""Cross-entropy iterations for a batch of replications, on all devices, with a rule for when to stop."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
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

    @property
    def is_fixed(self) -> bool:
        """Whether the schedule is known beforehand, so long as the paths are neither endless nor dear."""
        return self.iterations is not None or not self.update.settles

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
            active = active & ~_settled(samples)


def _affordable(runner: Runner, paths: int, deadline: float) -> np.ndarray:
    """For each member, `paths` halved until a pilot shows that they fit an iteration's work."""
    runner.run(PILOT_PATHS, deadline)
    excess = paths * runner.tally.steps / runner.paths / STEPS_PER_ITERATION
    return np.maximum(paths >> np.ceil(np.log2(np.maximum(excess, 1))).astype(int), runner.paths)


def _settled(samples: list[CEInfo]) -> np.ndarray:
    """The proposal is good, or has levelled off, or nothing hits, or most paths never end."""
    last = samples[-1]
    endless = np.asarray(2 * last.truncated > last.moments.count)
    if len(samples) < FEWEST_ITERATIONS:
        return endless
    sizes = np.array([effective_size(sample.moments) for sample in samples])
    shares = sizes / np.maximum([sample.moments.count for sample in samples], 1)
    recent = shares[-FEWEST_ITERATIONS:].max(axis=0)
    earlier = shares[:-FEWEST_ITERATIONS].max(axis=0, initial=0)
    level = (recent < 1.1 * earlier) & (sizes[-1] >= HEALTHY_SAMPLE)
    return (shares[-1] > 0.5) | level | (recent == 0) | endless


# A fixed schedule of updates and the estimate after it, for a batch, as one compiled call.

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
