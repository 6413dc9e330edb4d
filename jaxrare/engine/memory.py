"""How much memory a device has for a run."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax

from jaxrare.engine.devices import Device

_UNKNOWN = 2**32
# The rest is left to XLA's temporaries and to other programs.
_SHARE = 0.25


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
