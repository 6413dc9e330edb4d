"""The search for a route that a sample of a Markov chain has missed.

Sweeps of a weighted ensemble estimate the answer anew. They share no proposal with the method, and take every rare
step. If they find clearly more than the sample did, the sample lacks a part of the event.
"""

import math
import threading
import time
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxrare.learning.ensemble import Ensemble, Routes, Sweep
from jaxrare.learning.spaces import Space
from jaxrare.numerics.logs import exp
from jaxrare.numerics.streams import fold_in
from jaxrare.runtime.peers import now, passed, peers, share
from jaxrare.trust.checks import NO_HIT, NO_TIME, SHIFT, NotRun, Unseen
from jaxrare.trust.samples import Sample

ROUTE_SEARCH = "route search"


class _Stage(NamedTuple):
    """Up to `most` sweeps of this `size`. Their spread is taken as if one more had been off by the share `usual`."""

    size: int
    most: int
    usual: float


_STAGES = (_Stage(512, 3, 0.1), _Stage(2048, 4, 0.04), _Stage(8192, 6, 0.02))
# Where larger sweeps are too dear, up to this many of the smallest may settle a doubt.
_MOST_SMALL_SWEEPS = 6
_SCHEDULE = [(stage, number) for stage in _STAGES for number in range(stage.most)]
# In rough nanoseconds: what the search may always spend, and what it may on an alarming answer, and on one sweep.
_USUAL_WORK, _MOST_WORK, _LONGEST_SWEEP = 4e8, 4e9, 2e10
# For each path of its size, what a sweep may spend before it shrinks.
_FULL_WORK = 2e6
# An excess under this share of the estimate is no reason to spend more, and one under the second is ruled out.
_ALARMING, _RESOLUTION = 0.08, 0.12
_FAR_SHORT = 0.8
# In standard errors.
_SURE, _LIKELY = 3.5, 2.0
# The search may overrun a time limit by this many seconds.
_GRACE = 1.5
_MAX_STEPS = 10**6
# The chance of one step, and the order of magnitude of two together.
_VERY_RARE, _VERY_RARE_ORDER = 1e-4, 7


class _Comparison(NamedTuple):
    """What some sweeps found, in units of the sample's estimate. `error` is the standard error of their `mean`.

    `by_rare_steps` is the part that takes one or two steps too rare for the sample's number of transitions. If the
    sample took its steps as the model does, the part with one such step is `out_of_reach`.
    """

    mean: float
    error: float
    lowest: float
    by_rare_steps: float
    out_of_reach: float
    sweeps: int

    @property
    def least_missed(self) -> float:
        """A lower confidence bound on the part that the sample lacks."""
        excess = min(self.mean - _SURE * self.error, self.lowest) - 1
        return max(excess if self.sweeps > 2 else 0.0, self.out_of_reach / 2 if self.sweeps > 1 else 0.0)

    def is_alarming(self, width: float) -> bool:
        too_high = self.mean - 1 > max(_ALARMING, 1.5 * width)
        return too_high or self.out_of_reach > SHIFT * width or self.cannot_tell(width)

    def is_in_doubt(self, width: float) -> bool:
        """Whether an excess is likely, but not sure."""
        is_likely = self.is_alarming(width) and self.mean - 1 > _LIKELY * self.error
        return is_likely and self.least_missed <= SHIFT * width

    def cannot_tell(self, width: float) -> bool:
        """Sweeps that miss much of what the sample has cannot show that it has the rare steps which they found."""
        return self.mean + _LIKELY * self.error < _FAR_SHORT and self.by_rare_steps > 2 * width

    def is_clear(self, width: float) -> bool:
        return not self.is_alarming(width) and self.mean - 1 + _LIKELY * self.error < max(_RESOLUTION, width)


