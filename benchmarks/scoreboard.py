"""Every chain of some lists of cases, with the same settings for all, beside Storm.

A list is a JSON file whose "chains" each have a model, const, property and value. Its models lie beside it, or in
a folder "models" there. A case is solved if the verdict is ok, the half-width is within 5%, and the value is within
two half-widths, plus the case's own tolerance where its value is approximate.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from measuring import run_measured

SETTINGS = ["--rel-error", "0.05", "--no-cache"]
MODES = {"defaults": [], "unlisted": ["--max-states", "0"]}
STORM_SECONDS, STORM_BYTES = 120, 8 * 2**30


def cases_in(path):
    for case in json.loads(path.read_text())["chains"]:
        model = next(file for folder in ("", "models") if (file := path.parent / folder / case["model"]).exists())
        const = ",".join(f"{name}={value}" for name, value in case["const"].items())
        yield case | {"name": case.get("name", f"{model.stem} {const}"), "model": str(model), "const": const}


def command_for(name, case):
    command = [sys.executable, "-m", "jaxrare", name, case["model"], "--property", case["property"], "--json"]
    return command + [f"--{flag}={case[flag]}" for flag in ("const", "type") if case.get(flag)]


def ours(case, mode, seed, time_limit):
    """The outcome, and the table's cell."""
    command = command_for("estimate", case)
    run = run_measured(
        [*command, *SETTINGS, *MODES[mode], "--seed", seed, "--time-limit", time_limit], stderr=subprocess.DEVNULL
    )
    if run.status:
        return "refused", f"**refused**, exit status {run.status}"
    result = json.loads(run.output)
    width, ratio = result["rel_error"], result["estimate"] / case["value"]
    right = width is not None and abs(ratio - 1) <= 2 * width * ratio + case.get("tolerance", 1e-8)
    outcome = result["verdict"] if result["verdict"] != "ok" else "WRONG" if not right else "wide" * (width > 0.05)
    found = f"{ratio:.3f} ± {width * ratio:.2g}" if width is not None and ratio else "no hit"
    how = "exactly" if result["stopped_by"] == "solver" else "by simulation"
    method = "solver" if how == "exactly" else result["method"]
    cell = f"{method}, {found}, {run.seconds:.1f} s, {run.megabytes:.0f} MB"
    return outcome or how, f"**{outcome}**: {cell}" if outcome else cell


def exacts(case):
    run = run_measured(command_for("exact", case), STORM_SECONDS, stderr=subprocess.DEVNULL)
    found = "none" if run.status else f"{json.loads(run.output)['value'] / case['value']:.3f}"
    return f"{found}, {run.seconds:.1f} s, {run.megabytes:.0f} MB"


def storms(case):
    script = Path(__file__).parent / "peers/storm_case.py"
    command = [sys.executable, str(script), case["model"], case["const"], case["property"], str(STORM_BYTES)]
    run = run_measured(command, STORM_SECONDS, stderr=subprocess.DEVNULL)
    if run.status:
        return f"none in {run.seconds:.0f} s, {run.megabytes:.0f} MB"
    return f"{float(run.output.split()[-1]) / case['value']:.3f}, {run.seconds:.1f} s, {run.megabytes:.0f} MB"


OTHERS = {"exact": exacts, "storm": storms}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lists", nargs="+", type=Path)
    parser.add_argument("--columns", default="defaults,exact,unlisted,storm", help="unlisted is --max-states 0")
    parser.add_argument("--only", default="", help="the cases whose names hold any of these words, between commas")
    parser.add_argument("--seed", default="0")
    parser.add_argument("--time-limit", default="120")
    arguments = parser.parse_args()
    columns = arguments.columns.split(",")
    for path in arguments.lists:
        print("\nEach cell has the estimate over the value.\n\n| case |", " | ".join(columns), "|")
        print("|---" * (len(columns) + 1) + "|")
        outcomes = {mode: [] for mode in columns if mode in MODES}
        for case in cases_in(path):
            if any(word in case["name"] for word in arguments.only.split(",")):
                cells = {mode: ours(case, mode, arguments.seed, arguments.time_limit) for mode in outcomes}
                for mode, (outcome, _) in cells.items():
                    outcomes[mode].append(outcome)
                row = (cells[column][1] if column in cells else OTHERS[column](case) for column in columns)
                print(f"| {case['name']} |", " | ".join(row), "|", flush=True)
        for mode, found in outcomes.items():
            solved = " and ".join(f"{found.count(how)} {how}" for how in ("exactly", "by simulation"))
            print(f"\n{mode}: of {len(found)}, solved {solved}; {found.count('WRONG')} wrong but ok")
