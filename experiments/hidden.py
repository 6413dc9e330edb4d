"""Whether jaxrare finds the hidden parts of an event, or at least withholds its `ok`, on models with known values.

    python experiments/hidden.py run chains 0 60 runs.jsonl    # appends, and skips the runs that are there
    python experiments/hidden.py report runs.jsonl
    python experiments/hidden.py show chains 7

The seeds below 1000 are for development: `chains` cycles through 10 kinds and `static` through 8. From 1000 on each
has two more, which are held out: the `chains` seeds that leave 10 or 11 when divided by 12, and the `static` seeds that
end in 8 or 9. A runner uses the cores that it is allowed, so several can be pinned with `taskset`.
"""

import argparse
import json
import statistics
import time
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import hidden_chains
import hidden_static
import jax
import planted_chains
import planted_models

import jaxrare

GOAL = 0.05
TIME_LIMIT = 60


class Problem(NamedTuple):
    """A chain has no `model`, but its PRISM `text`. A static model has no `question`, and the text describes it."""

    kind: str
    share: float
    value: float
    text: str
    question: str | None = None
    model: object = None


def chain(seed, hidden):
    case = hidden_chains.case(seed, hidden)
    return Problem(case.kind, case.share, case.value, case.text, case.question)


def static(seed, hidden):
    case = hidden_static.case(seed, hidden)
    return Problem(case.kind, case.share, case.value, case.about, model=case.model)


def planted_chain(seed, hidden):
    case = planted_chains.case(seed, hidden)
    return Problem(case.name.split("/")[1], case.share, case.value, case.text, case.question)


def planted_static(seed, hidden):
    model, value, about = planted_models.planted_model(seed, hidden)
    return Problem(about["style"], about["share"] * hidden, value, str(about), model=model)


FAMILIES = {"chains": chain, "static": static, "planted-chains": planted_chain, "planted-static": planted_static}


def estimate(problem, seed, method):
    settings = {"key": seed, "method": method, "rel_error": GOAL, "time_limit": TIME_LIMIT}
    if problem.model is None:
        return jaxrare.estimate(planted_chains.load(problem.text), problem.question, max_states=0, **settings)
    return jaxrare.estimate(problem.model, **settings)


def measure(problem, seed, method):
    line = {"kind": problem.kind, "share": problem.share, "value": problem.value}
    started = time.monotonic()
    try:
        result = estimate(problem, seed, method)
    except Exception as error:
        message = f"{type(error).__name__}: {error}"
        return line | {"verdict": "error", "message": message, "wall": time.monotonic() - started}
    low, high = result.interval
    return line | {
        "used": result.method,
        "verdict": result.verdict,
        "ratio": result.estimate / problem.value,
        # Over the exact value, as the ratio is. `rel_error` is over the estimate.
        "half_width": (high - low) / 2 / problem.value,
        "rel_error": result.rel_error,
        "wall": time.monotonic() - started,
        "seconds": result.seconds,
        "warnings": result.warnings,
        "reason": result.reason,
    }


def ok(line):
    return line["verdict"] == "ok"


def ok_and_wrong(line):
    return ok(line) and abs(line["ratio"] - 1) > max(0.1, 2 * line["half_width"])


def solved(line):
    right = ok(line) and abs(line["ratio"] - 1) <= 2 * line["half_width"]
    return right and line["rel_error"] <= GOAL and line["wall"] <= TIME_LIMIT


def summary(line):
    start = f"{line['family']} {line['seed']:4} {line['kind']:19} {line['value']:.1e} share {line['share']:7.2%}"
    start += f" {line['wall']:5.1f} s {line['verdict']:8}"
    if line["verdict"] == "error":
        return f"{start} {line['message'].splitlines()[0]}"
    mark = " OK AND WRONG" if ok_and_wrong(line) else " solved" if solved(line) else ""
    return f"{start} ratio {line['ratio']:.3g} ± {line['half_width']:.2g} by {line['used']}{mark}"


def read(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def run(asked):
    jaxrare.use_all_cores()
    for seed in range(asked.first, asked.end, asked.every):
        job = {"family": asked.family, "seed": seed, "hidden": not asked.nothing_hidden, "method": asked.method}
        # Read anew each time, since another runner may share the file.
        if asked.path.exists() and any(job.items() <= line.items() for line in read(asked.path)):
            continue
        line = job | measure(FAMILIES[asked.family](seed, job["hidden"]), seed, asked.method)
        with asked.path.open("a") as file:
            file.write(json.dumps(line) + "\n")
        print(summary(line), flush=True)
        # Each model has kernels of its own.
        jax.clear_caches()


def report(asked):
    groups = defaultdict(list)
    for line in (line for path in asked.paths for line in read(path)):
        family = line["family"] + ("" if line["method"] == "auto" else f", `{line['method']}`")
        groups[family, "yes" if line["hidden"] else "no"].append(line)

    def row(names, lines):
        counts = [len(lines), *(sum(map(test, lines)) for test in (ok, ok_and_wrong, solved))]
        seconds = [f"{of(line['wall'] for line in lines):.1f}" for of in (statistics.median, max)]
        print("|", " | ".join(map(str, [*names, *counts, *seconds])), "|")

    print("| family | hidden | kind | runs | `ok` | `ok` and wrong | solved | median seconds | largest seconds |")
    print("|---" * 9 + "|")
    for names, lines in sorted(groups.items()):
        for kind in sorted({line["kind"] for line in lines}):
            row([*names, kind], [line for line in lines if line["kind"] == kind])
        row([*names, "**total**"], lines)
    if len(groups) > 1:
        row(["**all**", "", "**total**"], [line for lines in groups.values() for line in lines])


def show(asked):
    problem = FAMILIES[asked.family](asked.seed, not asked.nothing_hidden)
    print(problem.text)
    if problem.question:
        print(f"// {problem.question}")
    print(f"// {problem.kind}: the value is {problem.value:.9e}, of which {problem.share:.2%} is hidden")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    running, reporting, showing = (commands.add_parser(name) for name in ("run", "report", "show"))
    for command in (running, showing):
        command.add_argument("family", choices=FAMILIES)
        command.add_argument("--nothing-hidden", action="store_true", help="take the mechanism out")
    running.add_argument("first", type=int, help="the first seed")
    running.add_argument("end", type=int, help="the seed after the last")
    running.add_argument("path", type=Path)
    running.add_argument("--method", default="auto")
    running.add_argument("--every", type=int, default=1, help="the step between seeds; 7 or 11 meets every kind")
    reporting.add_argument("paths", type=Path, nargs="+")
    showing.add_argument("seed", type=int)
    asked = parser.parse_args()
    {"run": run, "report": report, "show": show}[asked.command](asked)


if __name__ == "__main__":
    main()
