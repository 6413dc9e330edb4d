"""Kinds of hidden mechanism that are kept out of development, to test a search on what it was not made for.

They are the seeds from 1000 on that leave 10 or 11 when divided by 12 for chains, and 8 or 9 when divided by 10 for
static models. To keep that test fair, do not read on, or run those seeds, while you work on the search.
"""

import math

import jax.numpy as jnp
import numpy as np
from hidden_chains import Harm, Kind, fast_while, pick
from hidden_static import Mode, behind, member, solve, units
from lumped import TRUE, both
from scipy import special, stats

from jaxrare.laws import Gamma, Poisson, Uniform


def scaled_down(model, random, load, fast, hidden):
    """Servers are given back while idle, and a rush finds too few. The way to a full backlog is through a long lull."""
    most, top = int(random.integers(5, 8)), int(random.integers(12, 17))
    servers, backlog = model.counter("servers", most, most), model.counter("backlog", top)
    model.command(backlog < top, random.uniform(0.6, 1), backlog=backlog + 1)
    model.command(backlog > 0, servers * random.uniform(0.7, 1), backlog=backlog - 1)
    model.command(backlog.equals(0) & (servers > 1), load * random.uniform(0.15, 0.4), servers=servers - 1)
    model.command((backlog > 0) & (servers < most), random.uniform(0.4, 0.8), servers=servers + 1)
    return fast_while(backlog.equals(top), fast) if hidden else Harm()


def circular_wait(model, random, load, fast, hidden):
    """Each worker in a ring takes its own lock and then needs the next one. A watchdog ends a deadlock, but slowly."""
    locks = [model.counter(f"lock{i + 1}", 1) for i in range(random.integers(6, 8))]
    deadlock = TRUE
    for own, following in zip(locks, [*locks[1:], locks[0]], strict=True):
        model.command(own.equals(0), load * random.uniform(0.04, 0.2), **{own.text: 1})
        model.command(own.equals(1) & following.equals(0), random.uniform(2, 5), **{own.text: 0})
        deadlock = both(own.equals(1), deadlock)
    model.command(deadlock, random.uniform(0.1, 0.4), **{pick(random, locks).text: 0})
    return Harm(surge=deadlock) if hidden else Harm()


def resultant_exceeds(lengths, limit):
    """The chance that plane vectors in uniform directions add up to more than `limit`, from the last one backwards."""
    nodes, weights = special.roots_legendre(48)
    # Nodes that crowd at the widest angle keep the integrand smooth there.
    turns = (nodes + 1) * math.pi / 4
    fractions, weights = np.sin(turns), weights * np.cos(turns) * math.pi / 4
    # The chance at each length of the sum so far that can still reach the limit.
    radii, chances = np.array([limit, lengths.sum()]), np.ones(2)
    for k in range(len(lengths) - 1, 0, -1):
        step, left = lengths[k], len(lengths) - 1 - k
        before = np.linspace(max(radii[0] - step, 1e-9 * step), lengths[:k].sum(), 1500)
        squares, products = before**2 + step**2, 2 * before * step
        widest = np.arccos(np.clip((radii[0] ** 2 - squares) / products, -1, 1))
        after = np.sqrt(squares[:, None] + products[:, None] * np.cos(widest[:, None] * fractions))
        # This root of the chance is nearly linear where it vanishes.
        order = max(left, 1) / 2
        chances = widest / math.pi * (np.interp(after, radii, chances ** (1 / order)) ** order @ weights)
        radii = before
    return chances[-1]


def aligned_unbalances(random, visible, extra, hidden):
    """A rotor shakes if its discs' unbalances point one way. Any way will do, and no angle is extreme."""
    size, unit = pick(random, (10, 14, 18, 24)), units(random)
    unbalances = unit * 10 ** random.uniform(-0.3, 0.3, size)
    total = unbalances.sum()
    limit = total - solve(lambda gap: resultant_exceeds(unbalances, total - gap), extra, total * 1e-5, total * 0.8)

    def margin(x):
        return limit - jnp.hypot(unbalances @ jnp.cos(x["angles"]), unbalances @ jnp.sin(x["angles"]))

    mode = Mode({"angles": Uniform(0, 2 * math.pi, size=size)}, margin, extra)
    ordinary = member(random, unit=unit * 10 ** random.uniform(-5, -1), most=12).mode(visible)
    return behind(random, ordinary, mode, hidden)


def swarm_of_shocks(random, visible, extra, hidden):
    """A random number of shocks do damage, each more than the last. As a rule, most of their sizes are not read."""
    most, mean, unit = pick(random, (24, 32, 40)), random.uniform(0.5, 3), units(random)
    shapes = random.uniform(1, 4) * random.uniform(1.01, 1.06) ** np.arange(most)
    counts = np.append(stats.poisson.pmf(np.arange(1, most), mean), stats.poisson.sf(most - 1, mean))
    capacity = unit * solve(lambda level: counts @ stats.gamma.sf(level, shapes.cumsum()), extra, 0.1, 1e4)
    mode = Mode(
        {"shocks": Poisson(mean), "damages": Gamma(shapes, 1 / unit)},
        lambda x: capacity - jnp.sum(jnp.where(jnp.arange(most) < x["shocks"], x["damages"], 0)),
        extra,
    )
    ordinary = member(random, unit=unit * 10 ** random.uniform(-4, 0), most=12).mode(visible)
    return behind(random, ordinary, mode, hidden)


CHAINS = (Kind("scaled down", scaled_down), Kind("circular wait", circular_wait))
STATIC = (("aligned unbalances", aligned_unbalances), ("swarm of shocks", swarm_of_shocks))
