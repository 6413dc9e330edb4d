"""The papers' static models, walks and networks, each beside its exact value."""

import argparse
import json
from pathlib import Path

import numpy as np

import jaxrare
from jaxrare import estimate
from jaxrare.laws import Exponential

REFERENCE = json.loads((Path(__file__).parents[1] / "tests/data/values.json").read_text())


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def table(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def against(result, value):
    return f"{result.estimate / value:.4f} ± {result.rel_error:.2g}"


def static(seed):
    once = {"iterations": 1, "paths": 1000, "multilevel": False}
    runs = [estimate("exponential", method="ce", options=once, paths=2, key=100 * seed + key) for key in range(100)]
    table("Ridder and Tuffin, Example 1: 100 runs of one CE iteration", "", "rate", "variance", "paper")
    runs.sort(key=lambda run: run.exact["rel_error_per_path"])
    for name, run, paper in (("best", runs[0], "158: 5.34e-5"), ("worst", runs[-1], "492: 4.52e-4")):
        row(name, float(run.proposal.laws[0].rate), (run.exact["rel_error_per_path"] * run.exact["value"]) ** 2, paper)

    table("Example 2: a sum of 10 exponentials, 50 runs of multilevel CE", "level", "σ/γ: median", "worst")
    options = {"paths": 1000, "shared": True}
    found = jaxrare.study(
        "exponential-sum", sweep={"level": [30, 100, 300]}, replications=50, options=options, key=seed
    )
    for point in found.points:
        row(point["const"]["level"], point["rel_error_per_path"]["median"], point["rel_error_per_path"]["max"])

    table("Example 3: one CE iteration of 100/ε paths keeps the error bounded", "ε", "σ/γ: median", "90%")
    for eps in (1e-1, 1e-2, 1e-3):
        options = once | {"paths": round(100 / eps)}
        point = jaxrare.study("exponential", sweep={"eps": [eps]}, replications=50, options=options, key=seed).points[0]
        row(eps, point["rel_error_per_path"]["median"], point["rel_error_per_path"]["q90"])

    table(
        f"Glynn, Rubino and Tuffin, Example 2: the rate 1/ε; m2 tends to {np.e - 1:.4f}", "ε", "estimate / exact", "m2"
    )
    for eps in (1e-2, 1e-5, 1e-9):
        result = estimate("exponential", const={"eps": eps}, proposal=Exponential(1 / eps), paths=1e6, key=seed)
        row(eps, against(result, result.exact["value"]), result.relative_moments[2])


def walks(seed):
    table("The Gaussian walk, 1e6 paths", "n", "method", "estimate / exact", "m2", "m4", "exact m2, m4")
    for case in REFERENCE["gaussian_walk"]:
        for method in ("twist", "state-dependent"):
            result = estimate("gaussian-walk", const={"n": case["n"]}, method=method, paths=1e6, key=seed)
            exact = f"{case['m2_under_fixed_twist']:.4g}, {case['m4_under_fixed_twist']:.5g}" * (method == "twist")
            row(case["n"], method, against(result, case["value"]), *(result.relative_moments[k] for k in (2, 4)), exact)

    table("A target that is not convex, and Example 4", "model", "method", "estimate / exact", "mean ratio", "verdict")
    for model, method in (("two-targets", "twist"), ("two-targets", "mixture"), ("gamblers-ruin", "twist")):
        result = estimate(model, method=method, paths=1e5, max_states=0, key=seed)
        ratio = result.diagnostics["mean_likelihood_ratio"]["estimate"]
        row(model, method, against(result, jaxrare.exact(model).value), ratio, result.verdict)


def heavy(seed):
    table("The M/G/1 delay, 2,000 paths", "x", "sampler", "estimate / exact", "σ/γ", "verdict")
    for x in (10, 100, 1000, 10_000):
        samplers = {"refined": {}, "as published": {"method": "blanchet-glynn"}}
        if x <= 100:
            samplers["Example 4.9"] = {"method": "blanchet-glynn", "options": {"ceiling": x**0.5}}
        for name, settings in samplers.items():
            result = estimate("mg1-delay", const={"x": x}, paths=2000, key=seed, **settings)
            value = REFERENCE["heavy_tailed_delay"][str(x)]
            row(x, name, against(result, value), result.rel_error_per_path, result.verdict)


def networks(seed):
    columns = "q", "estimate / exact", "virtual paths", "σ/γ per virtual path", "relative efficiency per network built"
    table("The dodecahedron under the skip estimator, 1e6 networks built", *columns)
    for q in 10.0 ** -np.arange(1, 7):
        result = estimate("dodecahedron", const={"q": q}, method="disjoint-paths", paths=1e6, key=seed)
        errors = result.rel_error_per_virtual_path, result.rel_error_per_path**-2
        row(q, against(result, result.exact["value"]), float(result.virtual_paths), *errors)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (static, walks, heavy, networks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    jaxrare.use_all_cores()
    for name in [arguments.only] if arguments.only else parts:
        parts[name](arguments.seed)
