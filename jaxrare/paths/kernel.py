"""A range of paths on one device, chunk after chunk. Traceable."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrare.hardware import devices
from jaxrare.hardware.backends import WORD
from jaxrare.hardware.devices import Device
from jaxrare.numerics.arrays import Count, Tree
from jaxrare.paths.chunk import Tally, simulate_chunk, tally_of
from jaxrare.paths.collectors import Collector
from jaxrare.paths.leaps import leap_chunk, leaps_of
from jaxrare.paths.sampler import Sampler
from jaxrare.runtime.peers import agreed

_BYTES_FOR_A_PATH = 256
# A GPU is bound by its launches, so a sample of so many paths is faster in larger chunks. Fewer would not fill them.
_MANY_PATHS = 2**28


class Shape(NamedTuple):
    """The static sizes of a kernel: the paths in a chunk, the lanes that share them, and the `members` of a batch that
    run side by side.
    """

    chunk_size: int
    lanes: int
    members: int = 1

    def for_paths(self, paths: int) -> "Shape":
        """With equal chunks that are no larger than they need be."""
        chunk_size = -(-paths // -(-paths // self.chunk_size))
        return Shape(chunk_size, min(self.lanes, _in_words(chunk_size // 8 + 1)), self.members)


def shape_for(
    platform: str, paths: int | None, chunk_size: int | None = None, cpu_lanes: int | None = None, room: int = 2**62
) -> Shape:
    """A chunk fits into `room` bytes. On a CPU the lanes stay in the first cache, unless a sampler asks otherwise.

    What the lanes need is known only once the kernel is compiled.
    """
    if chunk_size is None:
        on_a_gpu = 2**26 if paths is not None and paths >= _MANY_PATHS else 2**22
        largest = 2**17 if platform == "cpu" else on_a_gpu
        # Few distinct sizes, because each one is compiled.
        chunk_size = next((size for size in (2**12, 2**16) if paths is not None and paths <= size), largest)
        chunk_size = min(chunk_size, 2 ** max((room // _BYTES_FOR_A_PATH).bit_length() - 1, 10))
    lanes = (cpu_lanes or 128) if platform == "cpu" else max(2**16, _in_words(chunk_size // 64))
    return Shape(chunk_size, min(lanes, _in_words(chunk_size // 8 + 1)))


def shape_on(device: Device, paths: int | None, chunk_size: int | None, cpu_lanes: int | None, members: int) -> Shape:
    """The first to try for a batch. Only a CPU takes its `members` one at a time."""
    platform, members = ("cpu", 1) if devices.is_cpu(device) else ("gpu", members)
    room = int(agreed(devices.usable_bytes(device) // members))
    return shape_for(platform, paths, chunk_size, cpu_lanes, room)._replace(members=members)


def chunk_for_leaps(sampler: Sampler, paths: int | None, device: Device) -> int | None:
    """A slot of a chunk costs about as much as a path that leaps, even if it is empty. So a CPU gets small chunks."""
    if (leaps := leaps_of(sampler)) is None or not devices.is_cpu(device) or (paths or math.inf) <= 2**12:
        return None
    # Each chunk also adds up its counts over all the nodes.
    return 2**14 if leaps.ends.shape[-1] <= 2**13 else None


def smaller(shape: Shape, members: int, keep_chunk: bool) -> Shape:
    """One that needs about half the memory, for a batch of `members`."""
    if shape.members > 1:
        return shape._replace(members=devices.fewer_at_once(members, shape.members))
    lanes = shape.lanes // 2 // WORD * WORD or min(max(shape.lanes // 2, 1), WORD // 2)
    return Shape(shape.chunk_size if keep_chunk else max(shape.chunk_size // 2, min(shape.chunk_size, WORD)), lanes)


def over_members(run: Callable[[Any], Tree], batch: object, shape: Shape) -> Tree:
    if 1 < shape.members == len(jax.tree.leaves(batch)[0]):
        return jax.vmap(run)(batch)
    return lax.map(run, batch, batch_size=shape.members if shape.members > 1 else None)


def _in_words(size: int) -> int:
    return -(-size // WORD) * WORD


def merge_results(collector: Collector, a: tuple[Tally, Any], b: tuple[Tally, Any]) -> tuple[Tally, Any]:
    return jax.tree.map(jnp.add, a[0], b[0]), collector.merge(a[1], b[1])


def run_range(
    sampler: Sampler,
    collector: Collector,
    key_data: Array,
    first: Count,
    count: Count,
    max_steps: Count,
    shape: Shape,
    most: float = math.inf,
) -> tuple[Tally, Any]:
    """Simulate the `count` paths numbered from `first`, in memory that depends on `shape` alone.

    If `count` is known to be at `most` a chunk, there is less to compile.
    """
    size, slots = shape.chunk_size, _in_words(shape.chunk_size)
    simulate = simulate_chunk if leaps_of(sampler) is None else leap_chunk

    @jax.jit
    def chunk(index: Array) -> tuple[Tally, Any]:
        done = index * size
        here = jnp.minimum(count - done, size)
        paths = simulate(sampler, key_data, first + done, here, max_steps, slots=slots, lanes=shape.lanes)
        return tally_of(paths), collector.collect(paths)

    def accumulate(index: Array, so_far: tuple[Tally, Any]) -> tuple[Tally, Any]:
        new = chunk(index)
        merged = merge_results(collector, so_far, new)
        return jax.tree.map(lambda x, y: jnp.where(index == 0, x, y), new, merged)

    if most <= size:
        return chunk(jnp.int64(0))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(chunk, jnp.int64(0)))
    return lax.fori_loop(jnp.int64(0), jnp.int64(jnp.maximum(-(-count // size), 1)), accumulate, blank)
