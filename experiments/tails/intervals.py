"""How often the intervals of `tail` hold the exact quantiles and shortfalls, down to 1e-12."""

import argparse
from collections import Counter

import numpy as np
from cases import CASES, exact_point

import jaxrare

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=100)
    arguments = parser.parse_args()
    jaxrare.use_all_cores()
    for name in arguments.cases:
        model, exact = CASES[name](), np.array([exact_point(CASES[name], 10.0**-power) for power in range(1, 13)])
        runs = [jaxrare.tail(model, 1e-12, key) for key in range(arguments.seeds)]
        ends = np.array([[(each.quantile_interval, each.shortfall_interval) for each in run.points] for run in runs])
        held = np.sum((ends[..., 0] <= exact) & (exact <= ends[..., 1]), axis=0)
        worst = np.max(np.abs(ends.mean(axis=3) - exact) / np.ptp(ends, axis=3) * 2)
        print(
            name, dict(Counter(run.verdict for run in runs)), f"median {np.median([run.seconds for run in runs]):.1f} s"
        )
        print(
            f"  quantiles {held[:, 0]}, shortfalls {held[:, 1]}; the worst is {worst:.1f} half-widths off", flush=True
        )
