"""What stopping, the verdict and studies ask of any method: independent, unbiased draws."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxrare.runtime.peers import now, passed
from jaxrare.trust.checks import Search
from jaxrare.trust.samples import Sample
from jaxrare.trust.verdict import BETTER, ENOUGH_HITS, ExactReference, Finding

# The work of a step in a table, in rough nanoseconds.
PLAIN_STEP = 15.0


class Traits(NamedTuple):
    """Every draw is 0 or 1 if it `counts_hits`. `better` is what a warning advises beside more paths.

    An interval needs `enough` effective draws. A method that `is_ensemble` samples what the search of a chain has
    found. One that `bounds_unseen` has a bound of its own on what it can miss, and needs no search.
    """

    is_probability: bool = True
    counts_hits: bool = False
    better: str = BETTER
    enough: int = ENOUGH_HITS
    is_ensemble: bool = False
    bounds_unseen: bool = False


class Pace(NamedTuple):
    """How draws are counted, and at which counts a run looks at its interval.

    A `pilot` of a few draws brings the first look forward if they are dear. A `patient` run goes on while one draw
    makes much of the variance. `step_work` is that of one step, in rough nanoseconds.
    """

    noun: str
    first_look: int
    most_growth: float
    pilot: int = 0
    patient: bool = True
    paths_per_draw: int = 1
    step_work: float = PLAIN_STEP


class Estimator(ABC):
    """Draws whose mean is the answer, for one replication or for a batch that run side by side.

    Lists have an entry for each replication. A draw's value depends on the replication's key and its own number alone.
    """

    traits: Traits
    pace: Pace
    known: list[ExactReference]
    # The checks that apply beside those of the sample and of what is known, and the share of the time that they leave.
    searches: Sequence[Search] = ()
    drawing_time: float = 1
    hit_noun = "hits"

    @property
    @abstractmethod
    def count(self) -> int:
        """The draws that each replication has."""

    @abstractmethod
    def extend(self, count: int, deadline: float, report: Callable[[], None]) -> None:
        """Draw until there are `count` or the deadline passes, and `report` now and then. Some are always drawn."""

    @abstractmethod
    def samples(self) -> list[Sample]:
        """The draws so far, and their work."""

    def log_bound(self, index: int, thorough: bool) -> float:
        """No draw of this replication exceeds it."""
        return math.inf

    def findings(self, sample: Sample) -> list[Finding]:
        """Faults that only this kind of draw can show."""
        return []


class JobEstimator(Estimator):
    """For one replication whose draws come from numbered jobs on the host."""

    _round_seconds = 0.0

    @abstractmethod
    def _round(self, count: int) -> None:
        """Add some draws, but no more than make `count`."""

    def extend(self, count: int, deadline: float, report: Callable[[], None]) -> None:
        # An interval needs two draws.
        while self.count < count and (self.count < 2 or not passed(deadline - self._round_seconds)):
            started = now()
            self._round(count)
            self._round_seconds = now() - started
            report()
