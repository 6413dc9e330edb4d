"""The replications of learn-then-estimate at one swept value, run in batches."""

import math
from collections.abc import Iterator

import numpy as np

from jaxrare.engine.hardware.memory import is_cpu, is_out_of_memory, usable_bytes
from jaxrare.engine.runner import Settings
from jaxrare.methods.plan import Plan
from jaxrare.methods.run import Run
from jaxrare.numerics.logs import LN10, exp
from jaxrare.numerics.streams import fold_in
from jaxrare.runtime.errors import whole_number
from jaxrare.runtime.peers import peers
from jaxrare.studies.runs import Record
from jaxrare.trust.request import Request

# The most replications in a batch. A CPU runs them one after another, so it gains little from many.
_ON_A_CPU, _ELSEWHERE = 20, 128
_BYTES_FOR_AN_ENTRY = 160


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


def replicate(plan: Plan, words: np.ndarray, wanted: np.ndarray, size: int, request: Request) -> Iterator[Record]:
    """Yield a record for each replication that is `wanted`. Number m has the key `fold_in(words, m)`.

    If memory runs out, the batches are halved.
    """
    while len(wanted):
        try:
            runs = plan.replicate(fold_in(words, np.resize(wanted, size)), min(size, len(wanted)), request)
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
