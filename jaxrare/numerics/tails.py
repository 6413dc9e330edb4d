"""Tails of the gamma law, in logarithms."""

import math

import numpy as np
from scipy import special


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
