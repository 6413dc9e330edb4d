"""How often splitting's 95% intervals hold the exact value. No state is listed."""

import argparse
from pathlib import Path

import jaxrare

EXAMPLES = Path(__file__).parents[1] / "examples"
CASES = [
    ("mm1b.pm", {"b": 20, "eps": 0.2}, 'P=? [ F "full" ]'),
    ("mission-2d.sm", {"eps": 0.1}, 'P=? [ F<=1 "down" ]'),
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=400)
    parser.add_argument("--rel-error", type=float, default=0.1)
    arguments = parser.parse_args()
    jaxrare.use_all_cores()
    print("| model | intervals that hold | ok | mean estimate / exact |\n|---|---|---|---|")
    for name, const, question in CASES:
        model, seeds = jaxrare.load(EXAMPLES / name, const=const), arguments.seeds
        value, chosen = jaxrare.exact(model, question).value, {"rel_error": arguments.rel_error, "max_states": 0}
        runs = [jaxrare.estimate(model, question, method="splitting", key=key, **chosen) for key in range(seeds)]
        held = sum(run.interval[0] <= value <= run.interval[1] for run in runs)
        ok, mean = sum(run.verdict == "ok" for run in runs), sum(run.estimate for run in runs) / seeds / value
        print(f"| {name} | {held / seeds:.1%} | {ok / seeds:.1%} | {mean:.4f} |", flush=True)
