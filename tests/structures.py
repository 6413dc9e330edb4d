"""Ten problems of structural reliability. Each fails where its margin is below 0, and has a value that owes nothing to
the package: a closed form, or an integral of SciPy's tails.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats

import jaxrare
from jaxrare import laws

OURS = {
    "normal": laws.Normal,
    "lognormal": laws.Lognormal.from_moments,
    "gumbel": laws.Gumbel.from_moments,
    "uniform": laws.Uniform,
    "beta": laws.Beta,
    "weibull": laws.Weibull,
    "truncated normal": lambda mean, sd, low, high: laws.Truncated(laws.Normal(mean, sd), low, high),
}


class Problem(NamedTuple):
    """`formula` is the `margin` for other tools. `pairs` has correlations of the scores."""

    inputs: dict
    margin: Callable
    formula: str
    value: Callable
    pairs: dict | None = None

    def model(self, margin=None):
        inputs = {name: OURS[kind](*values) for name, (kind, *values) in self.inputs.items()}
        return jaxrare.Static(margin or self.margin, inputs, below=0, copula=self.pairs)

    def scores_correlation(self):
        matrix, places = np.eye(len(self.inputs)), {name: place for place, name in enumerate(self.inputs)}
        for (a, b), value in (self.pairs or {}).items():
            matrix[places[a], places[b]] = matrix[places[b], places[a]] = value
        return matrix


def log_moments(mean, sd):
    variance = math.log1p((sd / mean) ** 2)
    return math.log(mean) - variance / 2, math.sqrt(variance)


def gumbel(mean, sd):
    scale = sd * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def over_scores(function, low=-14, high=14):
    """The mean of a function of a standard normal variable."""
    grid = np.linspace(low, high, 28_001)
    return integrate.simpson(function(grid) * stats.norm.pdf(grid), x=grid)


def lognormal_member():
    (r, r_sd), (s, s_sd) = log_moments(400, 30), log_moments(150, 25)
    return special.ndtr(-(r - s) / math.sqrt(r_sd**2 + s_sd**2 - 2 * 0.4 * r_sd * s_sd))


def gumbel_load(correlation=0.0, load=(70, 10)):
    mean, sd = log_moments(300, 24)

    def given_strength(z):
        needed = -special.ndtri(gumbel(*load).sf(np.exp(mean + sd * z)))
        return special.ndtr((correlation * z - needed) / math.sqrt(1 - correlation**2))

    return over_scores(given_strength)


def four_branches():
    # In the turned coordinates u and v, it fails if |v| > 6.2 or |u| > 6 + 0.2 v².
    return 2 * special.ndtr(-6.2) + over_scores(lambda v: 2 * special.ndtr(-6 - 0.2 * v**2), -6.2, 6.2)


def corroded_plate():
    def density(loss, wear):
        return stats.beta.pdf(loss, 2, 5, 0, 4) * gumbel(6, 1).sf(3 * (10 - loss) * wear) / 0.2

    return integrate.dblquad(density, 0.9, 1.1, 0, 4, epsabs=0, epsrel=1e-8)[0]


def brittle_rod():
    strength = stats.weibull_min(25, scale=500)
    return integrate.quad(lambda s: stats.truncnorm.pdf(s, -4, 3, 160, 20) * strength.cdf(s), 80, 220, epsabs=0)[0]


STOREYS = [f"F{n}" for n in range(20)]
CHAIN = {(a, b): 0.6 ** (j - i) for i, a in enumerate(STOREYS) for j, b in enumerate(STOREYS) if i < j}
LINKS = [f"R{n}" for n in range(5)]
ALIKE = {(a, b): 0.5 for a in LINKS for b in LINKS if a < b}
BEAM = {"P": (10, 2), "L": (4, 0.04), "E": (30, 2.4), "J": (8, 0.4)}


def deflection():
    parts = [(power, *log_moments(*BEAM[name])) for name, power in zip("PLEJ", (1, 3, -1, -1), strict=True)]
    mean, variance = sum(p * m for p, m, _ in parts), sum((p * sd) ** 2 for p, _, sd in parts)
    return special.ndtr((mean - math.log(3 * 3.2)) / math.sqrt(variance))


PROBLEMS = {
    "lognormal member": Problem(
        {"R": ("lognormal", 400, 30), "S": ("lognormal", 150, 25)},
        lambda R, S: R - S,
        "R - S",
        lognormal_member,
        {("R", "S"): 0.4},
    ),
    "Gumbel load": Problem(
        {"R": ("lognormal", 300, 24), "S": ("gumbel", 70, 10)}, lambda R, S: R - S, "R - S", gumbel_load
    ),
    "correlated Gumbel load": Problem(
        {"R": ("lognormal", 300, 24), "S": ("gumbel", 100, 15)},
        lambda R, S: R - S,
        "R - S",
        lambda: gumbel_load(-0.3, (100, 15)),
        {("R", "S"): -0.3},
    ),
    "four branches": Problem(
        {"a": ("normal", 0, 1), "b": ("normal", 0, 1)},
        lambda a, b: jnp.minimum(6 + 0.1 * (a - b) ** 2 - abs(a + b) / 2**0.5, 6.2 - abs(a - b) / 2**0.5),
        "min(6 + 0.1 * (a - b)^2 - abs(a + b) / sqrt(2), 6.2 - abs(a - b) / sqrt(2))",
        four_branches,
    ),
    "cantilever": Problem(
        {name: ("lognormal", *moments) for name, moments in BEAM.items()},
        lambda P, L, E, J: 3.2 - P * L**3 / (3 * E * J),
        "3.2 - P * L^3 / (3 * E * J)",
        deflection,
    ),
    "twenty storeys": Problem(
        dict.fromkeys(STOREYS, ("normal", 10, 2)),
        lambda **loads: 316 - sum(loads.values()),
        f"316 - ({' + '.join(STOREYS)})",
        lambda: special.ndtr(-116 / (2 * math.sqrt(20 + 2 * sum(CHAIN.values())))),
        CHAIN,
    ),
    "chain of five links": Problem(
        dict.fromkeys(LINKS, ("normal", 100, 10)),
        lambda **links: jnp.min(jnp.array(list(links.values()))) - 28,
        f"min({', '.join(LINKS)}) - 28",
        lambda: over_scores(lambda z: -np.expm1(5 * special.log_ndtr(7.2 * 2**0.5 + z))),
        ALIKE,
    ),
    "two parallel bars": Problem(
        {"A": ("normal", 100, 10), "B": ("normal", 100, 10)},
        lambda A, B: jnp.maximum(A - 55, B - 60),
        "max(A - 55, B - 60)",
        lambda: over_scores(lambda z: special.ndtr((-4 - 0.3 * z) / math.sqrt(0.91)), high=-4.5),
        {("A", "B"): 0.3},
    ),
    "corroded plate": Problem(
        {"loss": ("beta", 2, 5, 0, 4), "wear": ("uniform", 0.9, 1.1), "S": ("gumbel", 6, 1)},
        lambda loss, wear, S: 3 * (10 - loss) * wear - S,
        "3 * (10 - loss) * wear - S",
        corroded_plate,
    ),
    "brittle rod": Problem(
        {"R": ("weibull", 25, 500), "S": ("truncated normal", 160, 20, 80, 220)},
        lambda R, S: R - S,
        "R - S",
        brittle_rod,
    ),
}
