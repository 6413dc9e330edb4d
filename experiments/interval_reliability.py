"""Tables 4.1 to 4.4 and Figures 4.7 to 4.9 of Glynn, Rubino and Tuffin (2009).

The published estimates are single draws from heavy-tailed laws, so ours agree in kind and not in digits. The
relative error is the paper's: the normal 95% half-width over the estimate.
"""

import argparse
from pathlib import Path

import jaxrare

HIDDEN = Path(__file__).parents[1] / "examples/hidden-path.pm"
CYCLE = 'P=? [ X (!"up" U "down") ]'
SFB = {"question": CYCLE, "method": "sfb", "options": {"rho": 0.8}}
QUEUE = {"method": "sfb", "options": {"rho": 0.9}, "paths": 100_000}
TWO_STATE = {"proposal": [[0.4, 0.6], [0.5, 0.5]], "paths": 100_000}
# For each row: the constants, and the published estimate and relative error.
TABLES = {
    "4.1": (
        HIDDEN,
        SFB | {"paths": 10_000},
        [
            ({"eps": 1e-2}, 2.03e-4, 0.108),
            ({"eps": 1e-3}, 2.37e-6, 0.342),
            ({"eps": 2e-4}, 6.48e-8, 0.756),
            ({"eps": 1e-4}, 9.95e-9, 0.0148),
            ({"eps": 1e-6}, 9.95e-13, 0.0148),
            ({"eps": 1e-8}, 9.95e-17, 0.0148),
        ],
    ),
    "4.2": (
        "mm1b",
        QUEUE,
        [
            ({"b": 40, "eps": 0.4}, 6.50e-10, 0.40),
            ({"b": 50, "eps": 0.4}, 2.46e-12, 0.80),
            ({"b": 60, "eps": 0.4}, 2.34e-14, 1.20),
            ({"b": 70, "eps": 0.4}, 1.11e-17, 0.45),
            ({"b": 100, "eps": 0.4}, 2.21e-24, 1.02),
        ],
    ),
    "4.3": (
        "two-state",
        TWO_STATE,
        [
            ({"K": 30}, 1.949e-4, 0.9636),
            ({"K": 30}, 1.583e-4, 0.8637),
            ({"K": 30}, 1.282e-4, 1.667),
            ({"K": 30}, 2.405e-1, 1.958),
            ({"K": 30}, 6.089e-5, 1.263),
            ({"K": 30}, 1.021e-4, 0.9686),
        ],
    ),
    "4.4": (
        "two-state",
        TWO_STATE,
        [
            ({"K": 30}, 4.099e-5, 0.8723),
            ({"K": 50}, 1.748e-10, 1.189),
            ({"K": 70}, 4.104e-14, 1.937),
            ({"K": 90}, 2.554e-23, 1.433),
        ],
    ),
}
FIGURES = {
    "4.7": ("mm1b", {"const": {"eps": 0.3}, "method": "uniform", "sweep": {"b": [5, 10, 20, 40]}}),
    "4.8": ("two-state", {"const": {"a": 0.8, "b": 0.2}, "method": "uniform", "sweep": {"K": [5, 15, 30, 60]}}),
    "4.9": (HIDDEN, SFB | {"sweep": {"eps": [1e-1, 1e-2, 1e-3, 1e-4]}}),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/interval-reliability"))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    jaxrare.use_all_cores()
    for name, (model, settings, rows) in TABLES.items():
        print(
            f"\nTable {name}\n\n| constants | exact | paper | its error | ours | our error | verdict |\n{'|---' * 7}|"
        )
        for position, (const, published, error) in enumerate(rows):
            key = arguments.seed + position * (name == "4.3")
            result = jaxrare.estimate(model, const=const, key=key, interval="normal", **settings)
            print(
                f"| {', '.join(f'{k}={v:g}' for k, v in const.items())} | {result.exact['value']:.4g} "
                f"| {published:.3g} | {error:.3g} | {result.estimate:.3g} | {result.rel_error:.3g} | {result.verdict} |"
            )
    for name, (model, settings) in FIGURES.items():
        found = jaxrare.robustness(model, paths=500_000, blocks=500, key=arguments.seed, **settings)
        print(f"\nFigure {name}, 500 samples of 1,000 paths: {found.plot(arguments.out / name)[-1]}")
        for point in found.points:
            test = point.coverage
            print(f"  {point.const}: {test['at_95']:.1%} of 95% intervals hold; uniformity p = {test['p_value']:.2g}")
