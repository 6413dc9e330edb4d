"""A study's runs: their arrays, one batch of replications, and the batches dealt to processes and devices."""

import itertools
import math
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxrare.hardware.devices import Device, is_cpu, is_out_of_memory, usable_bytes
from jaxrare.methods.plan import Plan, Run
from jaxrare.numerics.logs import LN10, exp
from jaxrare.numerics.streams import fold_in
from jaxrare.paths.runner import Settings
from jaxrare.runtime.errors import whole_number
from jaxrare.runtime.peers import gather, in_threads, peers, share, worker_threads
from jaxrare.trust.request import Request

# Some runs, with an entry for each in every column. "point" and "replication" say which they are.
Block = dict[str, np.ndarray]
# One run's results, of which a learning curve is a list.
Record = dict[str, Any]

# The most replications in a batch. A CPU runs them one after another, so it gains little from many.
_ON_A_CPU, _ELSEWHERE = 20, 128
_BYTES_FOR_AN_ENTRY = 160

Work = Callable[[Settings], Block]
# With fewer batches than this for each device, the devices share each batch's paths instead.
_FEWEST_BATCHES = 4
# A CPU device takes up to 32 calls at a time.
_THREADS_FOR_A_CPU_DEVICE = 16


def block_of(row: int, numbers: np.ndarray, records: Sequence[Record]) -> Block:
    block = {"point": np.full(len(numbers), row), "replication": numbers}
    for name, first in records[0].items():
        column = [record[name] for record in records]
        if isinstance(first, list):
            longest = max(map(len, column))
            column = [curve + [math.nan] * (longest - len(curve)) for curve in column]
        block[name] = np.array(column)
    return block


def joined(blocks: Sequence[Block]) -> Block:
    def stacked(columns: list[np.ndarray]) -> np.ndarray:
        if columns[0].ndim > 1:
            columns = [_padded(column, max(each.shape[1] for each in columns)) for column in columns]
        return np.concatenate(columns)

    return {name: stacked([block[name] for block in blocks]) for name in blocks[0]}


def _padded(curves: np.ndarray, length: int) -> np.ndarray:
    return np.pad(curves, [*[(0, 0)] * (curves.ndim - 1), (0, length - curves.shape[-1])], constant_values=math.nan)


class Runs:
    """A learning curve is padded with NaN to the longest."""

    def __init__(self, points: int, replications: int) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.done = np.zeros((points, replications), bool)

    def add(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells."""
        cells = block["point"], block["replication"]
        for name, column in block.items():
            if name not in ("point", "replication"):
                place: Any = (*cells, *map(slice, column.shape[1:]))
                self._fitting(name, column)[place] = column
        # Last, so that an interrupt leaves no cell half filled.
        self.done[cells] = True
        return cells

    def _fitting(self, name: str, column: np.ndarray) -> np.ndarray:
        if (array := self.arrays.get(name)) is None:
            array = np.zeros((*self.done.shape, *[0] * (column.ndim - 1)), column.dtype)
        if column.ndim > 1 and column.shape[1] > array.shape[2]:
            array = _padded(array, column.shape[1])
        self.arrays[name] = array.astype(np.promote_types(array.dtype, column.dtype), copy=False)
        return self.arrays[name]


def block_in(arrays: dict[str, np.ndarray], chosen: np.ndarray) -> Block:
    rows, numbers = np.nonzero(chosen)
    results = {name: array[chosen] for name, array in arrays.items() if array.ndim > 1}
    return {"point": rows, "replication": numbers} | results


class Batching:
    """Batches are equal, so that one kernel serves them all. A size that the user has chosen is kept."""

    def __init__(self, chosen: int | None, replications: int, settings: Settings) -> None:
        self._device, self._chosen = settings.local_devices[0], chosen is not None
        if chosen is None:
            self.size = _equal(replications, _ON_A_CPU if is_cpu(self._device) else _ELSEWHERE)
        else:
            self.size = min(whole_number("batch_size", chosen, 1, 2**16), replications)

    def fitting(self, plan: Plan) -> int:
        """Smaller, if the proposals would not fit the device."""
        most = usable_bytes(self._device) // (_BYTES_FOR_AN_ENTRY * plan.entries_held)
        return self.size if self._chosen else _equal(self.size, max(most, 1))


def _equal(count: int, most: int) -> int:
    return math.ceil(count / math.ceil(count / most))


def replicate(plan: Plan, key_data: np.ndarray, wanted: np.ndarray, size: int, request: Request) -> Iterator[Record]:
    """Yield a record for each replication that is `wanted`. Number m has the key `fold_in(key_data, m)`.

    If memory runs out, the batches are halved.
    """
    while len(wanted):
        try:
            runs = plan.replicate(fold_in(key_data, np.resize(wanted, size)), min(size, len(wanted)), request)
        except Exception as error:
            # Processes that share a batch must keep in step.
            if size == 1 or peers().size > 1 or not is_out_of_memory(error):
                raise
            size = math.ceil(size / 2)
            continue
        yield from map(_record, runs)
        wanted = wanted[size:]


def _record(run: Run) -> Record:
    sample, known, (low, high) = run.outcome.sample, run.outcome.known, run.outcome.log_ends
    sampled_error = math.inf if math.isnan(sample.rel_error) else sample.rel_error
    error = math.inf if known.lost else sampled_error if known.rel_error is None else known.rel_error
    ratio, ratio_on_support = run.details.max_ratios()
    return {
        "estimate": exp(sample.log_mean),
        "log10_estimate": sample.log_mean / LN10,
        "log10_low": low / LN10,
        "log10_high": high / LN10,
        "log10_exact": math.nan if known.log_value is None else known.log_value / LN10,
        "covered": math.nan if known.log_value is None else float(low <= known.log_value <= high),
        "verdict": run.outcome.verdict,
        "rel_error_per_path": error,
        "rel_error_is_exact": known.rel_error is not None,
        "sampled_rel_error_per_path": sample.rel_error,
        "support_lost": known.lost is not None,
        "max_ratio": ratio,
        "max_ratio_on_support": ratio_on_support,
        "hits": sample.hits,
        "truncated": sample.truncated,
        "iterations": len(run.history),
        "effective_sample_size_by_iteration": [iteration.effective_sample_size for iteration in run.history],
    }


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
