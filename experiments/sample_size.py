"""Where cross-entropy keeps a bounded relative error on M/M/1/b, over the rarity ε and the paths of an iteration.

A cell has the 90% quantile of the exact error per path, which is Ridder and Tuffin's bound B at that ε. It is infinite
once a tenth of the runs have lost support, and then the cell has their share.
"""

import argparse
import math
from pathlib import Path

import jaxrare

SWEEP = {
    "b": [5, 20],
    "option.safeguard": ["off", "on"],
    "option.paths": [10**3, 10**4, 10**5, 10**6],
    "eps": [1 / 5, 1 / 20, 1e-2, 1e-3, 1e-4, 1e-5],
}


def cell(point):
    bound = point["rel_error_per_path"]["q90"]
    return f"{bound:.2g}" if math.isfinite(bound) else f"lost: {point['support_lost']:.0%}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results/sample-size"))
    arguments = parser.parse_args()
    jaxrare.use_all_cores()
    runs = {"replications": arguments.replications, "key": arguments.seed, "out": arguments.out}
    points = jaxrare.study("mm1b", sweep=SWEEP, options={"iterations": 3}, progress=True, **runs).points
    width = len(SWEEP["eps"])
    print("| b | safeguard | paths |", " | ".join(f"ε = {eps:g}" for eps in SWEEP["eps"]), "|")
    print("|---" * (3 + width) + "|")
    for first in range(0, len(points), width):
        row = points[first : first + width]
        b, safeguard, paths, _ = row[0]["factors"].values()
        print(f"| {b} | {safeguard} | {paths:,} |", " | ".join(map(cell, row)), "|")
