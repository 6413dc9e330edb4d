"""Gradients in 20 constants: their errors, and their time over that of the value. Each runs under `jit` and `vmap`."""

import argparse
import math
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrare
from jaxrare.laws import Normal

KINDS = 10
RATES = {f"fail{k}": 1e-3 * (1 + k / 50) for k in range(KINDS)} | {f"repair{k}": 1 + k / 100 for k in range(KINDS)}
MISSION = 'P=? [ F<=2 "down" ]'


def system(units, kinds=range(KINDS), **rates):
    """Each kind has a repairer of its own. The system is down once all the units of any kind are."""
    parts = [jaxrare.Component(f"x{k}", units, rates[f"fail{k}"], rates[f"repair{k}"], repairers=1) for k in kinds]
    return jaxrare.reliable_system(parts, lambda x: sum((n == units).where(1, 0) for n in x.values()) > 0, eps=1)


def small_system(**rates):
    """Down once four kinds are, so that it is no product of its kinds."""
    parts = [jaxrare.Component(f"x{k}", 1, rates[f"fail{k}"], rates[f"repair{k}"]) for k in range(KINDS)]
    return jaxrare.reliable_system(parts, lambda x: sum(x.values()) >= 4, eps=1, repairers=2)


def by_kinds(rates):
    each = [jaxrare.exact(system(4, [k], **rates), MISSION).value for k in range(KINDS)]
    return math.log(-math.expm1(np.log1p(-np.array(each)).sum()))


def solved(question):
    return small_system, question, RATES, lambda at: math.log(jaxrare.exact(small_system(**at), question).value)


def loads(**at):
    means, gains = (jnp.array([at[f"{name}{k}"] for k in range(KINDS)]) for name in ("mean", "gain"))
    return jaxrare.Static(lambda x: gains @ x, Normal(means), above=30.0)


def of_loads(at):
    means, gains = (np.array([at[f"{name}{k}"] for k in range(KINDS)]) for name in ("mean", "gain"))
    return stats.norm.logsf((30 - gains @ means) / np.linalg.norm(gains))


def filtered(**at):
    """The same sum, a term in each step."""
    means, gains = (jnp.array([at[f"{name}{k}"] for k in range(KINDS)]) for name in ("mean", "gain"))

    def step(state, noise):
        total, time = state
        return total + gains[time] * (means[time] + noise[0]), time + 1

    return jaxrare.Process(step, (0.0, 0), Normal(size=1), score=lambda s: s[0], above=30.0, steps=KINDS, at_end=True)


LOADS = {f"mean{k}": 1.0 for k in range(KINDS)} | {f"gain{k}": 0.8 + k / 25 for k in range(KINDS)}
CASES = {
    "reach": solved(None),
    "time": solved(MISSION),
    "share": solved('S=? [ "down" ]'),
    "unlisted": (partial(system, 4), MISSION, RATES, by_kinds),
    "static": (loads, None, LOADS, of_loads),
    "process": (filtered, None, LOADS, of_loads),
}


def timed(function, points):
    """Its results for some keys, and its least time. No call after the first may compile."""
    keys, compiled = jax.random.split(jax.random.key(1), (4, 1)), []
    batched = jax.jit(jax.vmap(function))
    jax.block_until_ready(batched(points, keys[0]))
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
    results, seconds = [], []
    for key in list(keys[1:]):
        compiled.clear()
        started = time.perf_counter()
        results.append(jax.device_get(batched(points, key)))
        seconds.append(time.perf_counter() - started)
        assert not any("backend_compile" in event for event in compiled)
    return results, min(seconds)


def measure(name):
    model, question, at, log_value = CASES[name]
    log_p = jaxrare.differentiable(model, question, at=at)
    exact = {
        each: (log_value(at | {each: 1.00001 * x}) - log_value(at | {each: 0.99999 * x})) / (2e-5 * x)
        for each, x in at.items()
    }
    with jax.enable_x64():
        points = {each: np.array([x]) for each, x in at.items()}
        (_, plain), (results, seconds) = timed(log_p, points), timed(jax.value_and_grad(log_p), points)
    error = max(abs(slopes[each][0] / exact[each] - 1) for _, slopes in results for each in at)
    method = log_p.estimate.method if log_p.estimate else "solved"
    print(
        f"{name} ({method}, {math.exp(log_value(at)):.1e}): the largest error of a slope is {error:.2g}. "
        f"The value takes {plain:.2g} s, and with its gradient {seconds / plain:.1f} times as long.",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    for name in parser.parse_args().cases:
        measure(name)
