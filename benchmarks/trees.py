"""Fault trees: the time of the command beside Storm's, and the time to read ten times the gates.

    python benchmarks/trees.py [--public FOLDER] [--seed N]

The folder has Galileo files and a values.json. The other trees have no modules, and are too large to list. Each time is
that of a new process with nothing cached. Storm is run with its defaults, and with its modularisation.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jaxrare

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from large_trees import pooled, powered, repaired

STORM_SECONDS = 30
BY_ONE, MEAN_TIME = 'P=? [ F<=1 "failed" ]', 'T=? [ F "failed" ]'
STORM = """
import resource, sys, stormpy, stormpy.dft as dft
resource.setrlimit(resource.RLIMIT_AS, (6 * 2**30,) * 2)
environment = dft.DftEnvironment()
environment.analysis_environment.use_modularisation = sys.argv[3] == "True"
tree = dft.prepare_for_analysis(dft.load_dft_galileo_file(sys.argv[1]))
print(dft.analyze_dft(tree, stormpy.parse_properties(sys.argv[2]), environment=environment)[0])
"""


def timed(command, seconds=None):
    """Its last line, or None if it fails; and its time."""
    started = time.perf_counter()
    try:
        done = subprocess.run([sys.executable, *map(str, command)], capture_output=True, text=True, timeout=seconds)
    except subprocess.TimeoutExpired:
        return None, seconds
    return None if done.returncode else done.stdout.splitlines()[-1], time.perf_counter() - started


def ours(path, question, value, seed, *more):
    flags = ["--property", question, "--rel-error", 0.05, "--time-limit", 60, "--seed", seed, "--no-cache", "--json"]
    line, seconds = timed(["-m", "jaxrare", "estimate", path, *flags, *more])
    found = json.loads(line)
    how = f"± {found['rel_error']:.3f}, {found['method']}" if found["paths"] else "solved"
    return f"{found['estimate'] / value:.3f} {how}, {found['verdict']}, {seconds:.1f} s"


def storms(path, question, value, by_modules):
    line, seconds = timed(["-c", STORM, path, question, by_modules], STORM_SECONDS)
    return f"none in {seconds:.0f} s" if line is None else f"{float(line) / value:.3f}, {seconds:.1f} s"


def reading_seconds(folder, gates):
    lines = ["toplevel T;", f"T pand V E; E lambda=1; V vot3 {' '.join(f'G{i}' for i in range(gates))};"]
    lines += [f"G{i} wsp A{i} B{i}; A{i} lambda=1e-3 dorm=1; B{i} lambda=1e-3 dorm=0.5;" for i in range(gates)]
    (path := folder / "long.dft").write_text("\n".join(lines))
    times = []
    for _ in range(3):
        started = time.perf_counter()
        jaxrare.load(path)
        times.append(time.perf_counter() - started)
    return min(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--public", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--without-storm", action="store_true")
    arguments = parser.parse_args()
    listed = json.loads((arguments.public / "values.json").read_text())["chains"] if arguments.public else []
    cases = [(arguments.public / each["model"], each["property"], each["value"]) for each in listed]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        own = {"powered": (powered(4, 10), BY_ONE), "pooled": (pooled(2, 30, 4), BY_ONE)}
        for label, ((text, value), question) in (own | {"repaired": (repaired(2, 8), MEAN_TIME)}).items():
            (folder / f"{label}.dft").write_text(text.replace("; ", ";\n") + "\n")
            cases.append((folder / f"{label}.dft", question, value))
        print("| tree | value | defaults | --max-states 0 | Storm | Storm by modules |")
        for case in cases:
            cells = [ours(*case, arguments.seed), ours(*case, arguments.seed, "--max-states", 0)]
            cells += [] if arguments.without_storm else [storms(*case, by_modules) for by_modules in (False, True)]
            print(f"| {case[0].stem} | {case[2]:.3g} | {' | '.join(cells)} |", flush=True)
        small, large = reading_seconds(folder, 500), reading_seconds(folder, 5000)
        print(f"Reading 500 and 5,000 gates takes {small:.2f} s and {large:.2f} s: {large / small:.1f} times as long.")


if __name__ == "__main__":
    main()
