"""`exact` beside Storm on random fault trees: the unreliability at two times, and the mean time to failure.

    python experiments/storm_trees.py 0 400 [--deep] [--record FILE]

Where the order of dependent failures is open, Storm gives a least and a greatest value. Ours must then lie between
them, and come with a warning. Each tree is solved twice: by its modules, and as one chain from its rules.
Storm's shortcuts for elements that no longer matter change its own answer on a few trees, so where we differ it is
asked again without them. `--record` saves Storm's values for the tests.
"""

import argparse
import json
import math
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import stormpy
import stormpy.dft
from stormpy.developer import LogLevel, set_log_level

import jaxrare

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from random_trees import departs_from_storm, random_tree

# Storm's iterations stop at about 1e-6.
RELATIVE, ABSOLUTE = 2e-5, 1e-9
DEEP = {"events": 9, "depth": 6, "nesting": 0.8}
QUESTIONS = ('P{}=? [ F<=0.3 "failed" ]', 'P{}=? [ F<=2 "failed" ]', 'T{}=? [ F "failed" ]')


def storm_bounds(path, shortcuts):
    tree = stormpy.dft.prepare_for_analysis(stormpy.dft.load_dft_galileo_file(str(path)))
    asked = stormpy.parse_properties(";".join(each.format(end) for each in QUESTIONS for end in ("min", "max")))
    relevant = stormpy.dft.compute_relevant_events(asked, additional_relevant_names=[] if shortcuts else ["all"])
    values = stormpy.dft.analyze_dft(tree, asked, relevant_events=relevant)
    if any(map(math.isnan, values)):
        raise RuntimeError("It gives NaN.")
    return [values[start : start + 2] for start in range(0, len(values), 2)]


def is_between(value, low, high):
    return low * (1 - RELATIVE) - ABSOLUTE <= value <= high * (1 + RELATIVE) + ABSOLUTE


def compared(path, bounds):
    model = jaxrare.load(path)
    if departs_from_storm(model):
        return "not compared, since Storm reads its phases otherwise"
    whole = jaxrare.enumerate_states(model)
    results = [jaxrare.exact(model, each.format("")) for each in QUESTIONS]
    for question, result, (low, high) in zip(QUESTIONS, results, bounds, strict=True):
        listed = jaxrare.exact(whole, question.format("")).value
        if not is_between(result.value, low, high) or not is_between(listed, low, high):
            return f"DIFFERS: {question.format('')} {result.value} {listed} Storm {low} {high}"
    is_open = any(not is_between(high, low, low) for low, high in bounds)
    if any("another order" in each for each in results[0].warnings):
        return "agrees, warned of the order, which " + ("matters" if is_open else "does not matter")
    return "DIFFERS: the order matters, with no warning" if is_open else "agrees"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("end", type=int)
    parser.add_argument("--deep", action="store_true", help="with spares within spares")
    parser.add_argument("--record", type=Path)
    arguments, counts, recorded = parser.parse_args(), Counter(), {}
    set_log_level(LogLevel.ERR)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(arguments.first, arguments.end):
            (path := Path(folder, "tree.dft")).write_text(
                random_tree(seed, **DEEP) if arguments.deep else random_tree(seed)
            )
            try:
                outcome = compared(path, bounds := storm_bounds(path, shortcuts=True))
                if outcome.startswith("DIFFERS"):
                    outcome = (
                        compared(path, bounds := storm_bounds(path, shortcuts=False)) + ", without Storm's shortcuts"
                    )
            except (RuntimeError, stormpy.exceptions.StormError) as error:
                outcome = "Storm fails"
                print(seed, outcome, str(error)[:100])
            else:
                recorded[seed] = [[x if math.isfinite(x) else "inf" for x in pair] for pair in bounds]
            counts[outcome.partition(":")[0]] += 1
            if outcome.startswith("DIFFERS"):
                print(seed, outcome, flush=True)
    print(dict(counts))
    if arguments.record:
        arguments.record.write_text(json.dumps(recorded) + "\n")


if __name__ == "__main__":
    main()
