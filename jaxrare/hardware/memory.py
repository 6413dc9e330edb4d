"""How much memory a device has for a run, and kernels that fit into it."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeVar

import jax
from jax.stages import Compiled

from jaxrare.hardware.devices import Device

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
