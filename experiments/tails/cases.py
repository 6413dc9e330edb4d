"""Models whose tails are known. Each gives itself, and the log of the probability of reaching a level."""

import math

import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, special, stats

from jaxrare import Process, Static
from jaxrare.laws import Exponential, Lognormal, Normal

NODES, WEIGHTS = np.polynomial.legendre.leggauss(120)


def itself(state):
    return state


def exponentials(level=1.0):
    return Static(jnp.sum, Exponential(size=10), above=level)


def lognormals(level=1.0):
    return Static(jnp.sum, Lognormal(size=4), above=level)


def remembering(x, noise):
    return 0.8 * x + noise[0]


def autoregression(level=1.0):
    return Process(remembering, 0.0, Normal(size=1), score=itself, above=level, steps=20, at_end=True)


def waiting(x, noise):
    return x + noise[0] - noise[1]


def is_far_below(x):
    return x < -3


def queue(level=1.0):
    """The largest value of the walk behind an M/M/1 queue, before it falls below -3."""
    return Process(waiting, 0.0, [Exponential(1.0), Exponential(0.25)], score=itself, above=level, avoid=is_far_below)


def doubled(density, tail):
    """The density and the tail of the sum of two, by quadrature over the smaller one."""

    def over_smaller(function, total):
        total = np.asarray(total)[..., None]
        logs = np.log(total / 2) - (NODES + 1) / 2 * (np.log(total / 2).clip(0) + 9)
        shares = WEIGHTS / 2 * (np.log(total / 2).clip(0) + 9) * np.exp(logs)
        return 2 * np.sum(shares * density(np.exp(logs)) * function(total - np.exp(logs)), axis=-1)

    return lambda x: over_smaller(density, x), lambda x: over_smaller(tail, x) + tail(np.asarray(x) / 2) ** 2


def of_queue(level):
    """By Wald's martingale. Both overshoots are exponential."""
    below = math.exp(-0.75 * 3) / 4
    return math.log(1 - below) - math.log(4 * math.exp(0.75 * level) - below)


PAIR = doubled(lambda x: stats.norm.pdf(np.log(x)) / x, lambda x: special.ndtr(-np.log(x)))
LOG_TAILS = {
    exponentials: lambda level: stats.gamma.logsf(level, 10),
    lognormals: lambda level: math.log(doubled(*PAIR)[1](level)),
    autoregression: lambda level: stats.norm.logsf(level / np.linalg.norm(0.8 ** np.arange(20))),
    queue: of_queue,
}
CASES = {case.__name__: case for case in LOG_TAILS}


def exact_point(case, probability):
    """The quantile and the shortfall."""
    log_tail, high = LOG_TAILS[case], 1.0
    while log_tail(high) > math.log(probability):
        high *= 2
    quantile = optimize.brentq(lambda level: log_tail(level) - math.log(probability), 0.1, high, xtol=1e-12)
    area = integrate.quad(lambda x: math.exp(log_tail(x) - math.log(probability)), quantile, 12 * quantile + 30)[0]
    return quantile, quantile + area
