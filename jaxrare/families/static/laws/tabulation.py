"""A continuous law's quantiles at standard normal scores, in both far tails, from its density alone. On the host.

Many laws' own tails are 1 − cdf, which is 0 beyond 1e-16. So the density is integrated in logs, from each end inward.
That is done along a coordinate which stretches the support over the whole line, and in which tails are smooth.
"""

import math
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxrare.families.static.laws.quantiles import FARTHEST
from jaxrare.numerics.logs import ZERO, log_sum
from jaxrare.runtime.errors import InputError

# The cells of a table. It is a power of two, for the search.
_CELLS = 4096
# Nearer than this share of its size to an end of the support, a value has too few digits left.
_RESOLVED = 1e-9
# Beyond this a density's formula may overflow.
_LARGEST = 1e100
# A cell is halved while the log of the density changes by more than the first, or bends by more than the second.
_STEEPEST, _MOST_BENT = 0.5, 5e-5
_MOST_HALVINGS, _MOST_NODES = 45, 200_000
_NEGLIGIBLE, _UNDERFLOWING = 760, -600
# How far the density's integral may be from 1.
_MASS_TOLERANCE = 1e-7
# A smaller part of it that is missing may be the quadrature's own error.
_MASS_ERROR = 1e-11
# The coordinates at which peaks are looked for.
_FINE_GRID = np.linspace(-30, 30, 600_001)
# A table is within the first of the true score up to the last score, and within the second beyond that.
_NEAR_TOLERANCE, _FAR_TOLERANCE, _NEAR = 1e-8, 1e-6, 9.0


class Density(NamedTuple):
    """`hints` are some values where the law has its mass, and `far_hints` some in its tails.

    One that is not `whole` has a smaller integral than 1. One that `is_standard` is known to have no narrow peak.
    """

    log_pdf: Callable[[np.ndarray], np.ndarray]
    low: float
    high: float
    hints: np.ndarray
    far_hints: np.ndarray
    is_standard: bool
    whole: bool = True


def moved_in(xp: ModuleType, low: Any, inset: Any) -> Any:
    """From a low end. A value that rounded to the end would give an event that cannot happen a probability."""
    return low + xp.maximum(inset, xp.abs(low) * 2.0**-52)


class Stretch(NamedTuple):
    """From the coordinate y to the value: a logistic between two ends, an exponential beside one, or else a sinh.

    An end that is missing is infinite. `centre` and `unit` are for the sinh.
    """

    low: Any
    high: Any
    centre: Any
    unit: Any

    def value(self, xp: ModuleType, y: Any) -> Any:
        has_low, has_high = self.low > -np.inf, self.high < np.inf
        low, high = xp.where(has_low, self.low, 0.0), xp.where(has_high, self.high, 0.0)
        small, large = xp.exp(-xp.abs(y)), xp.exp(xp.minimum(xp.abs(y), 700))
        inset = (high - low) * (small / (1 + small))
        above_low = moved_in(xp, low, xp.where(has_high, inset, xp.where(y < 0, small, large)))
        below_high = -moved_in(xp, -high, xp.where(has_low, inset, xp.where(y < 0, large, small)))
        bounded = xp.where(has_low & (~has_high | (y < 0)), above_low, below_high)
        free = self.centre + self.unit * xp.sign(y) * (large - small) / 2
        return xp.where(has_low | has_high, bounded, free)

    def coordinate(self, value: np.ndarray) -> np.ndarray:
        if self.low == -np.inf and self.high == np.inf:
            return np.arcsinh((value - self.centre) / self.unit)
        above = np.log(value - self.low) if self.low > -np.inf else np.zeros(len(value))
        return above - (np.log(self.high - value) if self.high < np.inf else 0.0)

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        if self.low > -np.inf and self.high < np.inf:
            return math.log(self.high - self.low) - np.logaddexp(0, y) - np.logaddexp(0, -y)
        if self.low > -np.inf or self.high < np.inf:
            return y if self.low > -np.inf else -y
        return math.log(self.unit / 2) + np.logaddexp(y, -y)


class Table(NamedTuple):
    """Each of the `cells` has its first score, its width, and the coefficients of the coordinate as a cubic.

    `missing` is the mass that was not found.
    """

    stretch: Stretch
    cells: np.ndarray
    missing: float


def tabulated(density: Density) -> Table:
    with np.errstate(all="ignore"):
        density = density if density.is_standard else _with_peaks(density, _stretch_of(density))
        nodes = _nodes_of(density)
        # A law may state a wider support than it has.
        if not all(nodes.is_cut):
            ends = np.where(nodes.is_cut, [density.low, density.high], nodes.stretch.value(np, nodes.y[[0, -1]]))
            nodes = _nodes_of(density := density._replace(low=ends[0], high=ends[1]))
        knots, log_total = _scores(density, nodes)
        cells = _cells(_fewest(_with_tails(knots)))
    is_short = density.whole and not density.is_standard and -log_total > _MASS_ERROR
    padding = np.tile([np.inf, 1, 0, 0, 0, 0], (_CELLS - len(cells), 1))
    return Table(nodes.stretch, np.vstack([cells, padding]), -log_total if is_short else 0.0)


