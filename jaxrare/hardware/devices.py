"""Which devices a run uses, and numbered jobs that are dealt to the devices of every process."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias

import jax
import numpy as np

from jaxrare.runtime.peers import gather, peers, together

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
