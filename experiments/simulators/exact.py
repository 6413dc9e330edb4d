"""Exact values for simulators, by quadrature and linear algebra. Nothing here uses jaxrare."""

import math
from itertools import pairwise

import numpy as np
from scipy import sparse, special, stats
from scipy.sparse.linalg import spsolve


def grid(edges, width):
    """Gauss-Legendre nodes and weights, in panels of at most this width that end at each of the edges."""
    pieces = pairwise(edges)
    ends = np.unique(np.concatenate([np.linspace(a, b, math.ceil((b - a) / width) + 1) for a, b in pieces]))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    halves = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


def gaussian_step(mean, deviation, edges, width, start, both_ends=False):
    """For x' = mean(x) + deviation(x) Z: the steps between nodes, and the chance of passing the last edge.

    The last row is that of the start. A path that passes the first edge is a miss, or with `both_ends` a hit.
    """
    nodes, weights = grid(edges, width)
    points = np.append(nodes, start)
    means, deviations = np.asarray(mean(points)), np.asarray(deviation(points)) * np.ones(len(points))
    inside = stats.norm.pdf(nodes, means[:, None], deviations[:, None]) * weights
    beyond = special.ndtr((means - edges[-1]) / deviations) + both_ends * special.ndtr((edges[0] - means) / deviations)
    return np.pad(inside, ((0, 0), (0, 1))), beyond


def within(steps):
    """The chance of a hit from the last state, for a pair from `gaussian_step` at each time."""
    value = np.zeros(len(steps[0][1]))
    for inside, beyond in reversed(steps):
        value = beyond + inside @ value
    return value[-1]


def ever(inside, beyond):
    return spsolve(sparse.csc_array(sparse.eye_array(len(beyond)) - sparse.csc_array(inside)), beyond)[-1]


def covariance(matrix, loading, steps):
    """Of x' = matrix x + loading Z, from 0."""
    total = np.zeros_like(matrix)
    for _ in range(steps):
        total = matrix @ total @ matrix.T + loading @ loading.T
    return total


def chain(start, moves, is_hit, is_miss):
    """The same pair for a finite chain. `moves(state)` gives pairs of a probability and a state."""
    states, places, entries, beyond = [start], {start: 0}, [], []
    for row, state in enumerate(states):
        beyond.append(sum(chance for chance, after in moves(state) if is_hit(after)))
        for chance, after in moves(state):
            if not is_hit(after) and not is_miss(after):
                if after not in places:
                    places[after] = len(states)
                    states.append(after)
                entries.append((chance, row, places[after]))
    chances, rows, columns = map(np.array, zip(*entries, strict=True))
    last = len(states) - 1
    return sparse.csr_array((chances, (last - rows, last - columns)), (last + 1,) * 2), np.array(beyond[::-1])
