"""Numbered jobs that run on the host, dealt to the devices of every process."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from jaxrare.engine.hardware.devices import Device
from jaxrare.runtime.peers import gather, peers


def next_jobs(
    name: str, job: Callable[[int, Device], np.ndarray], numbers: range, devices: Sequence[Device]
) -> list[np.ndarray]:
    """Run the first of the `numbers`, one on each device, and give every process all their results in order."""
    sizes = [int(size) for (size,) in gather("devices", [len(devices)])]

    def run(number: int, device: Device) -> np.ndarray:
        with jax.enable_x64():
            return job(number, device)

    with ThreadPoolExecutor(len(devices)) as pool:
        mine = list(pool.map(run, numbers[sum(sizes[: peers().rank]) :], devices))
    return [result for theirs in gather(f"job {numbers.start} of {name}", mine) for result in theirs]
