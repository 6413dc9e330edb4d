"""Sums and products of non-negative numbers held as logarithms, on the host. Zero is minus infinity."""

import math

import numpy as np
from scipy.special import gammaln, xlogy

ZERO = -np.inf
LN10 = math.log(10)
# A sum of scaled terms above this has lost nothing that matters to underflow.
_SAFE = 1e-280


def log(values: np.ndarray | float) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(values)


def exp(log_value: float) -> float:
    """Overflows to infinity and underflows to 0, quietly."""
    with np.errstate(over="ignore"):
        return float(np.exp(log_value))


def _finite(shift: np.ndarray) -> np.ndarray:
    return np.where(shift == ZERO, 0.0, shift)


def log_sum(terms: np.ndarray) -> np.ndarray:
    """Along the last axis."""
    shift = _finite(terms.max(axis=-1, initial=ZERO))
    return shift + log(np.exp(terms - shift[..., None]).sum(axis=-1))


def log_group_sum(terms: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    shift = np.full(groups, ZERO)
    np.maximum.at(shift, group, terms)
    shift = _finite(shift)
    return shift + log(np.bincount(group, np.exp(terms - shift[group]), groups))


def log_abs_expm1(x: np.ndarray) -> np.ndarray:
    """log |exp(x) - 1|."""
    return np.maximum(x, 0) + log(-np.expm1(-np.abs(x)))


def log_matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """One BLAS product of scaled factors; entries that it may have flushed to 0 are summed again in logs."""
    if a.shape[1] == 1:
        return a + b
    left, right = _finite(a.max(axis=1, keepdims=True)), _finite(b.max(axis=0, keepdims=True))
    product = np.exp(a - left) @ np.exp(b - right)
    result, doubtful = log(product) + left + right, product < _SAFE
    if doubtful.any():
        doubtful &= (a > ZERO).astype(np.float32) @ (b > ZERO).astype(np.float32) > 0
        for row in np.flatnonzero(doubtful.any(axis=1)):
            terms, columns = np.flatnonzero(a[row] > ZERO), np.flatnonzero(doubtful[row])
            result[row, columns] = log_sum(a[row, terms] + b[np.ix_(terms, columns)].T)
    return result


def scientific(log_value: float, digits: int = 6) -> str:
    """Print exp(log_value), in or out of the range of float64."""
    if not math.isfinite(log_value) or abs(log_value) < 700:
        return f"{exp(log_value):.{digits}g}"
    exponent = math.floor(log_value / LN10)
    mantissa, _, carry = f"{10 ** (log_value / LN10 - exponent):.{digits - 1}e}".partition("e")
    return f"{mantissa}e{exponent + int(carry):+d}"


def log_rest(log_chance: float) -> float:
    """Of the opposite event."""
    if log_chance < -1:
        return math.log1p(-math.exp(log_chance))
    return math.log(-math.expm1(log_chance)) if log_chance < 0 else ZERO


# Poisson probabilities in logarithms, accurate for means in the millions.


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
