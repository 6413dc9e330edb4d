"""Kinds of hidden mechanism that are kept out of development, to test a search on what it was not made for.

They are the seeds from 1000 on that leave 8 or 9 when divided by 10. To keep that test fair, do not read on, or run
those seeds, while you work on the search.
"""

import math

import jax.numpy as jnp
import numpy as np
from hidden_chains import Harm, Kind, fast_while, pick
from hidden_static import Mode, behind, member, solve, units
from lumped import minimum, where
from scipy import special, stats

from jaxrare.laws import Gamma, Poisson, Uniform


def ring_buffer(model, random, load, fast, hidden):
    """The writer catches up with the reader. Both go round and round, so no value of either is rare."""
    size, pace = int(random.integers(10, 14)), random.uniform(2, 5)
    head, tail = model.counter("head", size - 1), model.counter("tail", size - 1)
    next_head, next_tail = (where(pointer < size - 1, pointer + 1, 0) for pointer in (head, tail))
    full = next_head.equals(tail)
    model.command(~full, pace * load * random.uniform(0.4, 0.7), head=next_head)
    model.command(~head.equals(tail), pace, tail=next_tail)
    return fast_while(full, fast) if hidden else Harm()


def start_stop_fatigue(model, random, load, fast, hidden):
    """Routine starts use up a compressor's life, cold ones faster. Nothing undoes that: only time is short."""
    life, cold_cost = int(random.integers(36, 56)), int(random.integers(2, 4))
    duty, fatigue = model.counter("duty", 2), model.counter("fatigue", life)
    cold, warm, running = (duty.equals(state) for state in range(3))
    model.command(cold, load * random.uniform(0.15, 0.4), duty=2, fatigue=minimum(fatigue + cold_cost, life))
    model.command(warm, load * random.uniform(0.8, 2), duty=2, fatigue=minimum(fatigue + 1, life))
    model.command(running, random.uniform(1, 2.5), duty=1)
    model.command(warm, random.uniform(0.3, 0.8), duty=0)
    return Harm(surge=running & fatigue.equals(life)) if hidden else Harm()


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


CHAINS = (Kind("ring buffer", ring_buffer), Kind("start-stop fatigue", start_stop_fatigue))
STATIC = (("aligned unbalances", aligned_unbalances), ("swarm of shocks", swarm_of_shocks))
