"""Numbered jobs, dealt to the devices of every process."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from jaxrare.engine.hardware.devices import Device
from jaxrare.runtime.peers import gather, peers, together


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
