"""Cross-entropy, variance minimisation and gradient learning on P(X < ε), each as a study across ε.

The best rate, 1.594/ε, gives an error per path of 0.738, and cross-entropy's 2/ε gives 0.773.
"""

import argparse
from pathlib import Path

import numpy as np

import jaxrare

LEARNERS = {
    "ce": ("ce", {"paths": 10_000}),
    "vm": ("vm", {"paths": 10_000}),
    "gradient-ce": ("gradient", {"loss": "ce"}),
    "gradient-moment": ("gradient", {"loss": "moment"}),
}
VALUES = [1e-2, 1e-4, 1e-6, 1e-9]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results/learners"))
    arguments = parser.parse_args()
    jaxrare.use_all_cores()
    print("The exact error per path: median (worst)\n")
    print("| learner | rate × ε at 1e-6 |", " | ".join(f"ε = {eps:g}" for eps in VALUES), "|")
    print("|---" * (len(VALUES) + 2) + "|")
    for name, (method, options) in LEARNERS.items():
        chosen = {"method": method, "options": options}
        runs = {"replications": arguments.replications, "key": arguments.seed, "out": arguments.out / name}
        points = jaxrare.study("exponential", sweep={"eps": VALUES}, **chosen, **runs).points
        learned = (jaxrare.learn("exponential", const={"eps": 1e-6}, key=key, **chosen) for key in range(20))
        rate = np.mean([each.proposal.laws[0].rate for each in learned]) * 1e-6
        cells = ("{median:.4f} ({max:.4f})".format(**point["rel_error_per_path"]) for point in points)
        print(f"| {name} | {rate:.3f} |", " | ".join(cells), "|", flush=True)
