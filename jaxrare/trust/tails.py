"""Quantiles and expected shortfalls from independent estimates of an exceedance curve.

A quantile's interval has the levels whose probability could be the one asked for (Woodruff, 1952). The shortfall is
the quantile plus the area under the curve beyond it, over that probability (Rockafellar and Uryasev, 2000). An error
in the quantile changes that sum only in second order, so its interval is that of the area.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

# A range of levels has so many even bins, and as many that grow from its low end.
_BINS = 400
# Beyond this extreme-value index, the mean is infinite or too far out to be found.
_HEAVIEST = 0.8


class Histogram(NamedTuple):
    """For each bin: the probability that it adds to the curve, and the `lowest` and `highest` level seen in it."""

    masses: Any
    lowest: Any
    highest: Any


def edges_for(knots: Sequence[float]) -> np.ndarray:
    """Fine between any two of these rising levels, whether the tail is light or heavy, and ever coarser beyond."""
    shares = np.sort(np.append(np.linspace(0, 1, _BINS), np.geomspace(1e-5, 1, _BINS, endpoint=False)))
    between = [low * (1 - shares) + high * shares for low, high in pairwise(knots)]
    beyond = knots[-1] + (knots[-1] - knots[-2]) * np.geomspace(1e-3, 1e40, 3 * _BINS)
    return np.maximum.accumulate(np.concatenate([*between, beyond]))


def histogram_of(edges: np.ndarray, levels: np.ndarray, weights: np.ndarray) -> Histogram:
    """The first bin is below the edges. Levels that are NaN or minus infinity never exceed anything. Those beyond the
    edges count as at the last, since the curve within so wide a bin would be unknown.
    """
    levels = np.minimum(levels, edges[-1])
    levels, weights = levels[counts := (levels > -np.inf) & (weights > 0)], weights[counts]
    bins, size = np.searchsorted(edges, levels, side="right"), len(edges) + 1
    lowest, highest = np.full(size, np.inf), np.full(size, -np.inf)
    np.minimum.at(lowest, bins, levels)
    np.maximum.at(highest, bins, levels)
    return Histogram(np.bincount(bins, weights, size), lowest, highest)


class CurveEstimates(NamedTuple):
    """A row of `tails` for each repetition: its estimate of the probability of exceeding each of the `levels`."""

    levels: np.ndarray
    tails: np.ndarray

    def at(self, level: float) -> np.ndarray:
        """Each repetition's probability of reaching it."""
        place = np.searchsorted(self.levels, level)
        return self.tails[:, place] if place < len(self.levels) else np.zeros(len(self.tails))

    def within(self, low: float, high: float) -> "CurveEstimates":
        is_inside = (low <= self.levels) & (self.levels < high)
        return CurveEstimates(self.levels[is_inside], self.tails[:, is_inside])


def curves_of(histograms: Sequence[Histogram]) -> CurveEstimates:
    """A bin gives a point at each of its ends. So the curve is flat between bins, and drops at once at an atom."""
    masses, lowest, highest = (np.array(column) for column in zip(*histograms, strict=True))
    lowest, highest = lowest.min(axis=0), highest.max(axis=0)
    is_seen = lowest <= highest
    reaching = np.maximum(np.cumsum(masses[:, is_seen][:, ::-1], axis=1)[:, ::-1], 0)
    passing = np.column_stack([reaching[:, 1:], np.zeros(len(masses))]) if is_seen.any() else reaching
    levels = np.column_stack([lowest[is_seen], highest[is_seen]]).ravel()
    return CurveEstimates(levels, np.stack([reaching, passing], axis=2).reshape(len(masses), -1))


def half_widths(rows: np.ndarray, confidence: float) -> np.ndarray:
    """Of the mean of independent rows. Their squares could underflow."""
    unit = np.maximum(np.abs(rows).max(axis=0), 1e-300)
    quantile = -stdtrit(len(rows) - 1, (1 - confidence) / 2)
    return quantile * unit * (rows / unit).std(axis=0, ddof=1) / math.sqrt(len(rows))


class Curve:
    """Of independent `parts` in the order of their levels."""

    def __init__(self, parts: Sequence[CurveEstimates], confidence: float) -> None:
        self._parts, self._confidence = parts, confidence
        self.levels = np.concatenate([each.levels for each in parts])
        self.means = np.concatenate([each.tails.mean(axis=0) for each in parts])
        self.widths = np.concatenate([half_widths(each.tails, confidence) for each in parts])

    def quantile(self, probability: float, side: int = 0) -> float:
        """Where the curve first falls below it; or where its lower or upper limit does, for a `side` of -1 or 1."""
        tails = np.maximum(self.means + side * self.widths, 1e-300)
        place = int(np.argmax(np.append(tails, 0) < probability))
        if place in (0, len(tails)):
            return float(self.levels[-1]) if place else -math.inf
        (low, high), (above, below) = self.levels[place - 1 : place + 1], tails[place - 1 : place + 1]
        return float(
            low + (high - low) * math.log(above / probability) / math.log(above / below) if high > low else low
        )

    def area_beyond(self, level: float) -> tuple[float, float]:
        """By trapezoids, and its half-width."""
        levels = np.maximum(self.levels, level)
        steps = np.diff(levels, prepend=levels[0], append=levels[-1])
        shares = np.split((steps[:-1] + steps[1:]) / 2, np.cumsum([len(each.levels) for each in self._parts])[:-1])
        areas = [each.tails @ share for each, share in zip(self._parts, shares, strict=True)]
        return float(sum(each.mean() for each in areas)), math.hypot(*(half_widths(x, self._confidence) for x in areas))

    def area_unseen(self, deepest: float) -> float:
        """The curve is sound down to the probability `deepest`, and may lack some of the area beyond. A generalised
        Pareto law through its last two decades says how much. It is infinite if the tail is too heavy to tell.
        """
        first, second, last = (self.quantile(min(factor * deepest, 0.5)) for factor in (100, 10, 1))
        growth = (last - second) / (second - first) if last - second > second - first > 0 else 1.001
        if (index := math.log10(growth)) > _HEAVIEST:
            return math.inf
        mean_excess = (last - second) * growth / (growth - 1) * index / (1 - index)
        return max(deepest * mean_excess - self.area_beyond(last)[0], 0.0)
