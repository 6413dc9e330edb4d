"""The host's loop: it spreads paths over devices in rounds, and can stop between rounds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial, reduce
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from jaxrare.hardware.backends import compiler_options
from jaxrare.hardware.clock import Clock
from jaxrare.hardware.devices import Device, Fitted, mesh_of
from jaxrare.numerics.arrays import Tree
from jaxrare.numerics.streams import Key, key_data_of
from jaxrare.paths.checks import CheckedCollector, check_sampler
from jaxrare.paths.chunk import DEFAULT_MAX_STEPS, LARGEST_MAX_STEPS, Tally
from jaxrare.paths.collectors import Collector, FirstInvalid
from jaxrare.paths.kernel import Shape, chunk_for_leaps, merge_results, over_members, run_range, shape_on, smaller
from jaxrare.paths.sampler import Sampler
from jaxrare.runtime.errors import InputError, whole_number
from jaxrare.runtime.peers import agreed, digest, gather, now, passed, peers, time_left

# A round is sized in transitions, not seconds, so that one seed gives the same bits on every run.
_STEPS_PER_LANE_IN_A_ROUND = 2**19
_GROWTH = 256
PILOT_PATHS = 1000
_FIRST_STEPS, _STEP_GROWTH = 2**11, 32
# In seconds.
_OVERTIME = 1.5


@dataclass(frozen=True)
class Settings:
    """How paths are run. Only `max_steps` can change a result by more than rounding."""

    max_steps: Any = None
    chunk_size: int | None = None
    devices: Sequence[Device] | None = None
    _chosen: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_chosen", self.max_steps is not None)
        steps = DEFAULT_MAX_STEPS if self.max_steps is None else self.max_steps
        object.__setattr__(self, "max_steps", whole_number("max_steps", steps, 1, LARGEST_MAX_STEPS))
        if self.chunk_size is not None:
            object.__setattr__(self, "chunk_size", whole_number("chunk_size", self.chunk_size, 1, 2**28))
        if self.devices is not None and not len(self.devices):
            raise InputError("devices is empty; leave it out to use them all.")

    @property
    def local_devices(self) -> Sequence[Device]:
        return self.devices or jax.local_devices()

    def on(self, device: Device) -> "Settings":
        return replace(self, devices=[device], max_steps=self.max_steps if self._chosen else None)

    def at_least(self, steps: int) -> "Settings":
        """With a longer default for a model that needs one."""
        return self if self._chosen or steps <= self.max_steps else replace(self, max_steps=steps)


def sharded_kernel(collector: Collector, shape: Shape, mesh: Mesh) -> Callable[..., Any]:
    """Each device runs its own range of paths for every member of a batch. Devices never communicate."""

    def on_device(
        samplers: Sampler, key_data: Array, max_steps: Array, active: Array, ranges: Array
    ) -> tuple[Tally, object]:
        def member(each: tuple[Sampler, Array, Array]) -> Any:
            sampler, key_data, active = each
            return run_range(sampler, collector, key_data, ranges[0, 0], ranges[0, 1] * active, max_steps, shape)

        batch = samplers, key_data, active
        return jax.tree.map(lambda x: x[None], over_members(member, batch, shape))

    shared, split = PartitionSpec(), PartitionSpec("devices")
    return jax.shard_map(on_device, mesh=mesh, in_specs=(*[shared] * 4, split), out_specs=split, check_vma=False)


@lru_cache(maxsize=64)
def _compiled(collector: Collector, shape: Shape, mesh: Mesh, tree: PyTreeDef, leaves: tuple) -> tuple[Any, Any]:
    kernel = jax.jit(sharded_kernel(collector, shape, mesh), compiler_options=compiler_options())
    lowered = kernel.lower(*jax.tree.unflatten(tree, leaves))
    result = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), lowered.out_info)
    return lowered.compile(), jax.jit(jax.vmap(partial(merge_results, collector))).lower(result, result).compile(
        compiler_options()
    )


class Runner:
    """Runs a batch of samplers, each with its own key, and keeps the merged `tally` and `summary`.

    Arguments and results have a leading batch axis. Only `active` members run. Needs float64.
    """

    def __init__(
        self,
        samplers: Sampler,
        collector: Collector,
        key_data: np.ndarray,
        settings: Settings,
        clock: Clock,
        *,
        planned: int | None = None,
        active: np.ndarray | None = None,
    ) -> None:
        mesh = mesh_of(settings.local_devices)
        sizes = [int(size) for (size,) in gather(digest(jax.tree.leaves(samplers)), [mesh.size])]
        self._devices, first = sum(sizes), sum(sizes[: peers().rank])
        self._mine = slice(first, first + mesh.size)
        per_device = None if planned is None else -(-planned // self._devices)
        chunk_size = settings.chunk_size or chunk_for_leaps(samplers, per_device, mesh.devices[0])
        shape = shape_on(mesh.devices[0], per_device, chunk_size, getattr(samplers, "lanes", None), len(key_data))
        self.key_data = key_data
        self.active = np.ones(len(key_data), bool) if active is None else active
        shared = samplers, key_data, np.int32(settings.max_steps)
        self._arguments = jax.device_put(shared, NamedSharding(mesh, PartitionSpec()))
        leaves, tree = jax.tree.flatten((*self._arguments, self.active, np.zeros((mesh.size, 2), np.int64)))
        layout = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)

        def compiled_at(shape: Shape) -> Compiled:
            with clock.counting_compilation():
                kernel, self._merge = _compiled(collector, shape, mesh, tree, layout)
            return kernel

        halved = partial(smaller, members=len(key_data), keep_chunk=settings.chunk_size is not None)
        self._kernel = Fitted(compiled_at, shape, halved, mesh.devices[0])
        # Rounds are sized alike in every process, whatever becomes of its own kernel.
        self._lanes = int(agreed(self._kernel.size.lanes)) * self._devices
        self._collector, self._settings = collector, settings
        self._result: Any = None
        self._seconds = self._first_seconds = 0.0
        self._clock = clock
        self.paths = 0

    @property
    def tally(self) -> Tally:
        return self._result[0]

    @property
    def summary(self) -> Any:
        return self._result[1]

    def run(self, paths: int, deadline: float = math.inf, after_round: Callable[[], None] = lambda: None) -> None:
        """Run on until there are `paths` paths or the deadline passes.

        The very first round is run whatever the time, so that there is a result.
        """
        while self.paths < paths and (self.paths == 0 or self._has_time(deadline)):
            self._round(min(paths - self.paths, self._round_size(deadline)))
            after_round()
        self._clock.has_cut_short |= self.paths < paths

    def _has_time(self, deadline: float) -> bool:
        """Even the smallest round must not end long after the whole run's time."""
        return not passed(deadline) and time_left(self._clock.deadline) > self._first_seconds - _OVERTIME

    def _results(self, ranges: np.ndarray) -> Any:
        """A call cannot be interrupted. So under a time limit, the first paths get a step limit that grows as far as
        the time allows. If it stops short, the paths that it cut count as truncated.
        """
        (samplers, key_data, most), limit = self._arguments, _FIRST_STEPS
        while self.paths == 0 and self._clock.deadline < math.inf and limit < self._settings.max_steps:
            started = now()
            results = self._kernel(
                samplers, key_data, jax.device_put(np.int32(limit), most.sharding), self.active, ranges
            )
            if not any(cut for (cut,) in gather("truncated", [np.any(results[0].truncated)])):
                return results
            growth = min((time_left(self._clock.deadline) + _OVERTIME) / (now() - started + 1e-9), _STEP_GROWTH)
            if growth < 2:
                self._clock.has_cut_short = True
                return results
            if growth * limit >= self._settings.max_steps:
                break
            limit = int(growth * limit)
        return self._kernel(*self._arguments, self.active, ranges)

    def _round_size(self, deadline: float) -> int:
        if self.paths == 0:
            return max(self._lanes, 128 * self._devices, PILOT_PATHS if deadline == math.inf else 0)
        steps_per_path = np.sum(self.active * self.tally.steps / np.maximum(self.tally.paths, 1))
        by_work = _STEPS_PER_LANE_IN_A_ROUND * self._lanes / max(steps_per_path, 1)
        by_time = max(time_left(deadline), 0) * self.paths / max(self._seconds, 1e-9) / 2
        return int(max(self._lanes, min(_GROWTH * self.paths, by_work, by_time)))

    def _round(self, count: int) -> None:
        started = now()
        edges = self.paths + np.arange(self._devices + 1) * count // self._devices
        ranges = np.stack([edges[:-1], np.diff(edges)], axis=1)[self._mine]
        results = self._results(ranges)
        leaves, tree = jax.tree.flatten(results)
        theirs = gather(f"{count} paths from {self.paths} of {self.key_data.tolist()}", leaves)
        parts = [jax.tree.unflatten(tree, part) for columns in theirs for part in zip(*columns, strict=True)]
        self._result = jax.device_get(reduce(self._merge, parts if self.paths == 0 else [self._result, *parts]))
        self.paths += count
        self._seconds += now() - started
        self._first_seconds = self._first_seconds or self._seconds
        if self.tally.invalid.any() and not isinstance(self._collector, FirstInvalid):
            raise self._invalid_paths()

    def _invalid_paths(self) -> "InvalidPathError":
        again = Runner(
            self._arguments[0], FirstInvalid(), self._arguments[1], self._settings, Clock(), active=self.active
        )
        while again.paths == 0 or (again.paths < self.paths and not again.tally.invalid.any()):
            again._round(min(self.paths - again.paths, again._round_size(math.inf)))
        first = np.argmax(again.tally.invalid > 0)
        number, state = member(again.summary, first)
        return InvalidPathError(
            state, (member(jax.device_get(self._arguments[0]), first), self.key_data[first], number)
        )


