"""Ridder and Tuffin's probabilistic bounds on a learned estimator's relative error (Definition 2), and two methods
compared on the same random numbers.

`errors` has a row for each swept value and a column for each replication. A finite sweep is evidence for
a bound that holds as ε goes to 0, never proof.
"""

import math
from statistics import NormalDist
from typing import Any

import numpy as np
from scipy.special import bdtr

from jaxrare.trust.intervals import clopper_pearson


def quantile(values: np.ndarray, level: float) -> float:
    """An order statistic, since interpolating with an infinite value has no meaning."""
    return float(np.quantile(values, level, method="inverted_cdf"))


def shares_of(flags: np.ndarray, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """The share of each row that is set, and the two ends of its interval. A row that is NaN has neither."""
    counts, replications = flags.sum(axis=1), flags.shape[1]
    ends = [(math.nan,) * 2 if math.isnan(x) else clopper_pearson(int(x), replications, confidence) for x in counts]
    return counts / replications, np.array(ends)


def spread(values: np.ndarray) -> dict[str, float]:
    return {name: quantile(values, level) for name, level in (("q10", 0.1), ("median", 0.5), ("q90", 0.9), ("max", 1))}


def _largest(estimate: np.ndarray, low: np.ndarray, high: np.ndarray) -> dict[str, Any]:
    return {"K": float(estimate.max()), "interval": [float(low.max()), float(high.max())]}


def _tails(confidence: float, rows: int) -> tuple[float, float]:
    """The largest lower limit fails if any row's does, so they share a tail; the upper fails only with one."""
    return (1 - confidence) / 2 / rows, (1 - confidence) / 2


def mean_square_bound(errors: np.ndarray, confidence: float) -> dict[str, Any]:
    """The largest mean of the squared error, with a normal interval."""
    rows, replications = errors.shape
    squares = np.minimum(errors, 1e75) ** 2
    finite = np.all(errors < 1e75, axis=1)
    mean = np.where(finite, squares.mean(axis=1), np.inf)
    if replications == 1:
        return _largest(mean, np.where(finite, 0, np.inf), np.full(rows, np.inf))
    standard_error = np.where(finite, squares.std(axis=1, ddof=1), 0) / math.sqrt(replications)
    below, above = (-NormalDist().inv_cdf(tail) * standard_error for tail in _tails(confidence, rows))
    return _largest(mean, np.maximum(mean - below, 0), mean + above)


def quantile_bound(errors: np.ndarray, alpha: float, confidence: float) -> dict[str, Any]:
    """The least K that more than a share `alpha` of every row stays under, with a distribution-free interval."""
    rows, replications = errors.shape
    ordered = np.column_stack([np.zeros(rows), np.sort(errors, axis=1), np.full(rows, np.inf)])
    below, above = _tails(confidence, rows)
    # The j-th smallest value is above the quantile just when fewer than j values fall below it.
    fewer_than = bdtr(np.arange(replications), replications, alpha)
    rank = min(math.floor(alpha * replications + 1e-9) + 1, replications)
    return _largest(
        ordered[:, rank],
        ordered[:, np.sum(fewer_than <= below)],
        ordered[:, np.sum(fewer_than < 1 - above) + 1],
    )


def properties(errors: np.ndarray, alpha: float, confidence: float) -> dict[str, Any]:
    return {
        "A": mean_square_bound(errors, confidence),
        "B": quantile_bound(errors, alpha, confidence),
        "C": quantile_bound(errors.max(axis=0, keepdims=True), alpha, confidence),
    }


def compared(errors: np.ndarray, lost: np.ndarray, confidence: float) -> dict[str, Any]:
    """Each array has a row for the first method and one for the second. No interval assumes a law for the errors."""
    first, second = errors
    with np.errstate(divide="ignore", invalid="ignore"):
        # Two infinite errors are a tie.
        ratios = np.where(first == second, 1.0, second / first)
    median, better = quantile_bound(ratios[None], 0.5, confidence), int(np.sum(second < first))
    return {
        "error_ratio": {"estimate": median["K"], "interval": median["interval"]},
        "second_better": {
            "estimate": better / len(first),
            "interval": list(clopper_pearson(better, len(first), confidence)),
        },
        "support_lost_difference": _difference(lost[0], lost[1], confidence),
    }


def _difference(first: np.ndarray, second: np.ndarray, confidence: float) -> dict[str, Any]:
    """Of two shares. Only the runs in which the methods disagree count, and the two kinds of those share the risk."""
    more, fewer = int(np.sum(second & ~first)), int(np.sum(first & ~second))
    each = (1 + confidence) / 2
    (more_low, more_high), (fewer_low, fewer_high) = (clopper_pearson(x, len(first), each) for x in (more, fewer))
    return {"estimate": (more - fewer) / len(first), "interval": [more_low - fewer_high, more_high - fewer_low]}
