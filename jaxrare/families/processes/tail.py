"""The tail of a process's largest score, or of its last.

Plain paths give the top of the curve. Each further segment ends at the level of an ordinary run of splitting, with
its own guide and search. Its particles record each level that they reach on their way up.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr, ndtri

from jaxrare.families.processes.dynamics import Dynamics, Path, dynamics_of
from jaxrare.families.processes.methods import Plain, ProcessJob, splitting_plan
from jaxrare.families.processes.population import Task
from jaxrare.families.processes.runner import Ended, PopulationRunner, step_work
from jaxrare.families.processes.search import GuideParts, ProcessSearch
from jaxrare.hardware.clock import Clock
from jaxrare.methods.tails import LevelRun, Segment, TailSample, for_level
from jaxrare.numerics.logs import exp
from jaxrare.numerics.seeds import COVERAGE, FIRST_PART, SAMPLING, TRIAL
from jaxrare.numerics.streams import Stream, fold_in, path_seeds
from jaxrare.paths.chunk import last_readings
from jaxrare.paths.sampler import Step
from jaxrare.paths.status import RUNNING
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.peers import passed
from jaxrare.trust.request import Request
from jaxrare.trust.tails import Curve, Histogram, curves_of, edges_for, histogram_of


@dataclass(frozen=True)
class _Tuning:
    # Plain paths come in so many repetitions of so many, and serve down to this probability.
    plain_repetitions: int = 20
    plain_paths: int = 2048
    plain_down_to: float = 0.02
    # The runs' levels are at most this far apart, in the normal scores of their probabilities.
    spacing: float = 1.9
    most_levels: int = 40
    # The last level may be this many times likelier than was meant. No quantile is that far out, so it needs half the
    # precision.
    last: float = 5.0
    # A level that proves this many times less likely than was meant is moved down, up to so many times.
    too_far: float = 300.0
    most_moves: int = 3
    # A plain path without a horizon may take at most so many steps.
    longest: int = 20_000


_TUNING = _Tuning()


def process_tail(job: ProcessJob, request: Request, deepest: float) -> TailSample:
    """Needs float64."""
    dynamics, confidence = dynamics_of(job.model), request.choice.confidence
    sample = TailSample([_plain_segment(dynamics, fold_in(job.key_data, SAMPLING), request)], [], _TUNING.plain_down_to)
    while sample.deepest > _TUNING.last * deepest and len(sample.runs) < _TUNING.most_levels:
        if passed(request.clock.deadline):
            break
        *whole, below = sample.segments
        curve = Curve([*(each.own for each in whole), below.whole.within(below.low, math.inf)], confidence)
        start, end = -ndtri(sample.deepest), -ndtri(deepest)
        step = (end - start) / math.ceil((end - start) / _TUNING.spacing - 0.15)
        key_data, own = fold_in(job.key_data, FIRST_PART + len(sample.runs)), for_level(request, 2)

        request.show(f"learning for the probability {ndtr(-start - step):.0e}", None)
        try:
            search = _search_near(dynamics, below.high, _extrapolated(curve, start, step), start + step, key_data, own)
            if search.answer < _TUNING.last * deepest:
                own = replace(own, rule=replace(own.rule, rel_error=min(2 * (own.rule.rel_error or 1), 0.5)))
            run = splitting_plan(search).run(key_data, own)
        except InputError as error:
            raise InputError(f"{error} This was beyond the level {below.high:.4g}. Try a larger down_to.") from None
        sample.runs.append(LevelRun(level := float(search.dynamics.above), run))
        if not run.outcome.sample.hits:
            break
        work = run.outcome.sample.steps / len(search.sampled) * step_work(dynamics)
        segment = Segment(below.high, level, partial(search.more, fold_in(key_data, TRIAL)), work, search.sampled)
        sample = sample._replace(segments=[*sample.segments, segment], deepest=exp(run.outcome.sample.log_mean))
    sample.segments[-1].high = math.inf
    return sample


def _extrapolated(curve: Curve, score: float, step: float) -> float:
    """The level whose probability has the normal score `score + step`, from three points below. Steps that grow are
    taken to go on growing.
    """
    first, second, last = (curve.quantile(float(ndtr(back * step / 3 - score))) for back in (2, 1, 0))
    if not last > second > first > -math.inf:
        higher = curve.levels[curve.levels > last]
        return float(higher[-1]) if higher.size else last + max(1e-9 * abs(last), 1e-100)
    growth = np.clip((last - second) / (second - first), 1, 3)
    return float(last + (last - second) * (growth + growth**2 + growth**3))


class _TailSearch(ProcessSearch):
    """Its populations count the levels that they reach between `edges`. It keeps those that were `sampled`."""

    def __init__(self, dynamics: Dynamics, key_data: np.ndarray, edges: np.ndarray) -> None:
        super().__init__(dynamics, key_data, GuideParts())
        self._edges, self.sampled = edges, list[Histogram]()

    def _task(self, group: list[int], search_share: float, most_work: float) -> Task:
        """A path with no hope of the threshold may still reach a lower level, so the committor may end none."""
        return super()._task(group, search_share, most_work)._replace(edges=self._edges, is_fitted=np.bool_(False))

    def populations(self, runner: PopulationRunner, keys: np.ndarray) -> list[Ended]:
        self._sampling, ended = runner, super().populations(runner, keys)
        self.sampled += [each.record.reached for each in ended]
        return ended

    def more(self, key_data: np.ndarray, numbers: range) -> list[Histogram]:
        ended = super().populations(self._sampling, fold_in(key_data, np.array(numbers)))
        return [each.record.reached for each in ended]


def _search_near(
    dynamics: Dynamics, low: float, level: float, score: float, key_data: np.ndarray, request: Request
) -> _TailSearch:
    """At this level, or at a lower one if its populations show that it lies far beyond the normal `score`."""
    wanted = float(ndtr(-score))

    def lower_level(search: _TailSearch, populations: list[Ended]) -> float | None:
        if search.answer * _TUNING.too_far > wanted:
            return None
        rough = curves_of([each.record.reached for each in populations]).within(low, level)
        lower = Curve([rough], request.choice.confidence).quantile(wanted) if rough.levels.size else low
        return lower if low < lower < level else None

    for move in range(_TUNING.most_moves + 1):
        moved, own_key = replace(dynamics, above=np.float64(level)), fold_in(fold_in(key_data, COVERAGE), move)
        search = _TailSearch(moved, own_key, edges_for([low, level]))
        search.begin(request.settings, request.clock)
        if (lower := lower_level(search, search.first)) is None:
            # The first populations miss what only a search of the margins finds.
            best = search.learn(request.settings, request.clock, request.show)
            lower = lower_level(search, best.searched + best.trials)
        if lower is None:
            break
        level = lower
    return search


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Peaks:
    """Plain paths that never hit. A state also has the score that counts, and the path's status."""

    plain: Plain

    def start(self) -> Any:
        return self.plain.start(), jnp.float64(-jnp.inf), jnp.float64(RUNNING)

    def step(self, state: tuple[tuple[Path, Array], Array, Array], stream: Stream) -> Step:
        step = self.plain.step(state[0], stream)
        peak = self.plain.dynamics.peak_after(state[1], step.state[0], state[0][1])
        return step._replace(state=(step.state, peak, step.status.astype(jnp.float64)))


