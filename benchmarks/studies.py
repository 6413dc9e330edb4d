"""Studies, each a whole process with an empty cache: beside Numba, on more cores, and with more replications.

Also the start-up of the command with a warm cache. Linux only.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from processes import run_measured

GRID = ",".join(str(1 / k) for k in range(5, 101, 5))
JAXRARE = [sys.executable, "-m", "jaxrare"]


def checked(command, **options):
    run = run_measured(command, stderr=subprocess.DEVNULL, **options)
    if run.status:
        raise SystemExit(f"Exit status {run.status}: {' '.join(command)}")
    return run


def study(values, replications, learning="iterations=3,paths=1e5,safeguard=off", cores=None):
    """The run, its JSON, and the size of its arrays in MB."""
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--sweep", f"eps={values}", "--replications", str(replications), "--option", learning, "--out", folder]
        pinned = {"preexec_fn": lambda: os.sched_setaffinity(0, cores)} if cores else {}
        run = checked([*JAXRARE, "study", "mm1b", *flags, "--no-cache", "--json"], **pinned)
        size = f"import jaxrare; print(sum(x.nbytes for x in jaxrare.Study.load({folder!r}).arrays.values()))"
        return run, json.loads(run.output), int(checked([sys.executable, "-c", size]).output) / 1e6


def numba():
    theirs = checked([sys.executable, str(Path(__file__).with_name("numba_study.py")), GRID, "100"])
    ours, result, _ = study(GRID, 100)
    medians = result["points"][0]["rel_error_per_path"]["median"], json.loads(theirs.output)[0]
    if abs(medians[0] / medians[1] - 1) > 0.2:
        raise SystemExit(f"The median errors at ε = 1/5 differ: {medians}.")
    ratio = theirs.seconds / ours.seconds
    print(
        f"The paper's study: {ours.seconds:.0f} s, and Numba {theirs.seconds:.0f} s; {ratio:.2f}× as fast (target 1.0)"
    )


def stolen():
    """The seconds that a virtual machine's host has kept from its cores."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def cores():
    first, second = sorted(os.sched_getaffinity(0))[:2]
    start, one = stolen(), study(GRID, 100, cores={first})[0]
    between, two = stolen(), study(GRID, 100, cores={first, second})[0]
    print(f"One core {one.seconds:.0f} s, two {two.seconds:.0f} s; {one.seconds / two.seconds:.2f}× (target 1.7)")
    print(f"The host kept back {between - start:.0f} and {stolen() - between:.0f} seconds of the cores")


def replications():
    (small, _, few), (large, _, many) = (study("0.2,0.05", count, "iterations=3,paths=1e4") for count in (250, 2500))
    print(
        f"500 → 5,000 runs: {small.seconds:.0f} → {large.seconds:.0f} s, "
        f"{large.seconds / small.seconds:.1f}× (at most 11); "
        f"peak {small.megabytes:.0f} → {large.megabytes:.0f} MB, of which the results are {few:.2f} → {many:.2f} MB"
    )


def start_up():
    with tempfile.TemporaryDirectory() as cache:
        commands = [sys.executable, "-c", "import jax"], [*JAXRARE, "estimate", "mm1b"]
        environment = {name: text for name, text in os.environ.items() if "CACHE" not in name} | {
            "XDG_CACHE_HOME": cache
        }
        cold, *warm = ([checked(command, env=environment).seconds for command in commands] for _ in range(6))
    bare, ours = map(statistics.median, zip(*warm, strict=True))
    ratio = statistics.median(b / a for a, b in warm)
    print(
        f"`estimate mm1b`: {cold[1]:.1f} s cold, {ours:.2f} s warm; `import jax` {bare:.2f} s; {ratio:.2f}× (at most 3)"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="start-up,replications,numba,cores")
    parts = parser.parse_args().only.split(",")
    for name, part in (("start-up", start_up), ("replications", replications), ("numba", numba), ("cores", cores)):
        if name in parts:
            part()
