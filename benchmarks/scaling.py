"""Time and peak memory of the command as the paths grow tenfold, each run in a process of its own."""

import json
import statistics
import sys

from harness import machine
from measuring import run_measured

from jaxrare import use_all_cores

CASES = {
    "sampling": ("estimate mm1b --method uniform --paths {}", "sample"),
    "learning": ("estimate mm1b --method ce --option iterations=1,paths={} --paths 1000", "learn"),
}
SIZES, TURNS = (10**7, 10**8), 3


def measure(command):
    """The command's JSON, and its peak resident memory in MB."""
    run = run_measured([sys.executable, "-m", "jaxrare", *command, "--json"])
    return json.loads(run.output), run.megabytes


if __name__ == "__main__":
    rows = []
    for name, (command, phase) in CASES.items():
        turns = [[measure(command.format(paths).split()) for paths in SIZES] for _ in range(TURNS)]
        seconds = [statistics.median(run["seconds"][phase] for run, _ in runs) for runs in zip(*turns, strict=True)]
        peaks = [statistics.median(peak for _, peak in runs) for runs in zip(*turns, strict=True)]
        rows.append(
            f"| {name} | {seconds[0]:.2f} → {seconds[1]:.2f} | {seconds[1] / seconds[0]:.1f} "
            f"| {peaks[0]:.0f} → {peaks[1]:.0f} | {peaks[1] / peaks[0]:.2f} |"
        )
    use_all_cores()
    print(machine(), "\n\n| 1e7 → 1e8 paths | seconds | ratio (at most 11) | peak MB | ratio (under 1.1) |")
    print("|---|---|---|---|---|", *rows, sep="\n")
