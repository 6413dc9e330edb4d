"""How often the intervals of splitting and of projection hold the exact value, over many seeds.

The search of the model's conditions changes no interval and would take most of the time, so it is left out.
"""

import argparse
import math
from pathlib import Path

import numpy as np
from scipy import stats

import jaxrare
from jaxrare.families.markov.coverage.check import CoverageCheck
from jaxrare.trust.checks import Unseen

EXAMPLES = Path(__file__).parents[1] / "examples"


def solved(name, const, question):
    model = jaxrare.load(EXAMPLES / name, const=const)
    return f"`{name}`, `{question}`", model, question, jaxrare.exact(model, question).value


def calls():
    """Each of six classes has a Poisson number of calls in the long run, and no single state recurs often."""
    rules, loads = jaxrare.Rules("ctmc"), [5.0, 4.0, 6.0, 3.0, 7.0, 5.0]
    counts = [rules.variable(f"n{number}", 0, 200) for number in range(len(loads))]
    for count, load in zip(counts, loads, strict=True):
        rules.command(count < 200, (load, {count: count + 1}))
        rules.command(count > 0, (count, {count: count - 1}))
    return "a long-run share from a recurrent set", rules, jaxrare.LongRun(sum(counts) >= 70), stats.poisson.sf(69, 30)


def cases():
    yield "splitting", *solved("mm1b.pm", {"b": 20, "eps": 0.2}, 'P=? [ F "full" ]')
    yield "splitting", *solved("mission-2d.sm", {"eps": 0.1}, 'P=? [ F<=1 "down" ]')
    yield "projection", *solved("tandem-overflow.sm", {"N": 20}, 'P=? [ !"empty" U "overflow" ]')
    yield "projection", *solved("tandem-overflow.sm", {"N": 20}, 'P=? [ F[5,5] "overflow" ]')
    yield "projection", *calls()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--rel-error", type=float, default=0.1)
    parser.add_argument("--only", default="", help="the cases whose method or name holds this")
    arguments = parser.parse_args()
    jaxrare.use_all_cores()
    CoverageCheck.look = lambda *given: Unseen()
    print("| method | question | intervals that hold | mean estimate over value |\n|---|---|---|---|")
    for method, name, model, question, value in cases():
        if arguments.only not in method + name:
            continue
        chosen = {"method": method, "rel_error": arguments.rel_error, "max_states": 0}
        runs = [jaxrare.estimate(model, question, key=key, **chosen) for key in range(arguments.seeds)]
        held = sum(run.interval[0] <= value <= run.interval[1] for run in runs)
        ratios = np.array([run.estimate / value for run in runs])
        mean = f"{ratios.mean():.4f} ± {1.96 * ratios.std(ddof=1) / math.sqrt(len(runs)):.4f}"
        print(f"| `{method}` | {name} | {held} of {len(runs)} | {mean} |", flush=True)
