"""Fixed-effort multilevel splitting for a Markov chain.

A pilot chooses the levels and the effort at each. With those fixed, the product of the stages' shares of
successes is unbiased, and independent repetitions of it give an interval.
"""

import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrare.engine.clock import Clock
from jaxrare.engine.runner import InvalidPathError
from jaxrare.engine.stages import PARTICLES, Particles, Stage, first_particles, run_stage
from jaxrare.models.status import HIT, INVALID, RUNNING
from jaxrare.numerics.logs import ZERO
from jaxrare.numerics.streams import fold_in

_SURVIVING, _MOST_LEVELS = 0.15, 3000
# A stage is given the effort for about this many successes.
_SUCCESSES, _MOST_BATCHES = 48, 4096
_PILOT_STEPS = 10**9
_stage = jax.jit(run_stage)


class Repetition(NamedTuple):
    log_estimate: float
    steps: int
    truncated: int


class Level(NamedTuple):
    importance: float
    effort: int


class _Batch(NamedTuple):
    passed: Particles
    best: np.ndarray
    steps: int
    truncated: int


def _joined(parts: Sequence[Particles]) -> tuple[Particles, int]:
    """As many as a stage takes, padded to that size, and their number. They are exchangeable, so the first will do."""
    joined = jax.tree.map(lambda *columns: np.concatenate(columns)[:PARTICLES], *parts)
    count = len(joined.best)
    return jax.tree.map(lambda column: np.append(column, np.zeros(PARTICLES - count, column.dtype)), joined), count


@dataclass
class Splitter:
    """Needs float64. Its methods may be called from several threads, each with a device of its own."""

    sampler: Any
    importance: Any
    max_steps: int

    def compile(self, devices: Sequence[Any], clock: Clock) -> None:
        started = time.monotonic()
        self._start = jax.device_get(first_particles(self.sampler)), 1
        self._placed = {device: jax.device_put((self.sampler, self.importance), device) for device in devices}

        def warm(device: Any) -> None:
            with jax.enable_x64():
                self._batch(device, self._start, ZERO, 1, np.zeros(2, np.uint32))

        # Each device has its own executable.
        with ThreadPoolExecutor(len(devices)) as pool:
            list(pool.map(warm, devices))
        clock.compiling += time.monotonic() - started

    def _batch(
        self, device: Any, entrances: tuple[Particles, int], level: float, count: int, words: np.ndarray
    ) -> _Batch:
        stage = Stage(*self._placed[device], entrances[0], np.float64(entrances[1]), np.float64(level))  # type: ignore[call-arg]
        ended, status, steps = jax.device_get(_stage(stage, words, np.int32(count), np.int32(self.max_steps + 1)))
        status = status[:count]
        if np.any(status == INVALID):
            raise InvalidPathError(self._before_fault(stage, words, count, status, steps))
        passed = jax.tree.map(lambda column: column[:count][status == HIT], ended)
        return _Batch(passed, ended.best[:count], int(steps.sum()) - count, int(np.sum(status == RUNNING)))

    def _before_fault(self, stage: Stage, words: np.ndarray, count: int, status: np.ndarray, steps: np.ndarray) -> Any:
        path = int(np.argmax(status == INVALID))
        stopped = jax.device_get(_stage(stage, words, np.int32(count), np.int32(steps[path] - 1)))[0]
        return jax.tree.map(lambda column: column[path], stopped.state)

    def choose_levels(self, words: np.ndarray, deadline: float) -> list[Level]:
        """The last is infinite, a hit, unless the pilot got stuck."""
        device, entrances, levels, calls, steps = next(iter(self._placed)), self._start, list[Level](), 0, 0
        reached = ZERO

        def batches(level: float) -> Any:
            nonlocal calls, steps
            for _ in range(_MOST_BATCHES):
                if time.monotonic() > deadline or steps > _PILOT_STEPS:
                    return
                batch = self._batch(device, entrances, level, PARTICLES, fold_in(words, calls := calls + 1))
                steps += batch.steps
                yield batch
                if 2 * batch.truncated > PARTICLES:
                    return

        while reached < math.inf and len(levels) < _MOST_LEVELS:
            # The quantile of where paths get to, or the next value up if most get nowhere.
            best = np.zeros(0)
            for batch in batches(math.inf):
                if np.sum((best := np.append(best, batch.best)) > reached) >= _SUCCESSES // 8:
                    break
            if not np.any(best > reached):
                break
            reached = max(np.sort(best)[int((1 - _SURVIVING) * len(best))], best[best > reached].min())
            parts: list[Particles] = []
            for batch in batches(reached):
                parts.append(batch.passed)
                if (passed := sum(len(part.best) for part in parts)) >= _SUCCESSES:
                    break
            if not parts or not passed:
                break
            entrances = _joined(parts)
            levels.append(Level(float(reached), PARTICLES * math.ceil(len(parts) * _SUCCESSES / passed)))
        return levels

    def repeat(self, levels: Sequence[Level], words: np.ndarray, device: Any) -> Repetition:
        entrances, log_estimate, steps, truncated = self._start, 0.0, 0, 0
        for number, (level, effort) in enumerate(levels):
            counts = np.diff([*range(0, effort, PARTICLES), effort])
            keys = fold_in(fold_in(words, number), np.arange(len(counts)))
            batches = [self._batch(device, entrances, level, *each) for each in zip(counts, keys, strict=True)]
            steps, truncated = steps + sum(x.steps for x in batches), truncated + sum(x.truncated for x in batches)
            if not (passed := sum(len(batch.passed.best) for batch in batches)):
                return Repetition(ZERO, steps, truncated)
            entrances, log_estimate = (
                _joined([batch.passed for batch in batches]),
                log_estimate + math.log(passed / effort),
            )
        return Repetition(log_estimate, steps, truncated)
