"""How the time to compile grows with the number of modules, and how closely the command keeps a short time limit."""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from coupled import genes
from measuring import run_measured
from scoreboard import cases_in


def estimated(model, question, *flags):
    command = [sys.executable, "-m", "jaxrare", "estimate", model, "--property", question, "--no-cache", "--json"]
    run = run_measured([*command, *flags], stderr=subprocess.DEVNULL)
    return {} if run.status else json.loads(run.output), run.seconds


def compiling(path):
    """A question whose paths are short, so that the whole command is mostly reading and compiling."""
    print("| modules | method | compiling, s | the whole command, s |\n|---|---|---|---|")
    for method in ("bfb", "projection"):
        for size in (40, 400):
            path.write_text(genes(size, counted=False)[0])
            flags = "--method", method, "--max-states", "0", "--paths", "1000"
            result, seconds = estimated(str(path), "P=? [ F<=0.01 protein>=3 ]", *flags)
            print(f"| {size} | `{method}` | {result['seconds']['compile']:.1f} | {seconds:.1f} |", flush=True)


def short_limit(path, limit):
    print(f"\n| case | seconds, with a limit of {limit} | method | paths | verdict |\n|---|---|---|---|---|")
    for case in cases_in(path):
        result, seconds = estimated(case["model"], case["property"], "--rel-error", "0.05", "--time-limit", limit)
        cells = (str(result.get(key, "refused")) for key in ("method", "paths", "verdict"))
        print(f"| {case['name']} | {seconds:.1f} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=Path, help="a list as for scoreboard.py, of models without open constants")
    parser.add_argument("--time-limit", default="10")
    arguments = parser.parse_args()
    with TemporaryDirectory() as folder:
        compiling(Path(folder) / "genes.sm")
    if arguments.cases:
        short_limit(arguments.cases, arguments.time_limit)
