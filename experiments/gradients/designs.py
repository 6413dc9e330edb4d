"""The optima of `examples/design.py`, beside those of the exact solver and of quadrature."""

import math
import runpy
from pathlib import Path

import jax
import numpy as np
from scipy import optimize, stats

import jaxrare

design = runpy.run_path(str(Path(__file__).parents[2] / "examples/design.py"))
NODES, WEIGHTS = np.polynomial.legendre.leggauss(150)


def log_failure(rates):
    return math.log(jaxrare.exact(design["plant"](rates), design["MISSION"]).value)


def log_overflow(gain, height):
    """The density of the level below the height is carried from hour to hour."""
    levels, widths = (NODES + 1) / 2 * (height + 12) - 12, WEIGHTS / 2 * (height + 12)
    masses, total = stats.norm.pdf(levels) * widths, stats.norm.sf(height)
    for _ in range(23):
        total += masses @ stats.norm.sf(height - (1 - gain) * levels)
        masses = widths * (stats.norm.pdf(levels[:, None] - (1 - gain) * levels) @ masses)
    return math.log(total)


def least_cost(gain):
    height = optimize.brentq(lambda height: log_overflow(gain, height) - design["LOG_LIMIT"], 5, 30)
    return design["cost"]({"gain": gain, "height": height})


if __name__ == "__main__":
    with jax.enable_x64():
        rates, tank = (
            design["spread_budget"](jax.random.key(0), method="zva"),
            design["cheapest_tank"](jax.random.key(1)),
        )
        best = optimize.minimize(lambda x: log_failure(np.asarray(design["spread"](x))), np.zeros(4), tol=1e-5)
        best_rates = np.asarray(design["spread"](best.x))
    print(f"The plant fails {math.exp(log_failure(rates) - best.fun):.4f} times as often as the best, {best_rates}.")
    print(f"Its rates are off by at most {np.abs(rates / best_rates - 1).max():.1%}.")
    cheapest = optimize.minimize_scalar(least_cost, bounds=(0.1, 0.9))
    print(
        f"The tank costs {design['cost'](tank) / cheapest.fun:.4f} times the cheapest, whose gain is {cheapest.x:.3f}."
    )
    print(f"It overflows with the probability {math.exp(log_overflow(**tank)):.3e}.")
