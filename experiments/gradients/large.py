"""The gradients of chains that are too large to list and need particles, beside exact ones found another way."""

import argparse
import math
import operator
import time
from functools import partial, reduce

import jax
import numpy as np
from scipy import stats

import jaxrare
from jaxrare import LongRun, Reach, Rules

WIDTHS, LOADS, CAPACITY = (1, 2, 3, 5, 8, 12), (30, 12, 8, 4, 2, 1), 400
SERVICE = (3, 2.6, 4, 2.5, 3.5, 2.8)
# For each kind of machine: its rates of failure and of repair, and how many must be down.
KINDS = (2e-5, 1, 4), (1e-4, 1.5, 5), (4e-6, 0.2, 4), (3e-5, 0.8, 4)


def total(terms):
    return reduce(operator.add, terms)


def link(narrow, wide):
    """Calls of several widths share it. The constants scale the arrivals of the narrow and the wide ones."""
    rules = Rules("ctmc")
    calls = [rules.variable(f"c{width}", 0, CAPACITY // width) for width in WIDTHS]
    used = total(width * count for width, count in zip(WIDTHS, calls, strict=True))
    for width, load, count in zip(WIDTHS, LOADS, calls, strict=True):
        rules.command(used + width <= CAPACITY, (load * (narrow if width < 5 else wide), {count: count + 1}))
        rules.command(count > 0, (count, {count: count - 1}))
    rules.label("full", used > 388)
    return rules


def of_link(narrow, wide):
    """By Kaufman's recursion."""
    law = [1.0]
    for used in range(1, CAPACITY + 1):
        loads = ((width, load * (narrow if width < 5 else wide)) for width, load in zip(WIDTHS, LOADS, strict=True))
        law.append(sum(width * load * law[used - width] for width, load in loads if width <= used) / used)
    return math.log(sum(law[389:]) / sum(law))


def line(arrival, slowest):
    rules = Rules("ctmc")
    queues = [rules.variable(f"q{number}", 0, 1000) for number in range(len(SERVICE))]
    rules.command(True, (arrival, {queues[0]: queues[0] + 1}))
    for number, (queue, rate) in enumerate(zip(queues, SERVICE, strict=True)):
        onward = {each: each + 1 for each in queues[number + 1 : number + 2]}
        rules.command(queue > 0, (slowest if number == 3 else rate, {queue: queue - 1} | onward))
    rules.label("full", total(queues) >= 45)
    return rules


def of_line(arrival, slowest):
    """The queues are independent and geometric."""
    rates = [slowest if number == 3 else rate for number, rate in enumerate(SERVICE)]
    laws = (stats.geom.pmf(np.arange(1, 400), 1 - arrival / rate) for rate in rates)
    return math.log(reduce(np.convolve, laws)[45:].sum())


def crew(wear, skill, together=1):
    """Forty machines share one crew. A variable counts those that are down among so many `together`."""
    rules = Rules("ctmc")
    kinds = [[rules.variable(f"x{k}_{n}", 0, together) for n in range(10 // together)] for k in range(len(KINDS))]
    down = list(map(total, kinds))
    for (failure, repair, _), machines, of_kind in zip(KINDS, kinds, down, strict=True):
        for x in machines:
            rules.command(x < together, ((together - x) * wear * failure * (1 + of_kind / 2), {x: x + 1}))
            rules.command(x > 0, (x * skill * repair / total(down), {x: x - 1}))
    rules.label("down", reduce(operator.or_, (n >= kind[2] for n, kind in zip(down, KINDS, strict=True))))
    return rules


def by_counts(question, **at):
    return math.log(jaxrare.exact(crew(together=10, **at), question).value)


MISSION, ONE = Reach("down", time=200), {"wear": 1.0, "skill": 1.0}
CASES = {
    "mission": (crew, MISSION, ONE, partial(by_counts, MISSION)),
    "mean time": (crew, 'T=? [ F "down" ]', ONE, partial(by_counts, 'T=? [ F "down" ]')),
    "line": (line, LongRun("full"), {"arrival": 1.0, "slowest": 2.5}, of_line),
    "link": (link, LongRun("full"), {"narrow": 1.0, "wide": 1.0}, of_link),
}


def measure(name, keys):
    model, question, at, log_value = CASES[name]
    log_p = jaxrare.differentiable(model, question, at=at)
    exact = {
        each: (log_value(**at | {each: 1.0001 * x}) - log_value(**at | {each: 0.9999 * x})) / (2e-4 * x)
        for each, x in at.items()
    }
    print(f"{name}: {math.exp(log_value(**at)):.1e}, by {log_p.estimate.method}")
    with jax.enable_x64():
        function = jax.jit(jax.value_and_grad(log_p)).lower(at, jax.random.PRNGKey(0)).compile()
        for key in range(keys):
            started = time.perf_counter()
            value, slopes = jax.device_get(function(at, jax.random.PRNGKey(key)))
            errors = ", ".join(f"{each} {slopes[each] / exact[each] - 1:+.1%}" for each in at)
            seconds = time.perf_counter() - started
            print(f"  value {np.expm1(value - log_value(**at)):+.1%}, {errors}, {seconds:.1f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--keys", type=int, default=3)
    arguments = parser.parse_args()
    for name in arguments.cases:
        measure(name, arguments.keys)
