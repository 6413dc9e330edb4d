"""A run of splitting: a pilot for the levels, then independent repetitions until the rule says to stop."""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrare._errors import InputError
from jaxrare.analysis.intervals import NORMAL, STUDENT, Interval
from jaxrare.analysis.samples import Sample, sample_of
from jaxrare.analysis.verdict import ENOUGH_HITS, UNRELIABLE, judge
from jaxrare.learning.splitting import Level, Repetition, Splitter
from jaxrare.learning.subset import climb
from jaxrare.numerics.logs import ZERO
from jaxrare.numerics.moments import WeightMoments
from jaxrare.numerics.streams import fold_in
from jaxrare.proposals.static_sampler import StaticSampler
from jaxrare.workflows import stopping
from jaxrare.workflows.learn import LEARNING, SAMPLING
from jaxrare.workflows.plans import SplittingPlan, explaining
from jaxrare.workflows.run import Request, Run, unfinished

_FIRST_LOOK, _FEWEST_PARTICLES, _STATIC_PARTICLES = 48, 16, 1000


class _Prepared(NamedTuple):
    """`repeat(words, device)` starts `particles` paths. It is None if the pilot never reached the target."""

    repeat: Callable[[np.ndarray, Any], Repetition] | None
    particles: int
    levels: int


def _prepare_chain(plan: SplittingPlan, request: Request, devices: Sequence[Any]) -> _Prepared:
    splitter = Splitter(plan.sampler, plan.importance, request.settings.max_steps)
    splitter.compile(devices, request.clock)
    levels = splitter.choose_levels(fold_in(request.words, LEARNING), request.clock.share(0.4))
    if not levels or levels[-1].importance < math.inf:
        return _Prepared(None, 0, len(levels))
    share = _particles(levels[0].effort, request) / levels[0].effort
    levels = [Level(importance, round(effort * share)) for importance, effort in levels]
    return _Prepared(lambda words, device: splitter.repeat(levels, words, device), levels[0].effort, len(levels))


def _prepare_static(sampler: StaticSampler, request: Request) -> _Prepared:
    random, size = np.random.default_rng(fold_in(request.words, LEARNING)), _particles(_STATIC_PARTICLES, request)
    pilot = climb(sampler, random, 1, 2 * _STATIC_PARTICLES, deadline=request.clock.share(0.4))

    def repeat(words: np.ndarray, device: Any) -> Repetition:
        found = climb(sampler, np.random.default_rng(words), 1, size, pilot.schedule)
        return Repetition(float(found.log_estimates[0]), found.evaluations, 0)

    return _Prepared(repeat if pilot.log_estimates[0] > ZERO else None, size, len(pilot.schedule))


def _particles(usual: int, request: Request) -> int:
    """Few paths are shared out among enough repetitions for an interval."""
    paths = request.rule.paths
    return usual if paths is None else min(usual, max(paths // _FIRST_LOOK, _FEWEST_PARTICLES))


def _sample(repetitions: list[Repetition]) -> Sample:
    logs, steps, truncated = map(np.array, zip(*repetitions, strict=True))
    weights = np.exp(logs - (logs.max() if logs.max() > ZERO else 0))
    sums = (np.sum((weights - weights.mean()) ** order) for order in (2, 3, 4))
    moments: Any = len(logs), logs.max(), weights.mean(), *sums
    tally = SimpleNamespace(hits=np.sum(logs > ZERO), truncated=truncated.sum(), steps=steps.sum())
    return sample_of(tally, WeightMoments(*moments))


def _repeated(prepared: _Prepared, interval: Interval, request: Request, devices: Sequence[Any]) -> tuple[Sample, str]:
    rule, keys, done = request.rule, fold_in(request.words, SAMPLING), list[Repetition]()
    most = max((rule.paths or 10**18) // prepared.particles, 2)
    look = most if rule.rel_error is None else min(_FIRST_LOOK, most)

    def one(number: int, device: Any) -> Repetition:
        assert prepared.repeat is not None
        with jax.enable_x64():
            return prepared.repeat(fold_in(keys, number), device)

    with ThreadPoolExecutor(len(devices)) as pool:
        while True:
            started = time.monotonic()
            done += pool.map(one, range(len(done), min(len(done) + len(devices), look)), devices)
            request.show(f"splitting: {len(done):,} repetitions", None)
            if len(done) == look:
                sample = _sample(done)
                width, goal = interval.half_width(sample), rule.rel_error or 0
                if width <= goal and sample.effective_size >= ENOUGH_HITS:
                    return sample, "rel_error"
                if look == most:
                    return sample, "paths"
                if (
                    rule.paths is None
                    and rule.time_limit is None
                    and (sample.truncated or sample.steps >= stopping.WORK_LIMIT)
                ):
                    return sample, "truncation" if sample.truncated else "work_limit"
                look = min(math.ceil(look * np.clip(1.05 * (width / goal) ** 2, 1.1, 2)), most)
            if len(done) > 1 and 2 * time.monotonic() - started > request.clock.deadline:
                return _sample(done), "time_limit"


def run_splitting(plan: SplittingPlan, request: Request, quiet: bool) -> Run:
    if request.choice.kind not in ("auto", STUDENT, NORMAL) or request.choice.weight_bound is not None:
        raise InputError("The interval of splitting can be 'student' or 'normal'.")
    devices, clock = request.settings.devices or jax.local_devices(), request.clock
    interval, started = (
        Interval(NORMAL if request.choice.kind == NORMAL else STUDENT, request.choice.confidence),
        clock.working(),
    )
    with jax.enable_x64(), explaining(plan):
        static = isinstance(plan.sampler, StaticSampler)
        prepared = _prepare_static(plan.sampler, request) if static else _prepare_chain(plan, request, devices)
        seconds = {"learn": clock.working() - started, "sample": 0.0, "probe": 0.0}
        if prepared.repeat is None:
            stuck = (
                f"Splitting climbed {prepared.levels} levels and got no nearer to the target, so nothing is known of "
                "the probability. Raise --time-limit or --max-states, or give a proposal."
            )
            ends = Sample(0, 0, 0, 0), (ZERO, 0.0), math.inf, "stalled"
            return Run(plan, plan.entries, plan.known, *ends, UNRELIABLE, [stuck], plan.reason, seconds=seconds)
        sample, stopped_by = _repeated(prepared, interval, request, devices)
    seconds["sample"] = clock.working() - started - seconds["learn"]
    verdict, warnings = judge(sample, plan.known, interval, better=plan.better)
    width = interval.half_width(sample)
    reason = f"{plan.reason or ''} {sample.paths:,} repetitions of {prepared.levels} levels.".strip()
    warnings = [text.replace(" hits,", " repetitions,") for text in warnings]
    warnings += [] if quiet else unfinished(request.rule, width, stopped_by)
    by_path = replace(
        sample, paths=sample.paths * prepared.particles, rel_error=sample.rel_error * math.sqrt(prepared.particles)
    )
    ends = by_path, interval.log_ends(sample), width, stopped_by
    return Run(plan, plan.entries, plan.known, *ends, verdict, warnings, reason, interval.kind, seconds=seconds)
