"""`differentiable` on ten sampled models, at 0.1 to 10 times the constant that it learned at.

In half of them, another way to fail takes over as the constant moves.
"""

import argparse
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxrare
from jaxrare import Component, Process, Rules, Static
from jaxrare.laws import Bernoulli, Exponential, Normal

FACTORS = 0.1, 0.3, 0.5, 0.7, 0.75, 0.8, 0.9, 0.95, 0.98, 1.02, 1.05, 1.1, 1.2, 1.25, 1.3, 1.5, 2, 3, 10
MISSION = 'P=? [ F<=2 "down" ]'


def two_kinds(x):
    kinds = [Component("a", 3, 1e-3, 1.0), Component("b", 5, x, 1.0)]
    return jaxrare.reliable_system(kinds, lambda failed: (failed["a"] == 3) | (failed["b"] == 5), eps=1)


def shortcut(x):
    rules = Rules("ctmc", question="P=? [ n>0 U n=15 ]")
    n = rules.variable("n", 0, 15, initial=1)
    rules.command((n > 0) & (n < 15), (1, {n: n + 1}), (4, {n: n - 1}), (x**12, {n: 15}))
    return rules


def walk(noise, step):
    return Process(step, 0.0, noise, score=lambda x: x, above=17.0, steps=8, at_end=True)


def either(*logs):
    return special.logsumexp(logs)


def solved(model, question=None):
    return lambda x: math.log(jaxrare.exact(model(x), question).value)


def queue(x):
    return jaxrare.mm1b(20, x)


tail = stats.norm.logsf
# The model, its constant, the log of its answer, and further arguments.
CASES = {
    "queue": (queue, 0.09, solved(queue), {"method": "ce"}),
    "two_kinds": (two_kinds, 4e-3, solved(two_kinds, MISSION), {"question": MISSION, "method": "zva"}),
    "shortcut": (shortcut, 0.1, solved(shortcut), {"method": "least-squares"}),
    "exponentials": (
        lambda x: Static(jnp.sum, Exponential(x, size=5), above=30),
        1,
        lambda x: stats.gamma.logsf(30 * x, 5),
        {},
    ),
    "count": (
        lambda x: Static(jnp.sum, Bernoulli(x, size=12), above=7),
        0.03,
        lambda x: stats.binom.logsf(6, 12, x),
        {},
    ),
    "two_modes": (
        lambda x: Static(lambda z: jnp.maximum(z[0] + x, x**3 * z[1]), Normal(size=2), above=7),
        0.9,
        lambda x: either(tail(7 - x), tail(7 / x**3)),
        {},
    ),
    "corner": (
        lambda x: Static(lambda z: jnp.where((z[1] > x) & (z[2] > x), 9, z[0] - x / 5), Normal(size=8), above=5),
        5.0,
        lambda x: either(tail(5 + x / 5), 2 * tail(x)),
        {},
    ),
    "spread": (lambda x: Static(jnp.sum, Normal(0, x, size=40), above=38), 1, lambda x: tail(38 / x / 40**0.5), {}),
    "drift": (
        lambda x: walk(Normal(size=1), lambda y, z: y + x + z[0]),
        0.2,
        lambda x: tail((17 - 8 * x) / 8**0.5),
        {},
    ),
    "shocks": (
        lambda x: walk(Normal(size=2), lambda y, z: y + z[0] - x / 80 + jnp.where(z[1] > x, 40.0, 0.0)),
        8.0,
        lambda x: either(tail((17 + x / 10) / 8**0.5), math.log(-math.expm1(8 * stats.norm.logcdf(x)) + 1e-300)),
        {},
    ),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    for name in parser.parse_args().cases:
        model, first, log_value, arguments = CASES[name]
        log_p = jaxrare.differentiable(model, at={"x": first}, **arguments)
        with jax.enable_x64():
            found = {factor: float(log_p({"x": factor * first}, key)) for key, factor in enumerate(FACTORS)}
        errors = {factor: value - log_value(factor * first) for factor, value in found.items() if not np.isnan(value)}
        worst = max(map(abs, errors.values()))
        print(
            f"{name}: {len(errors)} of {len(FACTORS)} have a value, at {list(errors)}, off by at most {worst:.3f}",
            flush=True,
        )
