"""A fault tree's mean time to failure, as the integral of its chance of lasting. That factors over its parts.

Over the log of the time the integrand is smooth and vanishes at both ends, so the trapezoid rule converges
exponentially.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import pdtr

from jaxrare.families.fault_trees.solvers.diagram import Diagram
from jaxrare.families.fault_trees.solvers.lifetime import LONGEST, Lifetime
from jaxrare.families.fault_trees.tree import Event
from jaxrare.families.markov.solvers.timed.ticks import TOLERANCE
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError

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
