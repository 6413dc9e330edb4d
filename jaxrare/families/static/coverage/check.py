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
from jaxrare.families.static.coverage.listing import Evaluator
from jaxrare.families.static.coverage.search import FunctionSearch, Part, evenly_chosen
from jaxrare.hardware.clock import Clock
from jaxrare.numerics.logs import exp, log_sum
from jaxrare.numerics.seeds import COVERAGE
from jaxrare.numerics.streams import fold_in
from jaxrare.paths.runner import Settings
from jaxrare.trust.checks import NO_TIME, NotRun, Unseen, named
from jaxrare.trust.intervals import Sample

# Sharing out an event among parts that overlap, so that their probabilities add up.
#
# The parts are put in order, and each owns what none before it has. A part may be blind to some of its own branch: its
# particles may have gone another way. So it comes after any part that has seen more of it.
#
# A rare branch comes before all that are not rare, however much they have seen of it. They met it by luck, and would
# not again.

# A part is blind if another finds this many times as much where the two overlap, and that is this share of it.
_FAR_MORE, _BLIND = 4.0, 0.05
# Parts that would own less than this share of the answer are left out.
_LEAST_SHARE = 5e-4
_RARE, _USUAL, _END, _WHOLE, _INFLATED, _SMALL = range(6)
_POINTS, _FEWEST_POINTS, _MANY = 4096, 32, 48


class Owner(NamedTuple):
    """The `part` owns this `share` of the event, which is this `portion` of itself, and these of its `scores`."""

    part: Part
    share: float
    portion: float
    scores: np.ndarray


def owners_of(evaluator: Evaluator, parts: list[Part]) -> list[Owner]:
    """In order. The last is a search of the whole event, if there is one, so that nothing is without an owner."""
    if not parts:
        return []
    points = [evenly_chosen(part.subset_run.scores, max(_POINTS // len(parts), _FEWEST_POINTS)) for part in parts]
    home = np.repeat(np.arange(len(parts)), [len(each) for each in points])
    logs = np.array([part.subset_run.log_estimate for part in parts])
    masses = (np.exp(logs - logs.max()) / np.bincount(home))[home]
    is_member = members(evaluator, parts, np.vstack(points))
    rank = np.array(list(map(_rank, parts)))
    is_rare = rank == _RARE
    if len(parts) > _MANY:
        # Each owner costs a population, so small ones are left to the whole unless that is blind to them.
        rank[(rank < _WHOLE) & (logs < log_sum(logs[rank < _WHOLE]) + math.log(_BLIND))] = _SMALL

    found, is_free = list[tuple[int, float, np.ndarray]](), np.ones(len(home), bool)
    while (left := np.bincount(home, masses * is_free)).max() > _LEAST_SHARE:
        # Row k, column j: what part j finds within the branch of part k.
        within = np.array([np.bincount(home, masses * is_free * row) for row in is_member])
        excess = np.where(is_rare[:, None] & ~is_rare, 0.0, within - _FAR_MORE * within.T)
        blindness = np.maximum(excess.max(axis=1) / np.maximum(left, 1e-300), _BLIND)
        # Of those that are alike, the one whose branch holds most of the others comes first.
        order = np.lexsort((-within.sum(axis=1), rank, blindness, rank != _RARE, left <= _LEAST_SHARE))
        found.append((chosen := order[0], left[chosen], points[chosen][is_free[home == chosen]]))
        is_free &= ~is_member[chosen] & (home != chosen)
    wholes = [number for number, part in enumerate(parts) if part.source is None]
    if wholes and found[-1][0] not in wholes:
        found.append((wholes[0], 0.0, points[wholes[0]][:0]))
    total = sum(mass for _, mass, _ in found)
    return [
        Owner(parts[number], mass / total, len(scores) / len(points[number]), scores) for number, mass, scores in found
    ]


def _rank(part: Part) -> int:
    """A search of the whole has the least to guide it."""
    if part.source is not None:
        return _RARE if part.is_rare else _END if part.subset_run.task.branch.threshold else _USUAL
    return _INFLATED if part.subset_run.task.inflation > 1 else _WHOLE


def members(evaluator: Evaluator, parts: list[Part], scores: np.ndarray) -> np.ndarray:
    """For each part and each of these points of the event, whether it takes the part's branch."""
    found, branching = np.ones((len(parts), len(scores)), bool), [n for n, part in enumerate(parts) if part.source]
    if branching:
        found[branching] = evaluator.distances([parts[n].subset_run.task for n in branching], scores) == 0
    return found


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
