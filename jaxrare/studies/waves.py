"""A study's batches of replications, dealt to processes and devices. Processes take them a wave at a time."""

import itertools
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial

import jax
import numpy as np

from jaxrare.engine.hardware.devices import Device
from jaxrare.engine.hardware.memory import is_cpu
from jaxrare.engine.runner import Settings
from jaxrare.runtime.peers import gather, in_threads, peers, share, worker_threads
from jaxrare.studies.runs import Block, Runs, joined

Work = Callable[[Settings], Block]
# With fewer batches than this for each device, the devices share each batch's paths instead.
_FEWEST_BATCHES = 4
# A CPU device takes up to 32 calls at a time.
_THREADS_FOR_A_CPU_DEVICE = 16


def run_the_rest(
    runs: Runs, size: int, job: Callable[[int, np.ndarray], Work], settings: Settings
) -> Generator[tuple[int, float], None, None]:
    """Yield the row and the share done as batches end. The batches keep their places when a study is resumed."""
    missing, devices = ~runs.done, settings.local_devices
    firsts = range(0, missing.shape[1], size)
    # A device with a batch of its own waits for no other, and works while the host judges another's runs.
    alone = len(devices) > 1 and len(missing) * len(firsts) >= _FEWEST_BATCHES * len(devices) * peers().size
    takes = [int(count) for (count,) in gather("takes", [len(devices) if alone else 1])]
    places = itertools.product(range(len(missing)), firsts)
    batches = ((row, first + np.flatnonzero(missing[row, first : first + size])) for row, first in places)
    batches, done = (batch for batch in batches if len(batch[1])), int(runs.done.sum())

    if alone and peers().size == 1:
        for row, block in _as_devices_come_free(((row, job(row, numbers)) for row, numbers in batches), settings):
            done += len(runs.add(block)[0])
            yield row, done / missing.size
        return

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


def _as_devices_come_free(works: Iterator[tuple[int, Work]], settings: Settings) -> Iterator[tuple[int, Block]]:
    """Without other processes to keep in step with, no device need wait for the slowest."""
    free, running = list(_shared(settings.local_devices)), dict[Future[Block], tuple[int, Device]]()
    with worker_threads(len(free)) as pool:
        while True:
            for row, work in itertools.islice(works, len(free)):
                device = free.pop()
                running[pool.submit(_on_device, settings, work, device)] = row, device
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                row, device = running.pop(future)
                free.append(device)
                yield row, future.result()


def _shared(devices: Sequence[Device]) -> Sequence[Device]:
    """One for each thread. Every device compiles its own kernels, and a CPU device can run several threads' calls."""
    if not is_cpu(devices[0]):
        return devices
    return [devices[number - number % _THREADS_FOR_A_CPU_DEVICE] for number in range(len(devices))]


def _on_device(settings: Settings, job: Work, device: Device) -> Block:
    with jax.default_device(device):
        return job(settings.on(device))
