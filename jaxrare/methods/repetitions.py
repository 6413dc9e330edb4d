"""The size of a repetition of splitting, and what many of them come to.

Larger repetitions are more efficient, but an interval needs several.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxrare.hardware.devices import is_cpu, next_batch
from jaxrare.methods.sources import Source
from jaxrare.numerics.logs import ZERO, exp
from jaxrare.numerics.moments import host_moments
from jaxrare.numerics.seeds import SIZES, TRIAL
from jaxrare.numerics.streams import fold_in
from jaxrare.paths.chunk import Tally
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.peers import passed
from jaxrare.trust.intervals import Sample, sample_of
from jaxrare.trust.request import Request
from jaxrare.trust.stopping import DEFAULT_REL_ERROR, Stopping

FEWEST_REPETITIONS = 48

# Repetitions that differ by more than this share are thin somewhere, and most of them then fall short of their mean.
STEADY = 0.15


@dataclass(frozen=True)
class _Tuning:
    # However few paths are asked for, a repetition has so many.
    fewest_particles: int = 16
    # Unsteady repetitions are made this many times larger.
    growth: int = 4
    # The repetitions of a trial: at least, and if they are cheap enough.
    trials: tuple[int, ...] = 2, 4
    # The shares of a time limit for one trial, and for the fewest repetitions of the run.
    trial_share: float = 0.15
    run_share: float = 0.8
    # A run can stop only between batches. So a device is given this much work at a time, or this share of a limit.
    batch_work: float = 6e9
    batch_share: float = 0.025
    # A few repetitions mostly differ less than many do.
    caution: float = 1.4


_TUNING = _Tuning()


class Repetition(NamedTuple):
    log_estimate: float
    steps: int
    truncated: int
    # In rough nanoseconds.
    work: float
    # Where the method knows it: the most that one path which survived by luck can have added.
    log_heaviest: float = -math.inf


class Design(NamedTuple):
    """`repeat(keys)` runs a repetition of `particles` paths for each of up to `width` keys. It is None if the pilot
    never reached the target. A `trial`, whose repetitions may have been smaller, took this `work`. Their relative
    error is known to be at least `least_error`, however alike a few of them are.
    """

    repeat: Callable[[np.ndarray], list[Repetition]] | None
    particles: int
    levels: int
    width: int = 1
    trial: Sample | None = None
    work: float = 0.0
    least_error: float = 0.0
    source: Source | None = None

    @property
    def cost(self) -> float:
        """The steps for a relative variance of 1."""
        if self.trial is None or self.trial.hits <= 1:
            return math.inf
        return self.trial.rel_error**2 * self.trial.steps / self.trial.paths

    def tried(
        self, key_data: np.ndarray, request: Request, counts: Sequence[int], most_work: float = math.inf
    ) -> list[Repetition]:
        """Up to each of these `counts` in turn, while they all come to an end and their work allows."""
        done, most_work = list[Repetition](), request.clock.limit.work(_TUNING.trial_share, most_work)
        for count in counts:
            while len(done) < count:
                done = done + self.next_repetitions(fold_in(key_data, TRIAL), done, count, request)
            is_dear = 2 * sum(each.work for each in done) > most_work
            if is_dear or any(each.truncated for each in done) or passed(request.clock.deadline):
                break
        return done

    def with_trial(self, done: list[Repetition]) -> "Design":
        return self._replace(trial=sample_from(done), work=sum(each.work for each in done)) if done else self

    def next_repetitions(
        self, key_data: np.ndarray, done: Sequence[Repetition], count: int, request: Request
    ) -> list[Repetition]:
        """Some more toward this `count`, as many as the devices of all processes take at once."""
        repeat, devices = self.repeat, request.settings.local_devices
        assert repeat is not None
        width = self.width
        if is_cpu(devices[0]):
            # It takes them in turn, so it starts with one, which shows their work.
            batch_work = request.clock.limit.work(_TUNING.batch_share, _TUNING.batch_work)
            in_turn = int(batch_work / max(done[-1].work, 1)) if done else 1
            width = min(width, len(devices) * max(in_turn, 1))

        def rows(numbers: range) -> list[np.ndarray]:
            return [np.array(each) for each in repeat(fold_in(key_data, np.array(numbers)))]

        found = next_batch(f"splitting with {key_data.tolist()}", rows, range(len(done), count), width)
        return [Repetition(row[0], int(row[1]), int(row[2]), *row[3:]) for row in found]


def particles_for(usual: int, rule: Stopping) -> int:
    """Few paths are shared out among enough repetitions for an interval."""
    return usual if rule.paths is None else min(usual, max(rule.paths // FEWEST_REPETITIONS, _TUNING.fewest_particles))


def sample_from(repetitions: list[Repetition]) -> Sample:
    hits, steps, truncated = np.sum([(each.log_estimate > ZERO, *each[1:3]) for each in repetitions], axis=0)
    moments = host_moments(np.array([each.log_estimate for each in repetitions]))
    sample = sample_of(Tally._make((len(repetitions), hits, truncated, 0, steps)), moments)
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
    make: Callable[[int, Budget], Design], sizes: Sizes, chosen: int | None, key_data: np.ndarray, request: Request
) -> Design:
    """`make(size, budget)` designs repetitions that each give up at that budget. A size may be `chosen` by the user."""
    size, largest = (chosen or particles_for(each, request.rule) for each in sizes[:2])
    precise = min(STEADY, (request.rule.rel_error or DEFAULT_REL_ERROR) / 2 * math.sqrt(3 * sizes.fewest))
    limit, design = request.clock.limit, _tried(make, size, key_data, request)
    while design.trial is not None and size < largest and not _spread(design.trial) < precise:
        work = design.work / design.trial.paths
        affordable = limit.work(_TUNING.run_share) / (sizes.fewest * max(work, 1))
        is_hopeless = size >= sizes.hopeless and not design.trial.rel_error < _TUNING.caution
        if affordable < 2 or is_hopeless or passed(limit.deadline):
            break
        growth = _TUNING.growth if affordable >= _TUNING.growth else 2
        size = min(growth * size, largest)
        if _TUNING.trials[-1] * growth * work > limit.work(_TUNING.trial_share):
            return make(size, Budget(math.inf))._replace(trial=design.trial, work=design.work)
        design = _tried(make, size, key_data, request)
    return design if design.trial is not None and design.trial.hits else design._replace(repeat=None)


def _spread(trial: Sample) -> float:
    """A bound on what is unseen widens the interval too, but shrinks faster as the repetitions add up."""
    return max(trial.rel_error, trial.most_unseen / 6)


def least_need(design: Design, fewest: int, request: Request) -> float:
    """The share of a time limit that the `fewest` repetitions take."""
    assert design.trial is not None
    return fewest * design.work / design.trial.paths / request.clock.limit.work(1)


def _tried(make: Callable[[int, Budget], Design], size: int, key_data: np.ndarray, request: Request) -> Design:
    """It has no trial if no repetition came to an end."""
    done = make(size, request.clock.limit.budget(_TUNING.trial_share)).tried(
        fold_in(fold_in(key_data, SIZES), size), request, _TUNING.trials
    )
    design = make(size, Budget(math.inf)).with_trial([each for each in done if not each.truncated])
    trial = design.trial and replace(design.trial, rel_error=_TUNING.caution * design.trial.rel_error)
    return design._replace(trial=trial)
