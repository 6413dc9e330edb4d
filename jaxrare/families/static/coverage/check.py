"""The check `coverage` of a function of random inputs: a sample beside the search of the function's branches.

The search's particles show where the event is. A sample lacks a part where its weights would be beyond any that it has.
"""

import math
import threading
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxrare.families.static.coverage.function import Function
from jaxrare.families.static.coverage.partition import Owner, owners_of
from jaxrare.families.static.coverage.search import FunctionSearch, Part
from jaxrare.hardware.clock import Clock
from jaxrare.numerics.logs import exp
from jaxrare.numerics.streams import fold_in
from jaxrare.paths.runner import Settings
from jaxrare.trust.checks import NO_TIME, NotRun, Unseen
from jaxrare.trust.conditions import named
from jaxrare.trust.keys import COVERAGE
from jaxrare.trust.samples import Sample

# The search may overrun a time limit by this many seconds.
GRACE = 2
# A part that the search has weighed is surely worth its estimate over this.
_ROUGH = 4
# One particle may lie far out by chance, and have a few copies.
_FEWEST_PARTICLES = 4

# From the rows of some normal scores to the log of the weight that a sample would have at each.
LogWeights = Callable[[np.ndarray], np.ndarray]


class Lacking(NamedTuple):
    """These `scores` of a `part` are worth this `share` of an estimate."""

    share: float
    part: Part
    scores: np.ndarray


class Searched:
    """A finished search, and the `owners` of its parts."""

    def __init__(self, search: FunctionSearch) -> None:
        self.search = search

    @cached_property
    def owners(self) -> list[Owner]:
        with np.errstate(all="ignore"):
            return owners_of(self.search.evaluator, self.search.parts)

    def lacking(self, log_weights: LogWeights, log_limit: float, log_estimate: float) -> tuple[float, list[Lacking]]:
        """The share of an estimate that lies at weights above a limit, and its parts, the largest first."""
        found = []
        for part in self.search.parts:
            scores = part.subset_run.scores[log_weights(part.subset_run.scores) > log_limit]
            if len(scores) >= _FEWEST_PARTICLES:
                mass = exp(min(part.subset_run.log_estimate - log_estimate, 100))
                found.append(Lacking(mass * len(scores) / len(part.subset_run.scores), part, scores))
        if not found:
            return 0.0, []
        # Parts overlap, so only what each owns adds up.
        shares = {id(each.part): each.share for each in found}
        owned = sum(shares.get(id(each.part), 0) * each.portion for each in self.owners)
        return max(owned, *shares.values()), sorted(found, key=lambda each: -each.share)

    def compared(
        self, log_weights: LogWeights, log_limit: float, run: Sample, width: float, advice: Callable[[np.ndarray], str]
    ) -> Unseen | NotRun:
        """The `advice` describes the scores that the run lacks, and says what to do."""
        share, parts = self.lacking(log_weights, log_limit, run.log_mean)
        if not Unseen(share, share).matters(width):
            conditions = self.search.conditions()
            return Unseen(share, conditions=conditions) if self.search.finished else NotRun(NO_TIME.reason, conditions)
        largest = [each.part for each in parts if each.share > parts[0].share / _ROUGH]
        causes = [each for each in self.search.conditions(largest) if each not in self.search.conditions()]
        warning = (
            f"A search of the function's branches found a part of the event that this run all but never visits, worth "
            f"about {share:.2g} times the estimate{f', by way of {named(causes)}' if causes else ''}. "
            + advice(parts[0].scores)
        )
        return Unseen(share, share, warning, share / _ROUGH > width, self.search.conditions(largest))


def log_heaviest(run: Sample) -> float:
    """A weight that the run has not come near. Its largest is passed by a little all the time."""
    return run.log_mean + math.log(2 * run.largest_share * run.paths)


class FunctionCoverage:
    """A function's search belongs to the model, so one, on a key of its own, serves all methods and replications."""

    def __init__(self, make_function: Callable[[], Function], key_data: np.ndarray) -> None:
        self._make_function, self._key_data, self._lock = make_function, fold_in(key_data, COVERAGE), threading.Lock()
        self._kept: Searched | None = None

    def searched(self, settings: Settings, clock: Clock) -> Searched:
        """Needs float64."""
        with self._lock:
            if self._kept is None:
                function, devices = self._make_function(), settings.local_devices
                self._kept = Searched(FunctionSearch(function, self._key_data, devices, clock, clock.deadline + GRACE))
            return self._kept
