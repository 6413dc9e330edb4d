"""What the benchmarks share: timing in turns, and a record of the machine."""

import statistics
import time

import jax
import numpy as np
from baselines import Totals

from jaxrare.engine import simulate
from jaxrare.papers.benchmark import hardware
from jaxrare.paths.kernel import chunk_for_leaps, shape_for
from jaxrare.runtime.report import versions


def timed(function, *arguments):
    started = time.perf_counter()
    return function(*arguments), time.perf_counter() - started


def paths_for(run, seconds):
    """About as many paths as `run` simulates in that time."""
    paths = 1000
    while (took := timed(run, paths)[1]) < seconds / 8:
        paths *= 4
    return int(paths * seconds / took)


def rates_in_turns(runs, seconds, turns):
    """For each of `runs`, its transitions a second in every turn, and its last result with its paths.

    The contenders take turns, so that a change in the machine's speed falls on all alike.
    """
    sizes = {name: paths_for(run, seconds) for name, run in runs.items()}
    rates, last = {name: [] for name in runs}, {}
    for _ in range(turns):
        for name, run in runs.items():
            totals, took = timed(run, sizes[name])
            rates[name].append(totals.steps / took)
            last[name] = totals, sizes[name]
    return rates, last


def median_ratio(rates, baseline):
    return statistics.median(rate / other for rate, other in zip(rates, baseline, strict=True))


def check_mean(name, totals, paths, value, rel_error_per_path):
    """A fast wrong answer is no contender."""
    if abs(totals.weight / paths / value - 1) > 5 * rel_error_per_path / paths**0.5:
        raise SystemExit(f"{name} estimated {totals.weight / paths:g}, but the value is {value:g}.")


def engine(sampler, collector):
    """With the chunk size of a long run throughout, so that no timing includes compiling."""
    chunk_size = chunk_for_leaps(sampler, None, jax.devices()[0]) or shape_for(jax.default_backend(), None).chunk_size

    def run(paths):
        result = simulate(sampler, collector, key=0, paths=paths, chunk_size=chunk_size)
        moments = getattr(result.summary, "moments", result.summary)
        return Totals(result.steps, np.exp(moments.log_scale) * moments.mean * paths, np.nan)

    run(1)
    return run


def machine():
    found, software = hardware(), ", ".join(f"{package} {version}" for package, version in versions().items())
    return f"{found['processor']}, {found['cores']} cores; JAX on {found['count']} × {found['kind']}; {software}"
