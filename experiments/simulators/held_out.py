"""`auto` on simulators with exact values, each in a process of its own, to ±5% within 60 s."""

import argparse
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jax
from kinds import KINDS, MISSION, built

import jaxrare

# The methods were changed for these kinds, so they count only if they are named.
DEVELOPED_ON = "outbreak", "cauchy_autoregression", "shaken_spring"


def run(name, variant, key):
    """Whether it is `ok`, whether it is within two half-widths, and whether it is narrow enough; and its seconds."""
    jaxrare.use_all_cores()
    with jax.enable_x64():
        model, exact = built(name, variant)
        value = exact()
    question, started = None if isinstance(model, jaxrare.Process) else MISSION, time.monotonic()
    result = jaxrare.estimate(model, question, rel_error=0.05, time_limit=60, key=key)
    seconds, half_width = time.monotonic() - started, (result.interval[1] - result.interval[0]) / 2
    figures = f"{value:.2e} {result.estimate / value:.3f} ± {half_width / value:.3f} {seconds:.0f} s"
    print(name, variant, result.verdict, figures, *result.warnings, flush=True)
    return result.verdict == "ok", abs(result.estimate - value) <= 2 * half_width, result.rel_error <= 0.05, seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=[name for name in KINDS if name not in DEVELOPED_ON])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        runs = [pool.submit(run, name, each, arguments.seed).result() for name in arguments.kinds for each in (0, 1)]
    wrong, solved = sum(ok and not right for ok, right, *_ in runs), sum(all(each[:3]) for each in runs)
    median = statistics.median(each[3] for each in runs)
    print(f"{len(runs)} runs: {solved} solved, {wrong} ok and wrong, in a median of {median:.0f} s")
