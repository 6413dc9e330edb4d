"""Tables 1 to 3 and Figures 2 to 6 of de Boer, L'Ecuyer, Rubino and Tuffin (2007).

The relative error is the paper's: σ / (γ √n). The figure that defines its Example 2 was not available, and its
text cannot give Table 3. mission-2d.sm is a reconstruction fitted to that table's probabilities, so the relative
errors there need not agree, and the jumps that are plotted may not be the paper's.
"""

import math
from collections.abc import Iterator
from typing import Any

from jaxrare.api.densities import densities
from jaxrare.api.estimate import estimate
from jaxrare.api.exact import exact
from jaxrare.api.load import load
from jaxrare.papers.common import Row, Setting, Table, example

DOWN, RARITIES = 'P=? [ F<=1 "down" ]', (1, 0.1, 0.01, 1e-4)
METHODS: dict[str, dict[str, Any]] = {
    "standard": {"method": "crude"},
    "forcing + BFB": {"method": "bfb"},
    "one term": {"method": "zva", "options": {"form": "one-term"}},
    "polynomial": {"method": "zva", "options": {"form": "polynomial"}},
    "exponential": {"method": "zva"},
}
# For each ε, the published estimates and relative errors of the first three methods.
TABLES: dict[str, Any] = {
    "1": (
        lambda eps: ("mission-1d.sm", {"eps": eps, "repair": eps}),
        [
            [(0.3356, 0.0045), (0.3348, 0.0039), (0.3356, 0.0019)],
            [(0.00851, 0.034), (0.00871, 0.014), (0.0087754, 1.527e-4)],
            [(1.1e-4, 0.30), (1.04e-4, 0.044), (0.986779e-4, 1.495e-5)],
            [(0, None), (1.2e-8, 0.41), (0.999867e-8, 1.491e-7)],
        ],
    ),
    "2": (
        lambda eps: ("mission-1d.sm", {"eps": eps, "repair": 1}),
        [
            [(0.3356, 0.0045), (0.3348, 0.0039), (0.3355, 0.0019)],
            [(0.0066, 0.039), (0.00680, 0.0062), (0.006762, 7.07e-4)],
            [(1.0e-4, 0.32), (0.734e-4, 0.0066), (0.7292e-4, 6.96e-4)],
            [(0, None), (7.40e-9, 0.0066), (7.353e-9, 6.97e-4)],
        ],
    ),
    "3, on a reconstructed model whose errors need not be the paper's": (
        lambda eps: ("mission-2d.sm", {"eps": eps}),
        [
            [(0.1839, 0.0067), (0.1835, 0.0072), (0.1845, 0.0036)],
            [(1.2e-4, 0.29), (1.11e-4, 0.028), (1.123e-4, 0.0028)],
            [(0, None), (8.7e-8, 0.041), (8.693e-8, 0.00158)],
            [(0, None), (8.4e-14, 0.043), (8.402e-14, 0.00121)],
        ],
    ),
}
# The dominant path's three jumps, a failure off it, and a repair.
JUMPS = {2: ((0, 0), (1, 0)), 3: ((1, 0), (1, 1)), 4: ((1, 1), (2, 1)), 5: ((1, 0), (2, 0)), 6: ((1, 1), (1, 0))}


def tables(setting: Setting) -> Iterator[Table]:
    for name, (model_at, published) in TABLES.items():
        rows = []
        for eps, figures in list(zip(RARITIES, published, strict=True))[-setting.size(4, 1) :]:
            file, const = model_at(eps)
            model = load(example(file), const=const)
            value = exact(model, DOWN).value
            for (method, chosen), theirs in zip(METHODS.items(), [*figures, (None, None), (None, None)], strict=True):
                if setting.quick and method in ("standard", "polynomial"):
                    continue
                run = estimate(model, DOWN, paths=100_000, key=setting.key(), **chosen)
                error = run.rel_error_per_path / math.sqrt(run.paths)
                off = f", {(1 - value / run.estimate) / error:+.1f} errors off" if run.hits else ""
                rows.append(Row(f"eps {eps:g}, {method}", theirs[0], value, run.estimate, f"{run.hits:,} hits{off}"))
                rows.append(Row("  relative error", theirs[1], None, error))
        yield Table(f"Table {name}", rows)
    for figure, jump in JUMPS.items() if setting.out else ():
        ends: Any = {end: {"x": x, "y": y} for end, (x, y) in zip(("source", "destination"), jump, strict=True)}
        found = densities(example("mission-2d.sm"), DOWN, const={"eps": 0.1}, **ends)
        found.plot(f"{setting.out}/figure-{figure}.png")
