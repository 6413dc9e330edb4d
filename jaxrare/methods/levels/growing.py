"""Choosing how many paths a repetition follows at a time: more are more efficient, but an interval needs several."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxrare.learning.splitting import Repetition
from jaxrare.methods.levels.design import Design, particles_for, sample_from
from jaxrare.numerics.streams import fold_in
from jaxrare.runtime.peers import now, passed, time_left
from jaxrare.trust.keys import TRIAL
from jaxrare.trust.request import Request
from jaxrare.trust.samples import Sample
from jaxrare.trust.stopping import DEFAULT_REL_ERROR

_GROWTH, _TRIALS = 4, 4
# Repetitions that differ by more than this share are thin somewhere, and most of them then fall short of their mean.
STEADY = 0.15
# A few repetitions mostly differ less than many do.
_CAUTION = 1.4


class Sizes(NamedTuple):
    """The `first` size to try, and the `largest`. An interval needs the `fewest` repetitions.

    Growing is given up if trials of the size `hopeless` still differ by as much as their mean.
    """

    first: int
    largest: int
    fewest: int
    hopeless: float = math.inf


def grown(
    make: Callable[[int, float], Design], sizes: Sizes, chosen: int | None, words: np.ndarray, request: Request
) -> Design:
    """`make(size, deadline)` designs repetitions that give up at the deadline. A size may be `chosen` by the user."""
    size, largest = (chosen or particles_for(each, request.rule) for each in sizes[:2])
    deadline = request.clock.share(0.2)
    precise = min(STEADY, (request.rule.rel_error or DEFAULT_REL_ERROR) / 2 * math.sqrt(3 * sizes.fewest))
    design = _tried(make, size, words, request, deadline)
    while design.trial is not None and size < largest and not _spread(design.trial) < precise:
        seconds = design.seconds / design.trial.paths
        affordable = time_left(request.clock.share(0.7)) / (sizes.fewest * max(seconds, 1e-9))
        if affordable < 2 or (size >= sizes.hopeless and not design.trial.rel_error < _CAUTION):
            break
        growth = _GROWTH if affordable >= _GROWTH else 2
        size, dearer = min(growth * size, largest), growth * seconds
        if _TRIALS * dearer > time_left(deadline):
            return make(size, math.inf)._replace(trial=design.trial, seconds=design.seconds)
        design = _tried(make, size, words, request, deadline)
    return design if design.trial is not None and design.trial.hits else design._replace(repeat=None)


def _spread(trial: Sample) -> float:
    """A bound on what is unseen widens the interval too, but shrinks faster as the repetitions add up."""
    return max(trial.rel_error, trial.most_unseen / 6)


def least_need(design: Design, fewest: int, request: Request) -> float:
    """The share of the time left that the `fewest` repetitions take."""
    assert design.trial is not None
    return fewest * design.seconds / design.trial.paths / max(time_left(request.clock.deadline), 1e-9)


def _tried(
    make: Callable[[int, float], Design], size: int, words: np.ndarray, request: Request, deadline: float
) -> Design:
    """It has no trial if no repetition came to an end."""
    hurried, keys = make(size, deadline), fold_in(fold_in(words, TRIAL), size)
    started, done = now(), list[Repetition]()
    while len(done) < _TRIALS and not (done and (passed(deadline) or done[-1].truncated)):
        done += hurried.next_repetitions(keys, range(len(done), _TRIALS), request.settings)
    ended = [each for each in done if not each.truncated]
    trial = sample_from(ended) if ended else None
    trial = trial and replace(trial, rel_error=_CAUTION * trial.rel_error)
    return make(size, math.inf)._replace(trial=trial, seconds=now() - started)
