"""Which devices a run uses, how much memory each has, and the jobs that are dealt to them."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeAlias, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jax.stages import Compiled

from jaxrare.runtime.peers import gather, peers, together

# Which devices a run uses, and numbered jobs that are dealt to the devices of every process.

Device: TypeAlias = jax.Device


def use_all_cores() -> int:
    """Give JAX one CPU device for each core, and return the number of devices that a run will use.

    Call it before any JAX computation; `join_processes` does so itself. GPUs need no call: a run uses all that JAX
    sees. A number of CPU devices set by `JAX_NUM_CPU_DEVICES` or `XLA_FLAGS` is kept.
    """
    ask_for_all_cores()
    return jax.local_device_count()


def ask_for_all_cores() -> None:
    """Without starting JAX's backend."""
    chosen = getattr(jax.config, "jax_num_cpu_devices", -1) > 0
    if not chosen and "xla_force_host_platform_device_count" not in os.environ.get("XLA_FLAGS", ""):
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        try:
            jax.config.update("jax_num_cpu_devices", cores)
        except RuntimeError:
            if jax.default_backend() == "cpu" and jax.local_device_count() < cores:
                raise RuntimeError("Call jaxrare.use_all_cores() before the first JAX computation.") from None


def mesh_of(devices: Sequence[Device]) -> Mesh:
    return Mesh(np.array(devices), ("devices",))


def for_each(function: Callable[..., Any], mesh: Mesh, shared: tuple, own: tuple) -> Any:
    """`function(*shared, *own)` for each row of the `own` arrays. Devices never communicate.

    A CPU takes its rows in turn, since a batch would only add an index to every gather and scatter.
    """

    def on_device(shared: tuple, own: tuple) -> Any:
        def one(own: tuple) -> Any:
            return function(*shared, *own)

        if len(jax.tree.leaves(own)[0]) == 1:
            return jax.tree.map(lambda leaf: leaf[None], one(jax.tree.map(lambda leaf: leaf[0], own)))
        return lax.map(one, own) if is_cpu(mesh.devices[0]) else jax.vmap(one)(own)

    split = PartitionSpec("devices")
    mapped = jax.shard_map(on_device, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)
    return mapped(shared, own)


def next_batch(name: str, batch: Callable[[range], list[np.ndarray]], numbers: range, width: int) -> list[np.ndarray]:
    """Run the first of the `numbers`, up to `width` in this process, and give every process all results in order."""
    widths = [int(each) for (each,) in gather("devices", [width])]
    mine = numbers[sum(widths[: peers().rank]) :][:width]
    with together(sharing=False):
        results = batch(mine) if mine else []
    return [result for theirs in gather(f"job {numbers.start} of {name}", results) for result in theirs]


def next_jobs(
    name: str, job: Callable[[int, Device], np.ndarray], numbers: range, devices: Sequence[Device]
) -> list[np.ndarray]:
    """The same for jobs that run on the host, in a thread for each device."""

    def run(number: int, device: Device) -> np.ndarray:
        with jax.enable_x64():
            return job(number, device)

    def in_threads(mine: range) -> list[np.ndarray]:
        with ThreadPoolExecutor(len(devices)) as pool:
            return list(pool.map(run, mine, devices))

    return next_batch(name, in_threads, numbers, len(devices))


# How much memory a device has for a run, and kernels that fit into it.

Size = TypeVar("Size")
_UNKNOWN = 2**32
# The rest is left to a kernel's arguments and results, and to other programs.
_SHARE = 0.25
_WORKING_BYTES: dict[object, int] = {}
_REMEMBERED = 64


@cache
def usable_bytes(device: Device) -> int:
    """CPU devices share the host's memory, or their container's."""
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return int(_SHARE * limit)
    total = _UNKNOWN
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return int(_SHARE * total / jax.local_device_count())


def is_cpu(device: Device) -> bool:
    return device.platform == "cpu"


def is_out_of_memory(error: BaseException) -> bool:
    exhausted = "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
    return isinstance(error, MemoryError) or (isinstance(error, jax.errors.JaxRuntimeError) and exhausted)


def working_bytes(kernel: Compiled) -> int:
    """What it needs beside its arguments and results, as far as its compiler says."""
    # Asking takes as long as a short run.
    executable = kernel.runtime_executable() or kernel
    if (found := _WORKING_BYTES.get(executable)) is None:
        if len(_WORKING_BYTES) >= _REMEMBERED:
            _WORKING_BYTES.clear()
        found = _WORKING_BYTES[executable] = getattr(kernel.memory_analysis(), "temp_size_in_bytes", 0)
    return found


class Fitted(Generic[Size]):
    """A kernel whose `size` changes its memory but not its results. It is halved until it fits the device.

    `halved` gives the size itself at the smallest. If memory runs out even so, a call halves it again and goes on.
    """

    def __init__(
        self, compiled_at: Callable[[Size], Compiled], size: Size, halved: Callable[[Size], Size], device: Device
    ) -> None:
        self._compiled_at, self._halved, self._room = compiled_at, halved, usable_bytes(device)
        self.size = size
        self._compile()

    def _compile(self) -> None:
        while True:
            try:
                self.kernel = self._compiled_at(self.size)
            except Exception as error:
                self._after(error)
                continue
            size, needed = self.size, working_bytes(self.kernel)
            while needed > self._room:
                self.size, needed = self._halved(self.size), needed // 2
            if self.size == size:
                return

    def _after(self, error: Exception) -> None:
        if not is_out_of_memory(error) or self._halved(self.size) == self.size:
            raise error
        self.size = self._halved(self.size)

    def __call__(self, *arguments: object) -> Any:
        """The results, on the host."""
        while True:
            try:
                return jax.device_get(self.kernel(*arguments))
            except Exception as error:
                self._after(error)
            self._compile()


def fewer_at_once(members: int, at_once: int) -> int:
    """At most half as many of a batch's `members`. It divides their number, since a remainder is compiled again."""
    return next(size for size in range(max(at_once // 2, 1), 0, -1) if members % size == 0)
