"""What the benchmarks share: two explicit chains, timing in turns, and a record of the machine."""

import statistics
import time

import jax
import numpy as np
from baselines import Totals
from scipy import sparse

from jaxrare import Chain, Reach, mm1b
from jaxrare.engine import simulate
from jaxrare.papers.benchmark import hardware
from jaxrare.paths.kernel import chunk_for_leaps, shape_for
from jaxrare.runtime.report import versions


def queue():
    """The paths do not depend on eps. At 0.4 the weights are tame enough to check every contender's mean."""
    return mm1b(b=20, eps=0.4)


def random_sparse(states=10_000):
    """2 to 8 random successors a state; 1% of the states are targets and 1% are avoided."""
    random = np.random.default_rng(0)
    sources = np.repeat(np.arange(states), random.integers(2, 9, states))
    weights = random.uniform(0.8, 1.2, len(sources))
    weights /= np.bincount(sources, weights)[sources]
    matrix = sparse.coo_array((weights, (sources, random.integers(0, states, len(sources)))), (states, states))
    share = states // 100
    return Chain(matrix, question=Reach(range(states - share, states), range(states - 2 * share, states - share)))


CASES = {"M/M/1/20": queue, "random, 10,000 states": random_sparse}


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
