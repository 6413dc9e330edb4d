"""The size of a repetition of splitting, and what many of them come to.

Larger repetitions are more efficient, but an interval needs several.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxrare.hardware.devices import Device, next_batch, next_jobs
from jaxrare.numerics.logs import ZERO, exp
from jaxrare.numerics.moments import WeightMoments, host_moments
from jaxrare.numerics.streams import fold_in
from jaxrare.paths.chunk import Tally
from jaxrare.paths.profile import slope_sums
from jaxrare.paths.runner import Settings
from jaxrare.runtime.peers import now, passed, time_left
from jaxrare.trust.keys import TRIAL
from jaxrare.trust.request import Request
from jaxrare.trust.samples import Sample, sample_of
from jaxrare.trust.stopping import DEFAULT_REL_ERROR, Stopping

FEWEST_REPETITIONS = 48
_FEWEST_PARTICLES = 16

_GROWTH, _TRIALS = 4, 4
# Repetitions that differ by more than this share are thin somewhere, and most of them then fall short of their mean.
STEADY = 0.15
# A few repetitions mostly differ less than many do.
_CAUTION = 1.4


class Repetition(NamedTuple):
    log_estimate: float
    steps: int
    truncated: int
    # The mean scores of the paths that hit.
    scores: tuple[float, ...] = ()
    # Where the method knows it: the most that one path which survived by luck can have added.
    log_heaviest: float = -math.inf


class SideBySide(NamedTuple):
    """`repeat(keys)` runs a repetition for each of up to `width` keys at once."""

    repeat: Callable[[np.ndarray], list[Repetition]]
    width: int


class Design(NamedTuple):
    """`repeat(key_data, device)` starts `particles` paths. It is None if the pilot never reached the target.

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

    def next_repetitions(self, key_data: np.ndarray, numbers: range, settings: Settings) -> list[Repetition]:
        """The first of the `numbers`, as many as the devices of all processes take at once."""
        repeat, name = self.repeat, f"splitting with {key_data.tolist()}"
        assert repeat is not None

        def row(found: Repetition) -> np.ndarray:
            return np.array([*found[:3], *found.scores, found.log_heaviest])

        if isinstance(repeat, SideBySide):
            batch = repeat.repeat
            rows = next_batch(
                name, lambda mine: list(map(row, batch(fold_in(key_data, np.array(mine))))), numbers, repeat.width
            )
        else:
            devices = settings.local_devices[:1] if self.in_python else settings.local_devices
            rows = next_jobs(
                name, lambda number, device: row(repeat(fold_in(key_data, number), device)), numbers, devices
            )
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


class Sizes(NamedTuple):
    """The `first` size to try, and the `largest`. An interval needs the `fewest` repetitions.

    Growing is given up if trials of the size `hopeless` still differ by as much as their mean.
    """

    first: int
    largest: int
    fewest: int
    hopeless: float = math.inf


def grown(
    make: Callable[[int, float], Design], sizes: Sizes, chosen: int | None, key_data: np.ndarray, request: Request
) -> Design:
    """`make(size, deadline)` designs repetitions that give up at the deadline. A size may be `chosen` by the user."""
    size, largest = (chosen or particles_for(each, request.rule) for each in sizes[:2])
    deadline = request.clock.share(0.2)
    precise = min(STEADY, (request.rule.rel_error or DEFAULT_REL_ERROR) / 2 * math.sqrt(3 * sizes.fewest))
    design = _tried(make, size, key_data, request, deadline)
    while design.trial is not None and size < largest and not _spread(design.trial) < precise:
        seconds = design.seconds / design.trial.paths
        affordable = time_left(request.clock.share(0.7)) / (sizes.fewest * max(seconds, 1e-9))
        if affordable < 2 or (size >= sizes.hopeless and not design.trial.rel_error < _CAUTION):
            break
        growth = _GROWTH if affordable >= _GROWTH else 2
        size, dearer = min(growth * size, largest), growth * seconds
        if _TRIALS * dearer > time_left(deadline):
            return make(size, math.inf)._replace(trial=design.trial, seconds=design.seconds)
        design = _tried(make, size, key_data, request, deadline)
    return design if design.trial is not None and design.trial.hits else design._replace(repeat=None)


def _spread(trial: Sample) -> float:
    """A bound on what is unseen widens the interval too, but shrinks faster as the repetitions add up."""
    return max(trial.rel_error, trial.most_unseen / 6)


def least_need(design: Design, fewest: int, request: Request) -> float:
    """The share of the time left that the `fewest` repetitions take."""
    assert design.trial is not None
    return fewest * design.seconds / design.trial.paths / max(time_left(request.clock.deadline), 1e-9)


def _tried(
    make: Callable[[int, float], Design], size: int, key_data: np.ndarray, request: Request, deadline: float
) -> Design:
    """It has no trial if no repetition came to an end."""
    hurried, keys = make(size, deadline), fold_in(fold_in(key_data, TRIAL), size)
    started, done = now(), list[Repetition]()
    while len(done) < _TRIALS and not (done and (passed(deadline) or done[-1].truncated)):
        done += hurried.next_repetitions(keys, range(len(done), _TRIALS), request.settings)
    ended = [each for each in done if not each.truncated]
    trial = sample_from(ended) if ended else None
    trial = trial and replace(trial, rel_error=_CAUTION * trial.rel_error)
    return make(size, math.inf)._replace(trial=trial, seconds=now() - started)
