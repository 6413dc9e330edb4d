"""The inner loop: lanes that each simulate a path, and take the next one as soon as theirs ends."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrare.hardware.backends import Columns, CrossLane, Fetch, Queue, compiles_natively
from jaxrare.numerics.arrays import Tree
from jaxrare.numerics.streams import Stream, splitmix, stream_at
from jaxrare.paths.sampler import Sampler, Step
from jaxrare.paths.status import RUNNING

# A GPU waits for the host at each turn of a while_loop, so one turn takes this many steps.
STEPS_PER_TURN = 32
# A GPU fuses so many steps between two refills into few kernels. Each is compiled anew, which few lanes never repay.
_FUSED_STEPS, _FEWEST_FUSED_LANES = 16, 10_000


class Lanes(NamedTuple):
    """Each lane's path so far. A lane whose `job` is the number of jobs or more is idle."""

    job: Array
    state: Any
    steps: Array
    log_weight: Array
    seed: Array
    cargo: Any
    # The next step's first draw, carried so that XLA does not compute it again in each operation that reads it.
    bits: Array


def start_lanes(sampler: Sampler, lanes: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (lanes, *jnp.shape(leaf))), sampler.start())


def step_lanes(sampler: Sampler, state: object, streams: Stream) -> Step:
    step = jax.vmap(sampler.step)(state, streams)
    status, transition = (jnp.asarray(x, jnp.int32) for x in (step.status, step.transition))
    return Step(step.state, jnp.asarray(step.log_ratio, jnp.float64), status, transition)


def steps_between_refills(sampler: Sampler, lanes: int) -> int:
    """A sampler says if it `has_small_steps`, and many in a path. On a CPU, an idle lane costs as much as any."""
    is_wide = jax.default_backend() != "cpu" and lanes >= _FEWEST_FUSED_LANES
    return _FUSED_STEPS if is_wide and getattr(sampler, "has_small_steps", False) else 1


def has_native_step(sampler: Sampler) -> bool:
    def probe(sampler: Sampler) -> Step:
        streams = stream_at(jnp.zeros(2, jnp.uint64), jnp.zeros(2, jnp.int32))
        return step_lanes(sampler, start_lanes(sampler, 2), streams)

    traced = jax.make_jaxpr(probe)(sampler)
    # Captured or empty arrays could become parameters that nothing reads.
    plain = not traced.consts and all(jnp.size(leaf) for leaf in jax.tree.leaves(sampler))
    return plain and compiles_natively(traced.jaxpr)


class Observer(NamedTuple):
    """What a run keeps. `each_step(carry, lanes, step)` sees every lane after every step, idle or not.

    `at_end(lanes, step)` gives a value for each of the `outcomes`, and `row(lanes)` the row to write it in.
    """

    outcomes: Columns = ()
    at_end: Callable[[Lanes, Step], Columns] = lambda lanes, step: ()
    carry: Any = ()
    each_step: Callable[[Any, Lanes, Step], Any] | None = None
    row: Callable[[Lanes], Array] = lambda lanes: lanes.job


def run_jobs(
    cross_lane: CrossLane,
    sampler: Sampler,
    fetch: Fetch,
    jobs: Array,
    observer: Observer,
    lanes: int,
    max_steps: Array,
    turn: int = STEPS_PER_TURN,
) -> tuple[Columns, Any]:
    """Simulate `jobs` paths to their ends; `fetch` gives each a seed and any cargo. Return outcomes and carry."""
    start = start_lanes(sampler, lanes), jnp.zeros(lanes, jnp.int32), jnp.zeros(lanes)
    block = 1 if observer.each_step else steps_between_refills(sampler, lanes)

    def ready(queue: Queue, state: object, steps: Array, log_weight: Array) -> Lanes:
        seed, cargo = queue.given
        return Lanes(queue.job, state, steps, log_weight, seed, cargo, splitmix(seed, steps))

    def stepped(now: Lanes) -> tuple[Lanes, Step, Array]:
        step = step_lanes(sampler, now.state, Stream(now.seed, now.steps, now.bits))
        now = now._replace(state=step.state, steps=now.steps + 1, log_weight=now.log_weight + step.log_ratio)
        return now, step, (step.status != RUNNING) | (now.steps >= max_steps)

    def stepped_unless_ended(index: Array, so_far: tuple[Lanes, Step, Array]) -> tuple[Lanes, Step, Array]:
        now, _, ended = so_far
        # A sampler is never asked for a step from a path's end.
        later = stepped(now._replace(state=choose(ended, start[0], now.state), bits=splitmix(now.seed, now.steps)))
        return choose(ended, so_far, later)

    def advance(loop: tuple[Lanes, Array, Columns, Any], _: None) -> tuple[Any, None]:
        now, free, outcomes, carry = loop
        now, step, ended = stepped(now)
        carry = observer.each_step(carry, now, step) if observer.each_step else carry
        if block > 1:
            now, step, ended = lax.fori_loop(1, block, stepped_unless_ended, (now, step, ended), unroll=True)
        queue, values = Queue(now.job, (now.seed, now.cargo), free, outcomes), observer.at_end(now, step)
        queue = cross_lane.hand_over(ended & (now.job < jobs), queue, observer.row(now), values, fetch)
        now = ready(queue, *choose(ended, start, (now.state, now.steps, now.log_weight)))
        return (now, queue.free, queue.outcomes, carry), None

    first_jobs = jnp.arange(lanes, dtype=jnp.int32)
    first = Queue(first_jobs, jax.vmap(fetch)(first_jobs), jnp.int32(lanes), observer.outcomes)
    return lax.while_loop(
        lambda loop: jnp.any(loop[0].job < jobs),
        lambda loop: lax.scan(advance, loop, length=max(turn // block, 2))[0],
        (ready(first, *start), first.free, first.outcomes, observer.carry),
    )[2:]


def choose(rows: Array, a: Tree, b: Tree) -> Tree:
    """Row by row, `a` where `rows` is true and `b` elsewhere."""
    return jax.tree.map(lambda x, y: jax.vmap(jnp.where)(rows, x, y), a, b)