@jax.jit
def _peaks(sampler: _Peaks, key_data: Array, most_steps: Array) -> tuple[Array, ...]:
    """With the status and the steps of each path."""
    seeds = path_seeds(key_data, jnp.arange(_TUNING.plain_paths))
    lanes = 128 if jax.default_backend() == "cpu" else _TUNING.plain_paths
    every = jnp.ones(len(seeds), bool)
    return last_readings(sampler, seeds, every, lambda state: (*state[1:], jnp.float64(state[0][1])), lanes, most_steps)


def _plain_segment(dynamics: Dynamics, key_data: np.ndarray, request: Request) -> Segment:
    sampler, clock = _Peaks(Plain(replace(dynamics, above=np.float64(np.inf)))), request.clock
    most_steps = np.int32(dynamics.program.steps or min(request.settings.max_steps, _TUNING.longest))
    draw = partial(_plain_peaks, sampler, key_data, most_steps, clock)
    first, steps = zip(*draw(range(_TUNING.plain_repetitions)), strict=True)
    peaks = np.sort(np.concatenate(first))
    if not (peaks := peaks[np.isfinite(peaks)]).size:
        raise InputError("No plain path has a finite score that counts, so there is no tail to follow.")
    rarest = int(_TUNING.plain_down_to * _TUNING.plain_repetitions * _TUNING.plain_paths)
    high = float(peaks[-min(rarest, len(peaks))])
    edges = edges_for([peaks[0], high, max(peaks[-1], high + 1e-100)])

    def histogram(peaks: np.ndarray) -> Histogram:
        return histogram_of(edges, peaks, np.full(len(peaks), 1 / len(peaks)))

    work = float(np.mean(steps)) * (dynamics.program.work + 20)
    return Segment(
        -math.inf, high, lambda numbers: [histogram(x) for x, _ in draw(numbers)], work, [*map(histogram, first)]
    )


def _plain_peaks(
    sampler: _Peaks, key_data: np.ndarray, most_steps: np.int32, clock: Clock, numbers: range
) -> list[tuple[np.ndarray, float]]:
    """For each repetition, its paths' peaks and their steps in all. A NaN is left to the later runs to report."""
    kernel, found = clock.compile(_peaks, sampler, key_data, most_steps), []
    for key in fold_in(key_data, np.array(numbers)):
        peaks, status, steps = jax.device_get(kernel(sampler, key, most_steps))
        if np.any(status == RUNNING):
            raise InputError(
                f"Without its threshold, a path had not ended after {most_steps:,} steps, so its largest score is not "
                "known. Give steps, or an avoid that ends every path."
            )
        found.append((peaks, float(steps.sum())))
    return found
