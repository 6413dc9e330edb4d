"""What the verdict's diagnostics add to the time of sampling, where no exact moment spares the probes."""

import statistics
from pathlib import Path

import jaxrare
from jaxrare.paths.runner import member

jaxrare.use_all_cores()

from harness import machine, timed  # noqa: E402

from jaxrare.engine import Moments, simulate  # noqa: E402

EXAMPLES = Path(__file__).parents[1] / "examples"
CYCLE = 'P=? [ X (!"up" U "down") ]'
CASES = {
    "M/M/1/20, swap": (jaxrare.mm1b(20, 0.2), None, "swap", 10**7),
    "hidden-path.pm, BFB": (jaxrare.load(EXAMPLES / "hidden-path.pm", const={"eps": 1e-6}), CYCLE, "bfb", 2 * 10**7),
    "six-types.sm, BFB": (jaxrare.load(EXAMPLES / "six-types.sm", const={"eps": 1e-3}), CYCLE, "bfb", 2 * 10**6),
}

if __name__ == "__main__":
    print(f"{machine()}\n\n| | moments alone, s | added by the diagnostics (target 15%) |\n|---|---|---|")
    for name, (model, question, method, paths) in CASES.items():
        bare, whole = [], []
        for turn in range(10):
            result = jaxrare.estimate(model, question, method=method, paths=paths, max_states=0, key=turn)
            sampler = member(result._run.details.replay.samplers, 0)
            whole.append(result.seconds["sample"] + result.seconds["probe"])
            bare.append(timed(lambda: simulate(sampler, Moments(), key=turn, paths=paths))[1])  # noqa: B023
        # The first turn compiles.
        added = statistics.median(a / b - 1 for a, b in zip(whole[1:], bare[1:], strict=True))
        print(f"| {name} | {statistics.median(bare[1:]):.2f} | {added:.1%} |", flush=True)
