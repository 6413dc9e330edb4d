"""The replications of learn-then-estimate at one swept value, run in batches."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxrare.api.learn import LEARNING, SAMPLING, run_learning
from jaxrare.engine.clock import Clock
from jaxrare.engine.memory import usable_bytes
from jaxrare.engine.profile import Profile
from jaxrare.engine.runner import Runner, Settings, member
from jaxrare.learning.driver import iterate
from jaxrare.numerics.logs import LN10, exp, log
from jaxrare.numerics.streams import fold_in
from jaxrare.proposals.tables.table_sampler import table_of
from jaxrare.runtime.errors import whole_number
from jaxrare.solvers.moments import log_zero_variance
from jaxrare.trust.probing import Prober
from jaxrare.trust.samples import Sample, sample_of
from jaxrare.trust.stopping import IntervalChoice, current_sample
from jaxrare.trust.verdict import Knowledge, Unseen, judge
from jaxrare.workflows.plans import LearnedPlan, Plan, TablePlan, explaining

# The most replications in a batch. A CPU runs them one after another, so it gains little from many.
_ON_A_CPU, _ELSEWHERE = 10, 128
_BYTES_FOR_AN_ENTRY = 160


class Batching:
    """Batches are equal, so that one kernel serves them all. A size that the user has chosen is kept."""

    def __init__(self, chosen: int | None, replications: int, settings: Settings) -> None:
        self._device, self._chosen = (settings.devices or jax.local_devices())[0], chosen is not None
        if chosen is None:
            self.size = _equal(replications, _ON_A_CPU if self._device.platform == "cpu" else _ELSEWHERE)
        else:
            self.size = min(whole_number("batch_size", chosen, 1, 2**16), replications)

    def fitting(self, plan: Plan) -> int:
        """Smaller, if the proposals would not fit the device."""
        entries = len(plan.entries) + sum(map(np.size, jax.tree.leaves(getattr(plan, "sampler", None))))
        most = usable_bytes(self._device) // (_BYTES_FOR_AN_ENTRY * entries)
        return self.size if self._chosen else _equal(self.size, max(most, 1))


def _equal(count: int, most: int) -> int:
    return math.ceil(count / math.ceil(count / most))


def replicate(
    plan: Plan,
    words: np.ndarray,
    wanted: np.ndarray,
    size: int,
    paths: int,
    confidence: float,
    settings: Settings,
    clock: Clock,
) -> Iterator[dict[str, Any]]:
    """Yield a record for each replication that is `wanted`. Number m is `estimate` with the key `fold_in(words, m)`."""
    for first in range(0, len(wanted), size):
        numbers, real = np.resize(wanted[first:], size), first + np.arange(size) < len(wanted)
        keys = fold_in(words, numbers)
        entries, curves = np.tile(plan.entries, (size, 1)), [list[float]() for _ in numbers]
        if isinstance(plan, TablePlan) and plan.learning is not None:
            table, learning = table_of(plan.problem), fold_in(keys, LEARNING)
            for step in iterate(table, plan.entries, learning, plan.learning, settings, clock, math.inf, real):
                entries = step.probabilities
                for index in np.flatnonzero(step.active):
                    info = member(step.info, index)
                    curves[index].append(sample_of(info, info.moments).effective_size)
        elif isinstance(plan, LearnedPlan):
            for index in np.flatnonzero(real):
                with explaining(plan):
                    entries[index], history = run_learning(plan, keys[index], settings, clock, math.inf)
                curves[index] = [iteration.effective_sample_size for iteration in history]
        samplers = plan.samplers(entries, clock)
        runner = Runner(samplers, Profile(), fold_in(keys, SAMPLING), settings, clock, planned=paths, active=real)
        known = [plan.knowledge(entries[index]) for index in np.flatnonzero(real)]
        with explaining(plan):
            runner.run(paths)
            samples = [current_sample(runner, plan, index) for index in range(size)]
            unseen: list[Unseen | None] = [None] * size
            if any(each.rel_error is None for each in known):
                unseen = Prober(plan, entries, keys, settings, clock)(samples)
        for each, proposal, sample, probed, curve in zip(known, entries, samples, unseen, curves, strict=False):
            yield _record(plan, proposal, sample, each, probed if each.rel_error is None else None, confidence) | {
                "iterations": len(curve),
                "effective_sample_size_by_iteration": curve,
            }


def _record(
    plan: Plan, entries: np.ndarray, sample: Sample, known: Knowledge, unseen: Unseen | None, confidence: float
) -> dict[str, Any]:
    interval = IntervalChoice(confidence).made_for(plan, entries, known, needs_bound=sample.hits == 0)
    low, high = interval.log_ends(sample)
    sampled_error = math.inf if math.isnan(sample.rel_error) else sample.rel_error
    error = math.inf if known.lost else sampled_error if known.rel_error is None else known.rel_error
    ratio = ratio_on_support = math.nan
    if isinstance(plan, TablePlan) and plan.log_values is not None and plan.problem.is_plain:
        useful = plan.problem.useful
        log_ratios = log_zero_variance(plan.problem, plan.log_values)[useful] - log(entries[useful])
        ratio, ratio_on_support = (
            exp(log_ratios.max()),
            exp(log_ratios[log_ratios < math.inf].max(initial=-math.inf)),
        )
    return {
        "estimate": exp(sample.log_mean),
        "log10_estimate": sample.log_mean / LN10,
        "log10_low": low / LN10,
        "log10_high": high / LN10,
        "log10_exact": math.nan if known.log_value is None else known.log_value / LN10,
        "covered": math.nan if known.log_value is None else float(low <= known.log_value <= high),
        "verdict": judge(sample, known, interval, unseen)[0],
        "rel_error_per_path": error,
        "rel_error_is_exact": known.rel_error is not None,
        "sampled_rel_error_per_path": sample.rel_error,
        "support_lost": known.lost is not None,
        "max_ratio": ratio,
        "max_ratio_on_support": ratio_on_support,
        "hits": sample.hits,
        "truncated": sample.truncated,
    }
