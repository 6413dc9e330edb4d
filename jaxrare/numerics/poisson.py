"""Poisson probabilities in logarithms, accurate for means in the millions."""

import math

import numpy as np
from scipy.special import gammaln, xlogy


def log_poisson(count: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The direct formula subtracts terms as large as the mean, so large counts use Stirling's series."""
    n, positive = np.maximum(count, 30.0), np.maximum(mean, 1e-300)
    stirling = 1 / (12 * n) - 1 / (360 * n**3) + 1 / (1260 * n**5) + np.log(2 * math.pi * n) / 2
    near = np.abs(n - positive) < positive
    log_ratio = np.where(near, np.log1p(np.where(near, n - positive, 0) / positive), np.log(n) - np.log(positive))
    direct = xlogy(count, mean) - mean - gammaln(count + 1)
    return np.where((count > 30) & (mean > 0), (n - positive) - n * log_ratio - stirling, direct)


def log_tail_bound(count: int, mean: float) -> float:
    """An upper bound on P(N ≥ count), by a geometric series."""
    if count <= mean:
        return 0.0
    return min(float(log_poisson(np.array(count), np.array(mean))) - math.log1p(-mean / (count + 1)), 0.0)
