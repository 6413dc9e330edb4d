"""The size of a repetition, and what many of them come to."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxrare.engine.chunk import Tally
from jaxrare.engine.hardware.devices import Device
from jaxrare.engine.jobs import next_batch, next_jobs
from jaxrare.engine.runner import Settings
from jaxrare.engine.slopes import slope_sums
from jaxrare.learning.splitting import Repetition
from jaxrare.numerics.logs import ZERO, exp
from jaxrare.numerics.moments import WeightMoments, host_moments
from jaxrare.numerics.streams import fold_in
from jaxrare.trust.samples import Sample, sample_of
from jaxrare.trust.stopping import Stopping

FEWEST_REPETITIONS = 48
_FEWEST_PARTICLES = 16


class SideBySide(NamedTuple):
    """`repeat(keys)` runs a repetition for each of up to `width` keys at once."""

    repeat: Callable[[np.ndarray], list[Repetition]]
    width: int


class Design(NamedTuple):
    """`repeat(words, device)` starts `particles` paths. It is None if the pilot never reached the target.

    A `trial` of smaller repetitions took `seconds`. Repetitions `in_python` gain nothing from a thread for each device.
    """

    repeat: Callable[[np.ndarray, Device], Repetition] | SideBySide | None
    particles: int
    levels: int
    trial: Sample | None = None
    seconds: float = 0.0
    in_python: bool = False

    @property
    def cost(self) -> float:
        """The steps for a relative variance of 1."""
        if self.trial is None or self.trial.hits <= 1:
            return math.inf
        return self.trial.rel_error**2 * self.trial.steps / self.trial.paths

    def next_repetitions(self, words: np.ndarray, numbers: range, settings: Settings) -> list[Repetition]:
        """The first of the `numbers`, as many as the devices of all processes take at once."""
        repeat, name = self.repeat, f"splitting with {words.tolist()}"
        assert repeat is not None

        def row(found: Repetition) -> np.ndarray:
            return np.array([*found[:3], *found.scores, found.log_heaviest])

        if isinstance(repeat, SideBySide):
            batch = repeat.repeat
            rows = next_batch(
                name, lambda mine: list(map(row, batch(fold_in(words, np.array(mine))))), numbers, repeat.width
            )
        else:
            devices = settings.local_devices[:1] if self.in_python else settings.local_devices
            rows = next_jobs(name, lambda number, device: row(repeat(fold_in(words, number), device)), numbers, devices)
        return [Repetition(float(row[0]), int(row[1]), int(row[2]), tuple(row[3:-1]), float(row[-1])) for row in rows]


def particles_for(usual: int, rule: Stopping) -> int:
    """Few paths are shared out among enough repetitions for an interval."""
    return usual if rule.paths is None else min(usual, max(rule.paths // FEWEST_REPETITIONS, _FEWEST_PARTICLES))


def sums_of(repetitions: list[Repetition]) -> tuple[WeightMoments, np.ndarray]:
    """The moments of the estimates, and their `slope_sums`."""
    logs, _, _, scores, _ = map(np.array, zip(*repetitions, strict=True))
    weights = np.exp(logs - (logs.max() if logs.max() > ZERO else 0))
    return host_moments(logs), slope_sums(weights, scores, np)


def sample_from(repetitions: list[Repetition]) -> Sample:
    hits, steps, truncated = np.sum([(each.log_estimate > ZERO, *each[1:3]) for each in repetitions], axis=0)
    sample = sample_of(Tally._make((len(repetitions), hits, truncated, 0, steps)), sums_of(repetitions)[0])
    # A part that is worth three of the heaviest paths is met by one of them 95 times in 100.
    log_heaviest = max(each.log_heaviest for each in repetitions)
    return replace(sample, most_unseen=3 * exp(log_heaviest - sample.log_mean) / sample.paths) if hits else sample
