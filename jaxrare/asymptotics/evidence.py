"""What a metric's course over a sweep suggests about its limit.

Rarity is measured by L = ln(1/γ), so that any constant can be swept. A trend is the slope of a metric's
logarithm against ln L over the rarer half of the sweep: 0 if it is bounded, 1/2 if it grows like √L, and
large if it grows like a power of 1/γ.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

SUPPORTED, CONTRADICTED, UNDECIDED = "supported", "contradicted", "undecided"

_FLAT, _GROWING, _FALLING = 0.2, 0.3, -0.5
_SHORTEST_SPAN, _NOISIEST, _SIGMAS = 1.1, 0.25, 2
# A trend counts as lasting if it keeps this share of what it was over the first half of the sweep.
_LASTING = 0.7
_NEGLIGIBLE = math.log(1e-10)


class Reading(NamedTuple):
    """A metric's logarithm and standard error at one rarity. It is `sound` if exact or from a run that was ok."""

    rarity: float
    log_value: float
    error: float
    sound: bool


class Evidence(NamedTuple):
    answer: str
    why: str


class _Trend(NamedTuple):
    """`whole` says that no rarer point had to be left out."""

    first: Reading
    middle: Reading
    last: Reading
    whole: bool

    def slopes(self, logarithmic: bool = True) -> tuple[float, float, float]:
        """Over the first half; and over the second, less and plus its uncertainty."""
        a, b, c = (math.log(x.rarity) if logarithmic else x.rarity for x in self[:3])
        late = (self.last.log_value - self.middle.log_value) / (c - b)
        margin = _SIGMAS * math.hypot(self.last.error, self.middle.error) / (c - b)
        return (self.middle.log_value - self.first.log_value) / (b - a), late - margin, late + margin

    def decide(self, against: bool, in_favour: bool) -> Evidence:
        factor = math.exp(min(self.last.log_value - self.middle.log_value, 700))
        decades = (self.last.rarity - self.middle.rarity) / math.log(10)
        why = f"changes by a factor of {factor:.3g} over the last {decades:.2g} decades of the probability"
        if against or (in_favour and self.whole):
            return Evidence(CONTRADICTED if against else SUPPORTED, why)
        return Evidence(UNDECIDED, why + (", which is not clear" if self.whole else ", but rarer points are in doubt"))


def _trend(readings: Sequence[Reading]) -> _Trend | Evidence:
    """`readings` go from the least rare to the rarest."""
    if readings[-1].sound and readings[-1].log_value == math.inf:
        return Evidence(CONTRADICTED, "is infinite")
    good = [x for x in readings if x.sound and x.error <= _NOISIEST and math.isfinite(x.log_value) and x.rarity > 0]
    if len(good) < 3:
        return Evidence(UNDECIDED, "is known well enough at fewer than 3 points")
    inner = [x for x in good if _SHORTEST_SPAN * good[0].rarity <= x.rarity <= good[-1].rarity / _SHORTEST_SPAN]
    if not inner:
        return Evidence(UNDECIDED, "was followed over too narrow a range of probabilities")
    middle = inner[int(np.argmin([abs(math.log(x.rarity**2 / good[0].rarity / good[-1].rarity)) for x in inner]))]
    return _Trend(good[0], middle, good[-1], good[-1] is readings[-1])


def bounded(readings: Sequence[Reading]) -> Evidence:
    if isinstance(trend := _trend(readings), Evidence):
        return trend
    early, low, high = trend.slopes()
    return trend.decide(low > _GROWING and high > _LASTING * early, high < _FLAT)


def vanishing(readings: Sequence[Reading]) -> Evidence:
    if len(readings) > 2 and readings[-1].sound and readings[-1].log_value < _NEGLIGIBLE:
        return Evidence(SUPPORTED, "is under 1e-10 at the rarest point")
    if isinstance(trend := _trend(readings), Evidence):
        return trend
    early, low, high = trend.slopes()
    return trend.decide(
        low > -_FLAT and (high < _FLAT or high > _LASTING * early), high < _FALLING and low < _LASTING * early
    )


def subexponential(readings: Sequence[Reading], order: float) -> Evidence:
    """LE-k holds if the k-th relative moment grows more slowly than any power of 1/γ."""
    if isinstance(trend := _trend(readings), Evidence):
        return trend
    early, low, high = (slope / order for slope in trend.slopes(logarithmic=False))
    # Growth like a power of L has a steady slope against ln L, and growth like a power of 1/γ a rising one.
    before, _, after = trend.slopes()
    return trend.decide(low > 0.01 and high > 0.9 * early, after < _FLAT or (high < 0.01 and after < 1.2 * before))


@dataclass(frozen=True)
class Point:
    """One swept value. `metrics` are from its sample, and `exact_moments` the logs of exact relative ones."""

    const: dict[str, Any]
    estimate: float
    log10_estimate: float
    log10_exact: float | None
    rel_error_per_path: float
    verdict: str
    warnings: list[str]
    metrics: dict[str, dict[str, float]]
    log10_exact_moments: dict[str, float]
    coverage: dict[str, float] | None
    coverage_levels: np.ndarray | None = field(repr=False)
