"""A fault tree's mean time to failure, as the integral of its chance of lasting. That factors over its parts.

Over the log of the time the integrand is smooth and vanishes at both ends, so the trapezoid rule converges
exponentially.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import pdtr, pdtrc

from jaxrare.families.fault_trees.solvers.circuit import Diagram
from jaxrare.families.fault_trees.tree import Event
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.problem import reduce_chain
from jaxrare.families.markov.questions.totals import MeanTime
from jaxrare.families.markov.solvers.uniformisation import (
    SOLVING,
    TINY,
    TOLERANCE,
    Floats,
    by_squaring,
    squaring_work,
    ticks_of,
)
from jaxrare.families.markov.solvers.values import log_values_from
from jaxrare.numerics.logs import exp, log, log_poisson
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError

# The chance that a CTMC has not yet reached its target, at many times. Each keeps its relative accuracy.

_BLOCK = 64
# Poisson probabilities further than this many standard deviations from the mean underflow.
_SPREAD = 40
# A smaller chance of lasting counts as 0. Over a mean time of at most the second, that loses nothing.
_NOTHING, LONGEST = 1e-280, 1e200


class Lifetime:
    """From no state is the mean time left above `longest`, which is infinite unless the target is certain.

    The ticks of uniformisation that have been taken serve all later calls.
    """

    def __init__(self, chain: Chain, target: str, budget: Budget) -> None:
        self._budget = budget
        log_means = log_values_from(chain, MeanTime(target), np.ones(chain.states, bool), budget)
        is_certain = np.all(log_means[chain.start > 0] < np.inf)
        self.longest = math.inf
        if is_certain:
            self.longest = min(exp(log_means[log_means < np.inf].max()), 2 * LONGEST)
        problem = reduce_chain(chain, Reach(target, time=1.0))
        self._ticks = ticks_of(problem) if problem.rows > problem.random_start else None
        # The chance of a start from which the target cannot be reached.
        self._safe = float(chain.start[~chain.mask(target)].sum())
        if self._ticks is not None:
            self._safe = float(problem.probability[(problem.source < 0) & ~problem.useful].sum())
            # From each state, after the ticks so far: the chance of no hit yet, and of one at the next tick.
            self._lasting, self._ending = np.ones(len(self._ticks.hit)), self._ticks.hit
            self._numbers = Floats(self._ticks.matrix)
        # From the start, the chance of no hit within each number of ticks; and at any later tick, that of a hit.
        self._by_ticks: list[float] = []
        self._hazard: float | None = None

    def survival(self, times: np.ndarray) -> np.ndarray:
        """The `times` rise."""
        if (ticks := self._ticks) is None:
            return np.full(len(times), self._safe)
        means = ticks.rate * times
        if (work := squaring_work(ticks, means[-1], self._budget)) is None:
            return self._safe + self._ticked(means, self._budget)
        try:
            return self._safe + self._ticked(means, Budget(work / 2, self._budget.deadline))
        except LimitError:
            self._budget.spend(work, SOLVING)
            # A path that can no longer hit has lasted.
            lasting = replace(ticks, hit=ticks.miss, miss=ticks.hit)
            logs = by_squaring(lasting, means, np.zeros(len(ticks.hit)), self._budget)
            return self._safe + np.exp(logs) @ ticks.start

    def _ticked(self, means: np.ndarray, budget: Budget) -> np.ndarray:
        while self._hazard is None and len(self._by_ticks) < _window(means[-1]).stop:
            budget.spend(2 * _BLOCK * self._numbers.work, SOLVING)
            self._tick()
        known, found = np.array(self._by_ticks), np.zeros(len(means))
        for place, mean in enumerate(means):
            window = _window(mean)
            counts = np.arange(min(window.start, len(known)), min(window.stop, len(known)))
            found[place] = np.exp(log_poisson(counts, mean)) @ known[counts]
        if self._hazard is None:
            return found
        # The later terms are a geometric series, which under Poisson weights is another Poisson tail.
        log_factor = -means * self._hazard - (len(known) - 1) * math.log1p(-self._hazard)
        return found + np.exp(log(known[-1]) + log_factor + log(pdtrc(len(known) - 1, means * (1 - self._hazard))))

    def _tick(self) -> None:
        ticks = self._ticks
        assert ticks is not None
        for _ in range(_BLOCK):
            self._by_ticks.append(float(ticks.start @ self._lasting))
            lasting, ending = self._lasting, self._ending
            self._lasting, self._ending = self._numbers.advance(lasting) + ticks.miss, self._numbers.advance(ending)
        for column in (self._lasting, self._ending):
            column[column < TINY] = 0  # Subnormal numbers are slow.
        if self._by_ticks[-1] < _NOTHING:
            self._by_ticks[-1], self._hazard = 0.0, 0.0
        elif not ticks.miss.any():
            hazards = ending[lasting > TINY] / lasting[lasting > TINY]
            if hazards.max() <= hazards.min() * (1 + TOLERANCE):
                self._hazard = float(hazards.min())


def _window(mean: float) -> range:
    """The numbers of ticks that can come in a time with this mean number."""
    spread = _SPREAD * math.sqrt(mean) + 200
    return range(max(int(mean - spread), 0), int(mean + spread))


_DOING = "Integrating the tree's reliability"
_FIRST_STEP, _FINEST_STEP = 1 / 8, 1 / 1024
# The times that are added at once while the end is sought, and the most that the diagram is given at once.
_ADDED, _BATCH = 16, 64
# At the first time, an event has failed by its rate with at most this chance.
_EARLY = 1e-7
# In rough nanoseconds.
_WORK_OF_A_NODE = 4000


class EventLifetime(NamedTuple):
    """A `Lifetime` in closed form."""

    event: Event

    @property
    def longest(self) -> float:
        if self.event.rate:
            return self.event.phases / self.event.rate
        return 0.0 if self.event.chance == 1 else math.inf

    def survival(self, times: np.ndarray) -> np.ndarray:
        return (1 - (self.event.chance or 0.0)) * pdtr(self.event.phases - 1, self.event.rate * times)


def mean_time(diagram: Diagram, parts: Sequence[Lifetime | EventLifetime], total_rate: float, budget: Budget) -> float:
    """There is a part for each leaf. No failure comes faster than the `total_rate`."""
    certain = {leaf for leaf, part in enumerate(parts) if part.longest < math.inf}
    if not diagram.holds(certain):
        return math.inf
    # The top is down once all those are, which bounds the rest of the integral.
    if (longest := sum(parts[leaf].longest for leaf in certain)) > LONGEST:
        raise LimitError(f"{_DOING} would pass the range of a float.")

    def survival(times: np.ndarray) -> np.ndarray:
        curves = {part: part.survival(times) for part in dict.fromkeys(parts)}
        found = np.zeros(len(times))
        for batch in (slice(start, start + _BATCH) for start in range(0, len(times), _BATCH)):
            budget.spend(_WORK_OF_A_NODE * len(diagram.nodes), _DOING)
            found[batch] = diagram.survival([curves[part][batch] for part in parts])
        return found

    step, first = _FIRST_STEP, _EARLY / (total_rate or 1.0)
    # Up to a mean of one failure, no part is slow to solve.
    times = first * np.exp(np.arange(0, -math.log(_EARLY), step))
    chances = survival(times)
    while chances[-1] * max(longest, times[-1]) > TOLERANCE * _trapezoid(times, chances, step):
        later = times[-1] * np.exp(step * np.arange(1, _ADDED + 1))
        times, chances = np.append(times, later), np.append(chances, survival(later))
    while True:
        value, coarser = _trapezoid(times, chances, step), _trapezoid(times[::2], chances[::2], 2 * step)
        if abs(value - coarser) <= 10 * TOLERANCE * value:
            return value
        if (step := step / 2) < _FINEST_STEP:
            raise LimitError(f"{_DOING} did not converge.")
        middles, places = times[:-1] * math.exp(step), np.arange(1, len(times))
        times, chances = np.insert(times, places, middles), np.insert(chances, places, survival(middles))


def _trapezoid(times: np.ndarray, chances: np.ndarray, step: float) -> float:
    """Before the first time the chance is as it is then, so the terms there are a geometric series."""
    return float(step * (times @ chances + times[0] * chances[0] / math.expm1(step)))