class RouteSearch:
    """For one model and question. The sweeps depend on `words` alone, so pilots and replications share them."""

    def __init__(self, make_space: Callable[[], Space], words: np.ndarray) -> None:
        self._make_space, self._words = make_space, words
        self._done: dict[tuple[int, int], Sweep] = {}
        self._begun: dict[tuple[int, int], Ensemble] = {}
        self._lock = threading.Lock()
        self.seconds = 0.0

    @cached_property
    def space(self) -> Space:
        return self._make_space()

    @property
    def has_swept(self) -> bool:
        """Whether the one sweep that every look needs is done."""
        return (_STAGES[0].size, 0) in self._done

    def look(self, sample: Sample, width: float, deadline: float, better: str, crude: bool) -> Unseen | NotRun:
        """The sample is `crude` if its paths take each step with the model's own probability."""
        if sample.hits == 0:
            return NO_HIT
        deadline = max(deadline, now() + _GRACE)
        # Well under a quarter of the whole, if a transition takes this long in a kernel that has two cores.
        allowed = max(_USUAL_WORK, sample.steps * (5 + self.space.operations / 20) / 8)
        first = self._sweep(_STAGES[0].size, 0, deadline)
        if first.unfinished:
            return NO_TIME if passed(deadline) else NotRun("the paths are too long")
        spent, sweeps, found = first.work, [first], _compared([first], _STAGES[0].usual, sample, crude)
        is_small = True
        for stage, number in _SCHEDULE[1:]:
            # A new stage is of use only if it can have two sweeps, each about three times as dear.
            cost = sweeps[-1].work * (1 if number else 2 * 3)
            affordable = spent + cost <= (max(allowed, _MOST_WORK) if found.is_alarming(width) else allowed)
            # A sweep or two may be far too high by chance.
            affordable |= stage is _STAGES[0] and found.is_alarming(width) and found.mean - 1 > found.error
            if found.least_missed > width or found.is_clear(width) or not affordable:
                break
            if (latest := self._sweep(stage.size, number, deadline)).unfinished:
                break
            spent, sweeps = spent + latest.work, [*sweeps, latest] if number else [latest]
            is_small = stage is _STAGES[0]
            if len(sweeps) > 1 and (len(sweeps) > 2 or found.least_missed <= SHIFT * width):
                found = _compared(sweeps, stage.usual, sample, crude)
        while is_small and 1 < len(sweeps) < _MOST_SMALL_SWEEPS and found.is_in_doubt(width):
            if (latest := self._sweep(_STAGES[0].size, len(sweeps), deadline)).unfinished:
                break
            sweeps.append(latest)
            found = _compared(sweeps, _STAGES[0].usual, sample, crude)
        return self._reported(found, sweeps[-1].routes, width, better)

    def finds_rare_steps(self, deadline: float, very: bool = False) -> bool:
        """Whether a part of the answer that matters comes by rare steps; if `very`, by ones too rare for splitting."""
        routes = self._sweep(_STAGES[0].size, 0, deadline).routes
        by_one, by_two = routes.share[routes.chance < _VERY_RARE].sum(), routes.by_order[_VERY_RARE_ORDER:].sum()
        return bool((max(by_one, by_two) if very else routes.share.sum()) > _ALARMING)

    def _sweep(self, size: int, number: int, deadline: float) -> Sweep:
        """The first process runs it, so that all decide alike. One that the time cut short can go on later."""
        with self._lock:
            if (size, number) in self._done:
                return self._done[size, number]
            words, is_first = fold_in(fold_in(self._words, size), number), peers().rank == 0

            def run() -> dict[str, object]:
                ensemble = self._begun.pop((size, number), None) or Ensemble(self.space, size, words, size * _FULL_WORK)
                found = ensemble.run(_MAX_STEPS, _LONGEST_SWEEP, deadline)
                self._begun |= {(size, number): ensemble} if found.unfinished else {}
                return {"figures": found[:-1], **found.routes._asdict()}

            started = time.monotonic()
            arrays = share("a route search", run if is_first else dict)[0]
            self.seconds += time.monotonic() - started
            log_estimate, steps, work, unfinished, shrinkage = arrays.pop("figures")
            found = Sweep(log_estimate, int(steps), work, int(unfinished), shrinkage, Routes(**arrays))
            if not (found.unfinished and passed(deadline)):
                self._done[size, number] = found
            return found

    def _reported(self, found: _Comparison, routes: Routes, width: float, better: str) -> Unseen:
        part = max(found.mean - 1, found.out_of_reach, 0)
        if sure := found.least_missed > SHIFT * width:
            claim = "found a part of the event that the sample lacks"
        elif found.is_alarming(width) and (found.mean - 1 > _LIKELY * found.error or found.out_of_reach > width):
            claim = "suggests that the sample lacks a part of the event"
        elif found.cannot_tell(width):
            claim, part = "found a part of the event that the sample may or may not have", found.by_rare_steps
        else:
            return Unseen(part, found.least_missed)
        warning = (
            f"A search that takes every unlikely step {claim}, worth about {part:.2g} times the estimate."
            f"{self._example(routes, part / max(found.mean, 1e-300))} Use {better}."
        )
        return Unseen(part, found.least_missed if sure else width, warning, sure)

    def _example(self, routes: Routes, share: float) -> str:
        """The least likely step that could account for this share of what the sweep found."""
        enough = np.flatnonzero(routes.share > share / 5)
        if not len(enough):
            return ""
        index = enough[np.argmin(routes.chance[enough])]
        before, after = (self.space.name(states[index]) for states in (routes.before, routes.after))
        return f" One route takes the transition {before} -> {after}, whose probability is {routes.chance[index]:.1g}."


def _compared(sweeps: Sequence[Sweep], usual: float, sample: Sample, crude: bool) -> _Comparison:
    ratios = np.array([exp(min(each.log_estimate - sample.log_mean, 100)) for each in sweeps])
    mean, count = float(ratios.mean()), len(ratios)
    usual *= math.sqrt(max(each.shrinkage for each in sweeps))
    spread = math.sqrt((np.sum((ratios - mean) ** 2) + (usual * mean) ** 2) / count)
    error = math.hypot(spread / math.sqrt(count), np.nan_to_num(sample.rel_error) / math.sqrt(sample.paths))
    beyond = math.ceil(math.log10(max(sample.steps, 1)))
    by_rare_steps = np.mean(ratios * [each.routes.by_order[beyond:].sum() for each in sweeps])
    by_one_step = np.min(ratios * [each.routes.share[each.routes.chance * sample.steps < 1].sum() for each in sweeps])
    return _Comparison(mean, error, float(ratios.min()), float(by_rare_steps), float(by_one_step) * crude, count)
