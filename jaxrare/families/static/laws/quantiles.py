"""Quantiles and tails of the gamma and Poisson laws, far out on both sides. On the host.

Each parameter gets a table once, since a search asks for millions of quantiles of a few laws.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from jaxrare.numerics.logs import log_poisson

# The tail beyond this score is the smallest that a float64 holds in full. Scores are clipped to it.
FARTHEST = 37.5
_TABLES, _NODES_PER_UNIT = 1024, 64
# SciPy's incomplete gamma function loses its far tails for shapes in the millions.
_LARGE_SHAPE = 1e5


def gamma_quantiles(shape: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """At the rate 1. The last axis of `scores` goes with a vector of shapes."""
    if np.unique(shape).size > _TABLES:
        return np.exp(_log_gamma_quantiles(*np.broadcast_arrays(shape, np.clip(scores, -FARTHEST, FARTHEST))))
    return _by_parameter(_gamma_from_table, shape, scores)


def poisson_quantiles(mean: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The last axis of `scores` goes with a vector of means."""
    return _by_parameter(_poisson_from_table, mean, scores)


def _by_parameter(
    quantiles: Callable[[float, np.ndarray], np.ndarray], parameter: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    scores = np.clip(scores, -FARTHEST, FARTHEST)
    scores = np.broadcast_to(scores, np.broadcast_shapes(scores.shape, parameter.shape))
    unknown = np.isnan(scores)
    scores, distinct = np.where(unknown, 0.0, scores), np.unique(parameter)
    if len(distinct) == 1:
        return np.where(unknown, np.nan, quantiles(float(distinct[0]), scores))
    for value in distinct:
        columns = np.flatnonzero(parameter == value)
        scores[..., columns] = quantiles(float(value), scores[..., columns])
    return np.where(unknown, np.nan, scores)


def _poisson_from_table(mean: float, scores: np.ndarray) -> np.ndarray:
    first, edges = poisson_edges(mean)
    return first + np.searchsorted(edges, scores)


@lru_cache(_TABLES)
def poisson_edges(mean: float) -> tuple[float, np.ndarray]:
    """The least count that a score can give, and from there the score at which each count passes to the next."""
    spread = 40 * math.sqrt(mean)
    counts = np.arange(max(math.floor(mean - spread), 0), mean + spread + 300, dtype=float)
    logs = log_poisson(counts, np.asarray(mean))
    below, above = np.logaddexp.accumulate(logs)[:-1], np.logaddexp.accumulate(logs[::-1])[::-1][1:]
    return counts[0], np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above))


def _gamma_from_table(shape: float, scores: np.ndarray) -> np.ndarray:
    if shape > _LARGE_SHAPE:
        return _large_gamma_quantiles(shape, scores)
    position = (scores + FARTHEST) * _NODES_PER_UNIT
    cell = position.astype(np.intp)
    within, (constant, linear, square, cube) = position - cell, _gamma_cubics(shape)
    return np.exp(constant[cell] + within * (linear[cell] + within * (square[cell] + within * cube[cell])))


@lru_cache(_TABLES)
def _gamma_cubics(shape: float) -> tuple[np.ndarray, ...]:
    """Hermite's cubics for the log of the quantile, between evenly spaced scores."""
    scores = np.arange(2 * FARTHEST * _NODES_PER_UNIT + 2) / _NODES_PER_UNIT - FARTHEST
    logs = _log_gamma_quantiles(np.full(len(scores), shape), scores)
    log_density = shape * logs - np.exp(logs) - math.lgamma(shape)
    slopes = np.exp(-(scores**2) / 2 - log_density) / math.sqrt(2 * math.pi) / _NODES_PER_UNIT
    rise, left, right = np.diff(logs), slopes[:-1], slopes[1:]
    return logs[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise


def _log_gamma_quantiles(shape: np.ndarray, scores: np.ndarray) -> np.ndarray:
    # Near 0 the distribution function is x^shape / Γ(shape + 1), which still serves where x underflows.
    log_factorial = np.where(
        shape < 1e-6, shape * (shape * math.pi**2 / 12 - np.euler_gamma), special.gammaln(shape + 1)
    )
    logs = np.array((special.log_ndtr(scores) + log_factorial) / shape)
    tail, large = special.ndtr(-np.abs(scores)), shape > _LARGE_SHAPE
    for side, inverse in ((scores > 0, special.gammainccinv), (scores <= 0, special.gammaincinv)):
        chosen = side & ~large & (logs > -40)
        logs[chosen] = np.log(inverse(shape[chosen], tail[chosen]))
    logs[large] = np.log(_large_gamma_quantiles(shape[large], scores[large]))
    return logs


def _large_gamma_quantiles(shape: np.ndarray | float, scores: np.ndarray) -> np.ndarray:
    """Temme's asymptotic inversion, as series in the score over the root of the shape."""
    eta = scores / np.sqrt(shape)
    eta = eta + (-1 / 3 + eta / 36 + eta**2 / 1620) / shape
    return shape * np.polyval([1 / 17010, 1 / 4320, -1 / 270, 1 / 36, 1 / 3, 1, 1], eta)


def log_gamma_tail(shape: float, value: np.ndarray | float) -> np.ndarray:
    """P(X > value) at the rate 1. Where that underflows, Gauss and Laguerre's rule integrates the tail."""
    value = np.maximum(value, 0.0)
    direct = special.gammaincc(shape, value)
    far = np.where(direct < 1e-280, value, 2 * shape + 10)[..., None]
    (nodes, weights), decay = special.roots_laguerre(40), 1 - (shape - 1) / far
    share = nodes / decay / far
    integral = np.sum(weights * np.exp((shape - 1) * (np.log1p(share) - share)) / decay, axis=-1)
    tail = (shape - 1) * np.log(far[..., 0]) - far[..., 0] - math.lgamma(shape) + np.log(integral)
    return np.where(direct < 1e-280, tail, np.log(np.maximum(direct, 1e-280)))