def _with_peaks(density: Density, stretch: Stretch) -> Density:
    """A narrow one may lie between the points at which the density is first tried."""
    logs = _log_density(density, stretch, _FINE_GRID)
    peaks = 1 + np.flatnonzero((logs[1:-1] > logs[:-2] + 1e-6) & (logs[1:-1] >= logs[2:]))
    highest = peaks[np.argsort(-logs[peaks])[:1000]]
    return density._replace(far_hints=np.append(density.far_hints, stretch.value(np, _FINE_GRID[highest])))


def coordinate_at(xp: ModuleType, tables: Any, row: Any, scores: Any) -> Any:
    """`row` chooses among the `tables`. The cell is found by a binary search without branches."""
    tables, cell = xp.asarray(tables), xp.zeros(xp.shape(scores), "int32")
    for bit in reversed(range(_CELLS.bit_length() - 1)):
        cell = xp.where(tables[row, cell + 2**bit, 0] <= scores, cell + 2**bit, cell)
    return _in_cell(xp, [tables[row, cell, column] for column in range(6)], scores)


def _in_cell(xp: ModuleType, cell: Any, scores: Any) -> Any:
    first, width, constant, linear, square, cube = cell
    within = xp.clip((scores - first) / width, 0, 1)
    return constant + within * (linear + within * (square + within * cube))


class _Knots(NamedTuple):
    """Rising scores, and at each the coordinate and its slope in the score."""

    scores: np.ndarray
    y: np.ndarray
    slopes: np.ndarray

    def only(self, chosen: np.ndarray) -> "_Knots":
        return _Knots(*(column[chosen] for column in self))


