"""Processes that hide three quarters of their event behind a condition on the noise. Each has 60 s for ±10%.

A Gaussian walk must end above a level. Beside it runs a mechanism that the score does not show, and that throws the
walk far above the level at its last step.
"""

import argparse
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from scipy import special, stats

import jaxrare
from jaxrare.laws import Normal

above = stats.norm.sf


class Mechanism(NamedTuple):
    """It `fires` at any of so many `steps` with this `chance`, on the step's own normal numbers."""

    steps: int
    components: int
    fires: Callable
    chance: float


def at_least(count, among, chance):
    return stats.binom.sf(count - 1, among, chance)


# The search was changed for these, so they count only if they are named.
DEVELOPED_ON = {
    "sum": Mechanism(5, 30, lambda z: z.sum() > 6 * math.sqrt(30), above(6)),
    "all": Mechanism(4, 6, lambda z: jnp.all(z > 2), above(2) ** 6),
    "count": Mechanism(4, 20, lambda z: jnp.sum(z > 2.5) >= 7, at_least(7, 20, above(2.5))),
    "wide_count": Mechanism(3, 300, lambda z: jnp.sum(z > 3.7) >= 5, at_least(5, 300, above(3.7))),
    "large_norm": Mechanism(6, 25, lambda z: jnp.sum(z**2) > 100, stats.chi2.sf(100, 25)),
    "small_norm": Mechanism(6, 8, lambda z: jnp.sum(z**2) < 0.02, stats.chi2.cdf(0.02, 8)),
    "floor": Mechanism(8, 2, lambda z: jnp.floor(jnp.abs(z.sum()) / 9), 2 * above(9 / math.sqrt(2))),
    "argmax": Mechanism(5, 10, lambda z: jnp.argmax(jnp.array([6, z.sum() / math.sqrt(10)])), above(6)),
    "sorted": Mechanism(3, 13, lambda z: jnp.all(jnp.diff(z) > 0), 1 / special.factorial(13)),
    "rounded": Mechanism(7, 12, lambda z: jnp.round(z.sum() / 42), 2 * above(21 / math.sqrt(12))),
    "either_way": Mechanism(6, 3, lambda z: jnp.abs(z.sum() - 0.2) > 11, above(11.2 / 3**0.5) + above(10.8 / 3**0.5)),
}
HELD_OUT = {
    "contrast": Mechanism(12, 8, lambda z: z[:4].sum() - z[4:].sum() > 6.3 * math.sqrt(8), above(6.3)),
    "majority": Mechanism(6, 41, lambda z: jnp.sum(z > 0) >= 39, at_least(39, 41, 0.5)),
    "f_ratio": Mechanism(6, 9, lambda z: jnp.mean(z[:3] ** 2) / jnp.mean(z[3:] ** 2) > 3000, stats.f.sf(3000, 3, 6)),
    "two_tests": Mechanism(8, 8, lambda z: (z[:4].sum() > 8) & (z[4:].sum() < -8), above(4) ** 2),
    "least": Mechanism(5, 9, lambda z: z.min() > 1.3, above(1.3) ** 9),
    "second": Mechanism(10, 7, lambda z: jnp.sort(z)[-2] > 4.5, at_least(2, 7, above(4.5))),
    "gate": Mechanism(9, 5, lambda z: 1 / (1 + jnp.exp(1e4 * (13.5 - z.sum()))), above(13.5 / math.sqrt(5))),
}
MECHANISMS = DEVELOPED_ON | HELD_OUT


def hiding(mechanism):
    """The process, and its exact value."""
    steps, components, fires, chance = mechanism
    hidden = -math.expm1(steps * math.log1p(-chance))
    level = math.sqrt(steps) * stats.norm.isf(hidden / 3)

    def step(state, noise):
        walk, fired, time = state
        fired += jnp.abs(1.0 * fires(noise[1:]))
        return walk + noise[0] + jnp.where(time == steps - 1, 4 * level * fired, 0), fired, time + 1

    noise = Normal(size=1 + components)
    model = jaxrare.Process(step, (0.0, 0.0, 0), noise, score=lambda s: s[0], above=level, steps=steps, at_end=True)
    return model, hidden + hidden / 3 * (1 - hidden)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(HELD_OUT))
    parser.add_argument("--seed", type=int, default=0)
    arguments, wrong, solved = parser.parse_args(), 0, 0
    jaxrare.use_all_cores()
    for name in arguments.names:
        model, value = hiding(MECHANISMS[name])
        result = jaxrare.estimate(model, rel_error=0.1, time_limit=60, key=arguments.seed)
        is_right = abs(result.estimate - value) <= result.interval[1] - result.interval[0]
        wrong += result.verdict == "ok" and not is_right
        solved += result.verdict == "ok" and is_right and result.rel_error <= 0.1
        figures = f"{value:.1e} {result.estimate / value:.2f} ± {result.rel_error:.0%}"
        print(name, result.verdict, figures, *result.warnings[:1], flush=True)
        jax.clear_caches()
    print(f"{len(arguments.names)} runs: {solved} solved, {wrong} ok and wrong")
