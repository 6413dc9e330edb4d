"""Studies, each a whole process with an empty cache: beside Numba, with a user's learner, on more cores, and larger.

Also the start-up of the command with a warm cache. Linux only.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from measuring import run_measured

GRID = ",".join(str(1 / k) for k in range(5, 101, 5))
WHOLE_GRID = ",".join(str(1 / k) for k in range(5, 101))
SCHEDULE = "iterations=3,paths=1e5"
# The plain update with a memory: each iteration's counts are added to the earlier ones.
LEARNER = """
import jax.numpy as jnp


class Pooled:
    def init(self, proposal):
        return jnp.zeros_like(proposal)

    def update(self, proposal, counts, total):
        total += counts.effective_size * counts.weight / jnp.maximum(counts.weight.sum(), 1e-300)
        return total, total
"""
JAXRARE = [sys.executable, "-m", "jaxrare"]


def checked(command, **options):
    run = run_measured(command, stderr=subprocess.DEVNULL, **options)
    if run.status:
        raise SystemExit(f"Exit status {run.status}: {' '.join(command)}")
    return run


def study(values, replications, learning=f"{SCHEDULE},safeguard=off", cores=None, method="ce"):
    """The run, its JSON, and the size of its arrays in MB."""
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--sweep", f"eps={values}", "--replications", str(replications), "--option", learning, "--out", folder]
        pinned = {"preexec_fn": lambda: os.sched_setaffinity(0, cores)} if cores else {}
        run = checked([*JAXRARE, "study", "mm1b", *flags, "--method", method, "--no-cache", "--json"], **pinned)
        size = f"import jaxrare; print(sum(x.nbytes for x in jaxrare.Study.load({folder!r}).arrays.values()))"
        return run, json.loads(run.output), int(checked([sys.executable, "-c", size]).output) / 1e6


def beside_numba(title, grid, target, turns):
    def turn():
        theirs = checked([sys.executable, str(Path(__file__).with_name("numba_study.py")), grid, "100"])
        ours, result, _ = study(grid, 100)
        medians = result["points"][0]["rel_error_per_path"]["median"], json.loads(theirs.output)[0]
        if abs(medians[0] / medians[1] - 1) > 0.2:
            raise SystemExit(f"The median errors at ε = 1/5 differ: {medians}.")
        return theirs.seconds, ours.seconds

    print(f"{title}, Numba over jaxrare: {ratio_in_turns(turn, turns)} (target {target})", flush=True)


def ratio_in_turns(turn, turns):
    """`turn` gives two times. Their medians, and the median and the range of their ratio."""
    times = [turn() for _ in range(turns)]
    ratios, (first, second) = [a / b for a, b in times], map(statistics.median, zip(*times, strict=True))
    return f"{first:.1f} s / {second:.1f} s, {statistics.median(ratios):.2f}× ({min(ratios):.2f} to {max(ratios):.2f})"


def numba(turns):
    beside_numba("The paper's study", GRID, 2, turns)


def whole_grid(turns):
    beside_numba("All 96 values", WHOLE_GRID, 3, turns)


def own_learner(turns):
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "learner.py")).write_text(LEARNER)

        def turn():
            return study(GRID, 100, SCHEDULE, method=f"{file}:Pooled")[0].seconds, study(GRID, 100)[0].seconds

        lines = len(LEARNER.strip().splitlines())
        print(f"A user's learner of {lines} lines over the built-in: {ratio_in_turns(turn, turns)} (at most 1.1)")


def safeguard(turns):
    def turn():
        return study(GRID, 100, "paths=1e5")[0].seconds, study(GRID, 100)[0].seconds

    print(f"The default learning over the paper's: {ratio_in_turns(turn, turns)} (at most 1.3)")


def stolen():
    """The seconds that a virtual machine's host has kept from its cores."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def cores(turns):
    (first, second), start = sorted(os.sched_getaffinity(0))[:2], stolen()

    def turn():
        return [study(GRID, 100, cores=chosen)[0].seconds for chosen in ({first}, {first, second})]

    print(f"One core over two: {ratio_in_turns(turn, turns)} (target 1.8)")
    print(f"The host kept back {stolen() - start:.0f} seconds of the cores")


def replications():
    (small, _, few), (large, _, many) = (study("0.2,0.05", count, "iterations=3,paths=1e4") for count in (250, 2500))
    print(
        f"500 → 5,000 runs: {small.seconds:.0f} → {large.seconds:.0f} s, "
        f"{large.seconds / small.seconds:.1f}× (at most 11); "
        f"peak {small.megabytes:.0f} → {large.megabytes:.0f} MB, of which the results are {few:.2f} → {many:.2f} MB"
    )


def start_up():
    with tempfile.TemporaryDirectory() as cache:
        commands = [sys.executable, "-c", "import jax"], [*JAXRARE, "estimate", "mm1b", "--method", "ce"]
        environment = {name: text for name, text in os.environ.items() if "CACHE" not in name} | {
            "XDG_CACHE_HOME": cache
        }
        cold, *warm = ([checked(command, env=environment).seconds for command in commands] for _ in range(6))
    bare, ours = map(statistics.median, zip(*warm, strict=True))
    ratio = statistics.median(b / a for a, b in warm)
    print(f"`estimate mm1b --method ce`: {cold[1]:.1f} s cold, {ours:.2f} s warm; `import jax` {bare:.2f} s")
    print(f"Warm over the import: {ratio:.2f}× (at most 1.5)")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="start-up,replications,numba,whole-grid,own-learner,safeguard,cores")
    parser.add_argument("--turns", type=int, default=3, help="the timings of each side of a ratio")
    arguments = parser.parse_args()
    in_turns = {"numba": numba, "whole-grid": whole_grid, "own-learner": own_learner, "cores": cores}
    in_turns["safeguard"] = safeguard
    parts = {"start-up": start_up, "replications": replications}
    parts |= {name: partial(part, arguments.turns) for name, part in in_turns.items()}
    for name in arguments.only.split(","):
        parts[name]()
