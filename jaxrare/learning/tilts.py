"""The schedule of the least-squares learner: the ways take turns, each until it is polished or has stalled."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxrare.engine.runner import Settings
from jaxrare.learning.least_squares import Fit, FitInfo, block_for, first_fit, least_squares_step
from jaxrare.learning.lockstep import Call, Learning, Report
from jaxrare.models.status import HIT
from jaxrare.numerics.logs import ZERO, log_sum
from jaxrare.numerics.streams import fold_in
from jaxrare.proposals.rules.log_linear import LogLinear
from jaxrare.runtime.peers import now, time_left

_MOST_ITERATIONS, _PATIENCE = 80, 12
# Polishing takes the fewest steps if this share of the paths is effective, and else goes on.
_FEWEST_POLISHES, _MOST_POLISHES, _EFFECTIVE = 8, 32, 1 / 10
# Paths are cut short at first, since a poor proposal may wander for long. The limit doubles while many meet it.
_FIRST_STEPS, _LONGEST = 512, 2**15
# This share of the paths goes to all ways equally.
_SPREAD = 0.25


def vector_of(sampler: LogLinear) -> np.ndarray:
    return np.concatenate([np.ravel(sampler.coefficients), sampler.log_shares])


def sampler_with(sampler: LogLinear, vector: np.ndarray) -> LogLinear:
    """The inverse of `vector_of`."""
    ways = sampler.ahead.ways
    return replace(sampler, coefficients=vector[:-ways].reshape(sampler.coefficients.shape), log_shares=vector[-ways:])


@dataclass
class _Way:
    """`merit` is the best so far of minus the mean gap, and once there are hits, of their effective number."""

    fit: Fit
    steps: int = _FIRST_STEPS
    iterations: int = 0
    log_size: float = ZERO
    merit: float = -math.inf
    stalls: int = 0
    is_sharp: bool = False

    def update(self, fit: Fit, info: FitInfo) -> None:
        logs = np.where(info.paths.status == HIT, info.paths.log_ratio, ZERO)
        merit = -float(info.paths.nearest.mean())
        if info.hits:
            # The root of the second moment, by which paths are best shared among the ways.
            self.log_size = float(log_sum(2 * logs) - math.log(len(logs))) / 2
            merit = math.exp(2 * log_sum(logs) - log_sum(2 * logs))
        self.is_sharp = merit >= _EFFECTIVE * len(logs)
        if cut := info.truncated > len(logs) / 5 and self.steps < _LONGEST:
            self.steps *= 2
        progress = cut or fit.polished > self.fit.polished or merit > self.merit + 0.05 * abs(merit)
        self.fit, self.iterations = fit, self.iterations + 1
        self.merit, self.stalls = max(merit, self.merit), 0 if progress else self.stalls + 1

    @property
    def is_done(self) -> bool:
        polishes = _FEWEST_POLISHES if self.is_sharp else _MOST_POLISHES
        return bool(self.fit.polished >= polishes or self.stalls >= _PATIENCE or self.iterations >= _MOST_ITERATIONS)


@dataclass(frozen=True)
class TiltLearning:
    """With a number of `iterations`, each way gets just that many."""

    sampler: LogLinear
    iterations: int | None
    paths: int

    def call(self, fit: Fit, way: int, words: np.ndarray, steps: int, shift: float, settings: Settings) -> Call:
        static = {"paths": self.paths, "block": block_for(settings.local_devices[0].platform, self.paths)}
        numbers = np.int32(way), words, np.int32(min(steps, settings.max_steps)), np.float64(shift)
        return Call(least_squares_step, (fit, self.sampler, *numbers), static)

    def __call__(
        self,
        entries: np.ndarray,
        words: np.ndarray,
        settings: Settings,
        deadline: float,
        report: Callable[[np.ndarray, FitInfo], Report],
    ) -> Learning[Report]:
        given = sampler_with(self.sampler, entries)
        ways, seconds = [_Way(first_fit(np.asarray(each))) for each in given.coefficients], 0.0
        for turn in range(self.iterations or _MOST_ITERATIONS):
            for number, way in enumerate(ways):
                if way.is_done and not self.iterations:
                    continue
                if time_left(deadline) <= seconds:
                    return
                started, key = now(), fold_in(words, turn * len(ways) + number)
                fit, info = yield self.call(way.fit, number, key, way.steps, 0.0, settings)
                # The first step compiles.
                seconds = now() - started if turn or number else 0.0
                way.update(fit, info)
                yield report(self._vector(ways), info)
                if info.invalid:
                    return  # The sample that follows reports the fault.

    def _vector(self, ways: list[_Way]) -> np.ndarray:
        sizes = np.array([way.log_size for way in ways])
        shares = np.exp(sizes - log_sum(sizes)) if sizes.max() > ZERO else np.full(len(ways), 1 / len(ways))
        log_shares = np.log((1 - _SPREAD) * shares + _SPREAD / len(ways))
        return np.concatenate([*(np.ravel(way.fit.coefficients) for way in ways), log_shares])