class InvalidPathError(InputError):
    """`path` is what runs it again, where that is known: its sampler, its key and its number."""

    def __init__(self, state: object, path: tuple[Any, np.ndarray, np.integer] | None = None) -> None:
        super().__init__(
            f"A path is invalid: a step returned the status INVALID, or a likelihood ratio that is NaN or infinite. "
            f"Its last step was from the state {jax.tree.map(np.ndarray.tolist, jax.tree.map(np.asarray, state))}."
        )
        self.state, self.path = state, path


def batch_of_one(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: np.asarray(x)[None], tree)


def member(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], tree)


def device_of(settings: Settings) -> dict[str, str | int]:
    devices = settings.local_devices
    first, processes = devices[0], peers().size
    return {"platform": first.platform, "kind": first.device_kind, "count": len(devices), "processes": processes}


# The path engine's entry points for users.


@dataclass(frozen=True)
class Simulation:
    """A collector's `summary` as NumPy arrays, how the paths ended, and the time that compiling took."""

    summary: Any
    paths: int
    hits: int
    truncated: int
    steps: int
    compile_seconds: float


def simulate(
    sampler: Sampler,
    collector: Collector,
    *,
    key: Key,
    paths: int,
    max_steps: int = DEFAULT_MAX_STEPS,
    chunk_size: int | None = None,
    devices: Sequence[Device] | None = None,
) -> Simulation:
    """Run `paths` paths to their ends, or to `max_steps`, on all devices, and feed them to `collector`."""
    paths, settings, clock = whole_number("paths", paths), Settings(max_steps, chunk_size, devices), Clock()
    with jax.enable_x64():
        check_sampler(sampler)
        key_data = batch_of_one(key_data_of(key))
        runner = Runner(batch_of_one(sampler), CheckedCollector(collector), key_data, settings, clock, planned=paths)
        runner.run(paths)
    tally = member(runner.tally, 0)
    hits, truncated, steps = int(tally.hits), int(tally.truncated), int(tally.steps)
    return Simulation(member(runner.summary, 0), paths, hits, truncated, steps, clock.compiling)
