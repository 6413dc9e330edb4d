"""Rare intervals and rewards of models that are too large to list: their time, and how often the intervals hold.

    python experiments/rare_questions.py FOLDER             # writes the models, and a list for the scoreboard
    python experiments/rare_questions.py FOLDER --seeds 20  # and estimates each with these many seeds

The models are those of `benchmarks/coupled.py`, and the exact values come from their counted twins.
"""

import argparse
import json
import sys
from pathlib import Path

import jaxrare

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from coupled import farm, storage


def at_a_time(counted):
    return farm(24, counted)[0], "P=? [ F[10,10] jobs>=44 ]"


def up_to_a_time(counted):
    """The time that arrays spend lost."""
    items = "n5>0 : n5;" if counted else " ".join(f"a{number}=5 : 1;" for number in range(14))
    return f"{storage(14, counted)[0]}rewards {items} endrewards\n", "R=? [ C<=100 ]"


def in_the_long_run(counted):
    """The jobs beyond what the bus can hold."""
    return f"{farm(24, counted)[0]}rewards jobs>=46 : jobs-45; endrewards\n", "R=? [ S ]"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=0)
    parser.add_argument("--only", default="")
    arguments, cases = parser.parse_args(), []
    arguments.folder.mkdir(parents=True, exist_ok=True)
    jaxrare.use_all_cores()
    for case in (at_a_time, up_to_a_time, in_the_long_run):
        name, (counted, question) = case.__name__, case(True)
        (path := arguments.folder / f"{name}.prism").write_text(counted)
        value = jaxrare.exact(path, question).value
        path.write_text(case(False)[0])
        cases.append({"name": name, "model": path.name, "const": {}, "property": question, "value": value})
        seeds = range(arguments.seeds if arguments.only in name else 0)
        results = [jaxrare.estimate(path, question, key=seed, rel_error=0.05, time_limit=60) for seed in seeds]
        print(f"{name}: {value:.4g}", flush=True)
        for result in results:
            print(f"  {result.method}, {result.estimate / value:.3f} ± {result.rel_error:.3f}, {result.verdict}")
        if results:
            holding = sum(result.interval[0] <= value <= result.interval[1] for result in results)
            mean = sum(result.estimate for result in results) / len(results) / value
            print(f"  {holding} of {len(results)} intervals hold, and the mean is {mean:.4f} of the value", flush=True)
    (arguments.folder / "values.json").write_text(json.dumps({"chains": cases}, indent=1))
