"""Kinds of hidden mechanism that are kept out of development, to test a search on what it was not made for.

They are the seeds from 1000 on that leave 6 or 7 when divided by 8. To keep that test fair, do not read on, or run
those seeds, while you work on the search.
"""

import math

import jax.numpy as jnp
import numpy as np
from hidden_chains import Harm, Kind, fast_while, pick, repairable
from hidden_static import Mode, behind, member, solve, units
from lumped import expression
from scipy import stats

from jaxrare.laws import Normal, Weibull


def race(model, random, load, fast, hidden):
    """A protocol goes wrong if its messages come in one order. No step is rare, and its states are in no order."""
    length = int(random.integers(10, 16))
    names = [int(name) for name in random.permutation(length + 1)]
    state, line = model.counter("protocol", length, names[0]), model.counter("line", 1)
    model.command(line.equals(0), random.uniform(0.6, 1.2), line=1)
    model.command(line.equals(1), random.uniform(0.6, 1.2), line=0)
    for step in range(length):
        here = state.equals(names[step])
        model.command(here & line.equals(step % 2), load * random.uniform(1.5, 4), protocol=names[step + 1])
        if step:
            model.command(here, random.uniform(0.6, 1.4), protocol=names[random.integers(min(step, 3))])
    confused = state.equals(names[-1])
    model.command(confused, random.uniform(0.2, 0.6), protocol=names[0])
    return fast_while(confused, fast) if hidden else Harm()


def retry_storm(model, random, load, fast, hidden):
    """Retries collide and breed more, so a second stable level exists. Wear is only linear in them."""
    top = int(random.integers(50, 70))
    retries = model.counter("retries", top)
    # The second level exists if the last factor is over about 1. A throttle keeps the retries far below it.
    collisions = retries * (retries - 1) * (expression(top) - retries) * (1.6 / top**2 * (0.9 + 1.5 * load))
    model.command(retries < (top if hidden else 8), collisions + random.uniform(0.05, 0.2), retries=retries + 1)
    model.command(retries > 0, retries * 0.4, retries=retries - 1)
    wear = retries * random.uniform(0.5, 1.5) + 1
    return Harm(rate=lambda usual: wear * usual)


def weak_neighbours(random, visible, extra, hidden):
    """A line falls if some supports in a row are all weak. That is a region for each place along it."""
    size, run = pick(random, (12, 20, 30, 45)), int(random.integers(3, 7))
    shape, unit = random.uniform(4, 10), units(random)
    scales = unit * random.uniform(0.92, 1.08, size)

    def chance(load):
        # The chances of each number of weak supports at the end of a line that still stands.
        streaks, fallen = np.eye(run)[0], 0.0
        for weak in stats.weibull_min.cdf(load, shape, scale=scales):
            fallen += weak * streaks[-1]
            streaks = np.append((1 - weak) * streaks.sum(), weak * streaks[:-1])
        return fallen

    load = solve(chance, extra, unit * 1e-3, unit * 2)
    windows = np.arange(size - run + 1)[:, None] + np.arange(run)
    mode = Mode({"supports": Weibull(shape, scales)}, lambda x: x["supports"][windows].max(axis=1).min() - load, extra)
    ordinary = member(random, unit=unit * 10 ** random.uniform(-5, -2), most=12).mode(visible)
    return behind(random, ordinary, mode, hidden)


def frozen_signal(random, visible, extra, hidden):
    """A monitor trips if its readings vary too little. That is a thin tube through the likeliest point of all."""
    size, noise = pick(random, (6, 8, 12, 20, 30)), units(random)
    least = noise * math.sqrt(stats.chi2.ppf(extra, size - 1) / size)
    inputs = {"readings": Normal(noise * random.uniform(5, 50), noise, size=size)}
    mode = Mode(inputs, lambda x: jnp.std(x["readings"]) - least, extra)
    ordinary = member(random, unit=noise * 10 ** random.uniform(-5, -1), most=25).mode(visible)
    return behind(random, ordinary, mode, hidden)


CHAINS = (Kind("race", race), Kind("retry storm", retry_storm, (repairable,)))
STATIC = (("weak neighbours", weak_neighbours), ("frozen signal", frozen_signal))