def _cells(knots: _Knots) -> np.ndarray:
    """Hermite's cubics, which Fritsch and Carlson's limit on the slopes keeps rising."""
    width, rise = np.diff(knots.scores), np.diff(knots.y)
    left, right = ((slopes * width).clip(0, 3 * rise) for slopes in (knots.slopes[:-1], knots.slopes[1:]))
    cubics = knots.y[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise
    return np.column_stack([knots.scores[:-1], width, *cubics])


def _fewest(knots: _Knots) -> _Knots:
    """Those between which cubics come near enough to the rest. A cell that misses one is halved."""
    places, tolerance = np.arange(len(knots.y)), np.where(np.abs(knots.scores) < _NEAR, _NEAR_TOLERANCE, _FAR_TOLERANCE)
    kept = np.unique(np.linspace(0, len(places) - 1, 32).astype(int))
    while True:
        cell = np.minimum(np.searchsorted(kept, places, "right"), len(kept) - 1) - 1
        errors = np.abs(_in_cell(np, _cells(knots.only(kept))[cell].T, knots.scores) - knots.y)
        missed = np.unique(cell[errors > tolerance * knots.slopes + 1e-13 * (1 + np.abs(knots.y))])
        middles = np.setdiff1d((kept[missed] + kept[missed + 1]) // 2, kept)
        middles = middles[np.argsort(np.abs(knots.scores[middles]))]
        if not len(middles) or (len(kept) == _CELLS and abs(knots.scores[middles[0]]) >= _NEAR):
            return knots.only(kept)
        if len(kept) == _CELLS:
            raise InputError(f"The law's density is too rough for its quantiles to fit a table of {_CELLS:,} cells.")
        # Far out a density's formula may be mostly rounding, so the near cells are served first.
        is_near = np.abs(knots.scores[middles]) < _NEAR
        kept = np.union1d(kept, (middles[is_near] if is_near.any() else middles)[: _CELLS - len(kept)])


def _with_tails(knots: _Knots) -> _Knots:
    """Beyond the nodes the tail is a power of the value, so the coordinate goes with the log of the tail."""
    knots, grid = knots.only(np.abs(knots.scores) < FARTHEST + 1), np.arange(-FARTHEST, FARTHEST + 0.01, 1 / 16)
    tails = []
    for end, scores in (0, grid[grid < knots.scores[0] - 0.01]), (-1, grid[grid > knots.scores[-1] + 0.01]):
        score, y, slope = (column[end] for column in knots)
        per_log_tail = slope / _hazard(score)
        fall = special.log_ndtr(-abs(score)) - special.log_ndtr(-np.abs(scores))
        tails.append((scores, y + np.sign(scores - score) * per_log_tail * fall, per_log_tail * _hazard(scores)))
    return _Knots(*map(np.concatenate, zip(tails[0], knots, tails[1], strict=True)))


def _hazard(scores: np.ndarray) -> np.ndarray:
    """Of the nearer tail of the normal law."""
    return np.exp(-(scores**2) / 2 - special.log_ndtr(-np.abs(scores))) / math.sqrt(2 * math.pi)


class _Nodes(NamedTuple):
    """Coordinates, and the log of their density. An end `is_cut` if floats ended there, and the law does not."""

    stretch: Stretch
    y: np.ndarray
    logs: np.ndarray
    is_cut: list[bool]


def _log_density(density: Density, stretch: Stretch, y: np.ndarray) -> np.ndarray:
    logs = np.asarray(density.log_pdf(stretch.value(np, y)), float) + stretch.log_slope(y)
    return np.where(np.isfinite(logs), logs, ZERO)


def _nodes_of(density: Density) -> _Nodes:
    first = _first_nodes(density, stretch := _stretch_of(density))
    y, logs = _refined(partial(_log_density, density, stretch), first)
    is_tiny = (logs - stretch.log_slope(y) < _UNDERFLOWING) | (logs < logs.max() + _UNDERFLOWING)
    return _Nodes(stretch, y, logs, [bool(y[end] == first[end] or is_tiny[end]) for end in (0, -1)])


def _stretch_of(density: Density) -> Stretch:
    low, middle, high = np.quantile(density.hints, [0.4, 0.5, 0.6]) if len(density.hints) else (0.0, 0.0, 1.0)
    return Stretch(*map(np.float64, (density.low, density.high, middle, high - low or 1.0)))


def _first_nodes(density: Density, stretch: Stretch) -> np.ndarray:
    """From where the value is too near one end, or too large, to the same at the other."""
    ends = np.array([density.low, density.high])
    insets = np.maximum(_RESOLVED * np.abs(ends), 1e-290)
    if np.all(np.isfinite(ends)):
        insets = np.minimum(insets, 1e-3 * (density.high - density.low))
    first, last = stretch.coordinate(np.where(np.isfinite(ends), ends + insets * [1, -1], np.sign(ends) * _LARGEST))
    hints = np.append(density.hints, density.far_hints)
    hints = stretch.coordinate(hints[(hints > density.low) & (hints < density.high)])
    first, last = max(first, -690), min(last, 690)
    return np.unique(np.append(np.linspace(first, last, 1400), hints.clip(first, last)))


def _refined(log_density: Callable[[np.ndarray], np.ndarray], y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    logs = log_density(y)
    if not np.any(logs > ZERO):
        raise InputError("The law's density is 0 or undefined wherever it was tried.")
    is_open = np.ones(len(y) - 1, bool)
    for _ in range(_MOST_HALVINGS):
        cells = np.flatnonzero(is_open & (np.maximum(logs[:-1], logs[1:]) > logs.max() - _NEGLIGIBLE))
        middles = (y[cells] + y[cells + 1]) / 2
        is_wide = (middles > y[cells]) & (middles < y[cells + 1])
        if not len(cells := cells[is_wide]) or len(y) > _MOST_NODES:
            break
        found, ends = log_density(middles := middles[is_wide]), np.array([logs[cells], logs[cells + 1]])
        is_rough = ~((np.abs(ends[1] - ends[0]) < _STEEPEST) & (np.abs(found - ends.mean(axis=0)) < _MOST_BENT))
        is_open = np.zeros(len(y) - 1, bool)
        is_open[cells] = is_rough
        y, logs = np.insert(y, cells + 1, middles), np.insert(logs, cells + 1, found)
        is_open = np.insert(is_open, cells + 1, is_rough)
    kept = np.flatnonzero(logs > logs.max() - _NEGLIGIBLE)
    return y[kept[0] : kept[-1] + 1], logs[kept[0] : kept[-1] + 1]


def _scores(density: Density, nodes: _Nodes) -> tuple[_Knots, float]:
    """And the log of the density's integral."""
    y, logs = nodes.y, nodes.logs
    (points, weights), widths = np.polynomial.legendre.leggauss(3), np.diff(y)[:, None]
    inner = _log_density(density, nodes.stretch, (y[:-1, None] + widths * (points + 1) / 2).ravel())
    cells = log_sum(inner.reshape(-1, 3) + np.log(widths * weights / 2))
    before = _log_beyond(y, logs) if nodes.is_cut[0] else ZERO
    after = _log_beyond(y[::-1], logs[::-1]) if nodes.is_cut[1] else ZERO
    below = np.logaddexp.accumulate(np.append(before, cells))
    above = np.logaddexp.accumulate(np.append(after, cells[::-1]))[::-1]
    log_total = np.logaddexp(below[-1], after)
    if density.whole and not abs(log_total) < _MASS_TOLERANCE:
        raise InputError(
            f"The law's density integrates to {np.exp(log_total):.9g}, not to 1. Its formula may fail far out."
        )
    scores = np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above) - log_total)
    slopes = np.exp(-(scores**2) / 2 - logs + log_total) / math.sqrt(2 * math.pi)
    knots = _Knots(scores, y, slopes).only(np.isfinite(scores) & np.isfinite(slopes))
    return knots.only(np.diff(np.maximum.accumulate(knots.scores), prepend=-np.inf) > 1e-14), float(log_total)


def _log_beyond(y: np.ndarray, logs: np.ndarray) -> float:
    """The mass outside the first node, where the density goes on falling as it did."""
    inner = min(int(np.searchsorted(np.abs(y - y[0]), 0.5)), len(y) - 1)
    decay = (logs[inner] - logs[0]) / abs(y[inner] - y[0])
    return logs[0] - math.log(decay) if decay > 0 else ZERO
