"""A study's batches of replications, dealt to processes and devices a wave at a time."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import jax
import numpy as np

from jaxrare.engine.hardware.devices import Device
from jaxrare.engine.hardware.memory import is_cpu
from jaxrare.engine.runner import Settings
from jaxrare.runtime.peers import gather, in_threads, peers, share
from jaxrare.studies.runs import Block, Runs, joined

Work = Callable[[Settings], Block]
# With fewer batches than this for each device, the devices share each batch's paths instead.
_FEWEST_BATCHES = 4
# A CPU device takes up to 32 calls at a time.
_THREADS_FOR_A_CPU_DEVICE = 16


def run_the_rest(
    runs: Runs, size: int, job: Callable[[int, np.ndarray], Work], settings: Settings
) -> Iterator[tuple[int, float]]:
    """Yield the row and the share done after each wave. The batches keep their places when a study is resumed."""
    missing, devices = ~runs.done, settings.local_devices
    firsts = range(0, missing.shape[1], size)
    # A device with a batch of its own waits for no other, and works while the host judges another's runs.
    alone = len(devices) > 1 and len(missing) * len(firsts) >= _FEWEST_BATCHES * len(devices) * peers().size
    takes = [int(count) for (count,) in gather("takes", [len(devices) if alone else 1])]
    places = itertools.product(range(len(missing)), firsts)
    batches = ((row, first + np.flatnonzero(missing[row, first : first + size])) for row, first in places)
    batches, done = (batch for batch in batches if len(batch[1])), int(runs.done.sum())

    def work(mine: Sequence[tuple[int, np.ndarray]]) -> Block:
        jobs = [job(*batch) for batch in mine]
        if not alone:
            return jobs[0](settings)
        return joined(
            in_threads([partial(_on_device, settings, *each) for each in zip(jobs, _shared(devices), strict=False)])
        )

    while wave := list(itertools.islice(batches, sum(takes))):
        mine = wave[sum(takes[: peers().rank]) :][: takes[peers().rank]]
        for block in filter(None, share(f"after {done} runs", partial(work, mine) if mine else dict)):
            done += len(runs.add(block)[0])
        yield wave[-1][0], done / missing.size


def _shared(devices: Sequence[Device]) -> Sequence[Device]:
    """One for each thread. Every device compiles its own kernels, and a CPU device can run several threads' calls."""
    if not is_cpu(devices[0]):
        return devices
    return [devices[number - number % _THREADS_FOR_A_CPU_DEVICE] for number in range(len(devices))]


def _on_device(settings: Settings, job: Work, device: Device) -> Block:
    with jax.default_device(device):
        return job(settings.on(device))
