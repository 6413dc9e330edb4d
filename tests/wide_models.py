"""Models of many alike parts, with values that owe nothing to the package's solvers."""

import operator
from functools import reduce

import numpy as np
from scipy import linalg, stats

from jaxrare import Reach, Rules


def total(terms):
    return reduce(operator.add, terms)


def wearing(cells, dead, time=1.0):
    """Cells wear out in three phases, each at its own pace. The model, the question and its value."""
    rules, rates = Rules("ctmc"), np.linspace(0.4, 0.8, cells)
    phases = [rules.variable(f"w{cell}", 0, 3) for cell in range(cells)]
    for phase, rate in zip(phases, rates, strict=True):
        rules.command(phase < 3, (rate, {phase: phase + 1}))
    counts = reduce(np.convolve, ([1 - each, each] for each in stats.gamma.cdf(rates * time, 3)))
    return rules, Reach(total((phase == 3).where(1, 0) for phase in phases) >= dead, time=time), counts[dead:].sum()


def overflow_chance(size, up, down, time):
    generator = np.diag([up] * size, 1) + np.diag([down] * (size - 1) + [0], -1)
    return linalg.expm(time * (generator - np.diag(generator.sum(axis=1))))[0, -1]


def buffers(kinds, time):
    """Independent queues, each of a (size, rate up, rate down). The event is that any is full."""
    rules, full = Rules("ctmc"), []
    for number, (size, up, down) in enumerate(kinds):
        level = rules.variable(f"b{number}", 0, size)
        rules.command(level < size, (up, {level: level + 1}))
        rules.command(level > 0, (down, {level: level - 1}))
        full.append(level == size)
    chances = np.array([overflow_chance(*kind, time) for kind in kinds])
    return rules, Reach(reduce(operator.or_, full), time=time), -np.expm1(np.log1p(-chances).sum())


def calls(loads, type="ctmc"):
    """Lines without a limit, so that the calls in progress are Poisson. The model and their number."""
    rules, counts = Rules(type), []
    for number, load in enumerate(loads):
        counts.append(count := rules.variable(f"c{number}", 0, 1000))
        rules.command(True, (load, {count: count + 1}))
        rules.command(count > 0, (count, {count: count - 1}))
    return rules, total(counts)
