"""The simulators in `examples/`, each as a whole process from an empty cache.

A peer runs for a fixed time, and its time to a width follows from the variance of its repetitions.
"""

import argparse
import json
import statistics
import sys
from pathlib import Path

from studies import JAXRARE, checked

HERE = Path(__file__).parent
# From quadrature of the transition density, a closed form, or a small chain.
CASES = {
    "well": ("diffusion.py", 1.0422e-9),
    "channels": ("diffusion.py", 1.2485e-9),
    "ring": ("diffusion.py", 3.4089e-12),
    "volatility": ("time_series.py", 3.74e-10),
    "backlog": ("time_series.py", 6.2923e-9),
    "storm": ("time_series.py", 8.4992e-10),
    "pumps": ("repairable.py", 3.4937e-9),
    "pumps_built": ("repairable.py", 3.4937e-9),
}


def estimate(name, *flags):
    question = ["--property", 'P=? [ F<=200 "down" ]'] * (name == "pumps_built")
    model = f"{HERE.parent / 'examples' / CASES[name][0]}:{name}"
    run = checked([*JAXRARE, "estimate", model, *question, *flags, "--no-cache", "--json"])
    return run, json.loads(run.output)


def summary(name, run, result):
    ratio = result["estimate"] / CASES[name][1]
    return f"{name}: {result['verdict']}, {ratio:.3f} ± {ratio * result['rel_error']:.3f}, {run.seconds:.1f} s"


def defaults(arguments):
    seconds = []
    for name in CASES:
        for seed in "012":
            run, result = estimate(name, "--rel-error", "0.05", "--time-limit", "60", "--seed", seed)
            print(summary(name, run, result), flush=True)
            seconds.append(run.seconds)
    print(f"The median is {statistics.median(seconds):.1f} s, and the longest {max(seconds):.1f} s.")


def peers(arguments):
    scripts = {"numba_ams.py": sys.executable, "particles_smc.py": arguments.particles_python}
    for name in ("well", "channels", "volatility"):
        for width in ("0.05", "0.01"):
            print(summary(name, *estimate(name, "--rel-error", width)), flush=True)
        for script, python in scripts.items():
            output = checked([python, str(HERE / "peers" / script), name, str(arguments.seconds)]).output
            ready, sampling, estimates = json.loads(output)
            ratios = [each / CASES[name][1] for each in estimates]
            width = 1.96 * statistics.stdev(ratios) / len(ratios) ** 0.5
            times = [f"{ready + sampling * (width / goal) ** 2:.0f} s to ±{goal:.0%}" for goal in (0.05, 0.01)]
            print(f"  {script}: {statistics.mean(ratios):.3f} ± {width:.3f};", ", ".join(times), flush=True)


def controls(arguments):
    for name in ("well", "ring"):
        run, result = estimate(name, "--method", "ce", "--paths", "20000")
        print(f"ce on {summary(name, run, result)}; error per path {result['rel_error_per_path']:.2f}", flush=True)


def memory(arguments):
    for steps in (100, 1000):
        run, result = estimate("storm", "--const", f"steps={steps}", "--rel-error", "0.1")
        print(f"storm with {steps} steps: {result['verdict']}, {run.megabytes:.0f} MB", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="defaults,peers,controls,memory")
    parser.add_argument("--seconds", type=float, default=15, help="for each peer on each model")
    parser.add_argument("--particles-python", default=sys.executable, help="a Python that has the library particles")
    arguments = parser.parse_args()
    for part in arguments.only.split(","):
        {"defaults": defaults, "peers": peers, "controls": controls, "memory": memory}[part](arguments)
