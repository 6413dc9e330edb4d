"""Tables 1 to 3 and Figures 2 to 6 of de Boer, L'Ecuyer, Rubino and Tuffin (2007).

The relative error is the paper's: σ / (γ √n). The figure that defines its Example 2 was not available, and its
text cannot give Table 3. mission-2d.sm is a reconstruction fitted to that table's probabilities, so the relative
errors there need not agree, and the jumps that are plotted may not be the paper's.
"""

import argparse
import itertools
import math
from pathlib import Path

import jaxrare

EXAMPLES = Path(__file__).parents[1] / "examples"
DOWN, RARITIES = 'P=? [ F<=1 "down" ]', (1, 0.1, 0.01, 1e-4)
METHODS = {
    "standard": {"method": "crude"},
    "forcing + BFB": {"method": "bfb"},
    "one term": {"method": "zva", "options": {"form": "one-term"}},
    "polynomial": {"method": "zva", "options": {"form": "polynomial"}},
    "exponential": {"method": "zva"},
}
# For each ε, the published estimates and relative errors of the first three methods.
TABLES = {
    "1": (
        lambda eps: ("mission-1d.sm", {"eps": eps, "repair": eps}),
        [
            [(0.3356, 0.0045), (0.3348, 0.0039), (0.3356, 0.0019)],
            [(0.00851, 0.034), (0.00871, 0.014), (0.0087754, 1.527e-4)],
            [(1.1e-4, 0.30), (1.04e-4, 0.044), (0.986779e-4, 1.495e-5)],
            [(0, math.nan), (1.2e-8, 0.41), (0.999867e-8, 1.491e-7)],
        ],
    ),
    "2": (
        lambda eps: ("mission-1d.sm", {"eps": eps, "repair": 1}),
        [
            [(0.3356, 0.0045), (0.3348, 0.0039), (0.3355, 0.0019)],
            [(0.0066, 0.039), (0.00680, 0.0062), (0.006762, 7.07e-4)],
            [(1.0e-4, 0.32), (0.734e-4, 0.0066), (0.7292e-4, 6.96e-4)],
            [(0, math.nan), (7.40e-9, 0.0066), (7.353e-9, 6.97e-4)],
        ],
    ),
    "3 (a reconstructed model)": (
        lambda eps: ("mission-2d.sm", {"eps": eps}),
        [
            [(0.1839, 0.0067), (0.1835, 0.0072), (0.1845, 0.0036)],
            [(1.2e-4, 0.29), (1.11e-4, 0.028), (1.123e-4, 0.0028)],
            [(0, math.nan), (8.7e-8, 0.041), (8.693e-8, 0.00158)],
            [(0, math.nan), (8.4e-14, 0.043), (8.402e-14, 0.00121)],
        ],
    ),
}
# The dominant path's three jumps, a failure off it, and a repair.
JUMPS = {2: ((0, 0), (1, 0)), 3: ((1, 0), (1, 1)), 4: ((1, 1), (2, 1)), 5: ((1, 0), (2, 0)), 6: ((1, 1), (1, 0))}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/finite-horizon"))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    jaxrare.use_all_cores()
    keys = itertools.count(1000 * arguments.seed)
    for name, (model_at, rows) in TABLES.items():
        print(f"\nTable {name}\n\n| ε | method | exact | paper | ours | errors off | paper's error | ours | hits |")
        print("|---" * 9 + "|")
        for eps, published in zip(RARITIES, rows, strict=True):
            file, const = model_at(eps)
            model = jaxrare.load(EXAMPLES / file, const=const)
            value = jaxrare.exact(model, DOWN).value
            for position, (method, settings) in enumerate(METHODS.items()):
                result = jaxrare.estimate(model, DOWN, paths=100_000, key=next(keys), **settings)
                error = result.rel_error_per_path / math.sqrt(result.paths)
                theirs = [f"{x:.6g}" for x in published[position]] if position < len(published) else ["", ""]
                print(
                    f"| {eps:g} | {method} | {value:.6g} | {theirs[0]} | {result.estimate:.6g} "
                    f"| {(1 - value / result.estimate) / error if result.hits else math.nan:.1f} | {theirs[1]} "
                    f"| {error:.3g} | {result.hits} |"
                )
    arguments.out.mkdir(parents=True, exist_ok=True)
    model = jaxrare.load(EXAMPLES / "mission-2d.sm", const={"eps": 0.1})
    for figure, jump in JUMPS.items():
        source, destination = ({"x": x, "y": y} for x, y in jump)
        jaxrare.densities(model, DOWN, source=source, destination=destination).plot(arguments.out / f"{figure}.png")
    print(f"\nFigures 2 to 6 are in {arguments.out}")
