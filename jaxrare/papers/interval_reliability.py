"""Examples 2 and 4, Tables 4.1 to 4.4 and Figures 4.7 to 4.9 of Glynn, Rubino and Tuffin (2009).

The published estimates are single draws from heavy-tailed laws, so ours agree in kind and not in digits. The
relative error is the paper's: the normal 95% half-width over the estimate.
"""

import math
from collections.abc import Iterator
from typing import Any

from jaxrare.api.estimate import estimate
from jaxrare.api.exact import exact
from jaxrare.asymptotics.robustness import robustness
from jaxrare.families.static.laws.light import Exponential
from jaxrare.papers.common import CYCLE, Row, Setting, Table, example, outcome

HIDDEN = example("hidden-path.pm")
SFB = {"question": CYCLE, "method": "sfb", "options": {"rho": 0.8}}
QUEUE = {"method": "sfb", "options": {"rho": 0.9}, "paths": 100_000}
TWO_STATE = {"proposal": [[0.4, 0.6], [0.5, 0.5]], "paths": 100_000}
# For each row: the constants, and the published estimate and relative error.
TABLES: dict[str, Any] = {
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
FIGURES: dict[str, Any] = {
    "4.7": ("mm1b", {"const": {"eps": 0.3}, "method": "uniform", "sweep": {"b": [5, 10, 20, 40]}}),
    "4.8": ("two-state", {"const": {"a": 0.8, "b": 0.2}, "method": "uniform", "sweep": {"K": [5, 15, 30, 60]}}),
    "4.9": (HIDDEN, SFB | {"sweep": {"eps": [1e-1, 1e-2, 1e-3, 1e-4]}}),
}


def tables(setting: Setting) -> Iterator[Table]:
    yield from _examples(setting)
    for name, (model, chosen, published) in TABLES.items():
        rows = []
        for const, value, error in setting.some(published):
            run: Any = estimate(model, const=const, key=setting.key(), interval="normal", **chosen)
            rows.append(Row(_case(const), value, run.exact["value"], run.estimate, run.verdict))
            rows.append(Row("  relative error", error, None, run.rel_error))
        yield Table(f"Table {name}", rows)
    blocks = setting.size(500, 100)
    for name, (model, chosen) in list(FIGURES.items())[-setting.size(3, 1) :]:
        found = robustness(model, paths=1000 * blocks, blocks=blocks, key=setting.key(), **chosen)
        if setting.out is not None:
            found.plot(setting.out / f"figure-{name}")
        tests = [(_case(point.const), point.coverage) for point in found.points]
        rows = [
            Row(case, None, None, test["at_95"], f"uniformity p = {test['p_value']:.2g}")
            for case, test in tests
            if test
        ]
        yield Table(f"Figure {name}: the share of 95% intervals that hold, in {blocks} samples of 1,000 paths", rows)


def _case(const: dict[str, Any]) -> str:
    return ", ".join(f"{name} {value:g}" for name, value in const.items())


def _examples(setting: Setting) -> Iterator[Table]:
    rows = []
    for eps in setting.some([1e-2, 1e-5, 1e-9]):
        run: Any = estimate(
            "exponential", const={"eps": eps}, proposal=Exponential(1 / eps), paths=10**6, key=setting.key()
        )
        rows.append(Row(f"eps {eps:g}", math.e - 1, 1 + run.exact["rel_error_per_path"] ** 2, run.relative_moments[2]))
    yield Table("Example 2: the second relative moment at the rate 1/eps, and its limit", rows)
    run = estimate("gamblers-ruin", method="twist", paths=10**5, max_states=0, key=setting.key())
    rows = [Row("probability", None, exact("gamblers-ruin").value, run.estimate, outcome(run))]
    rows.append(Row("mean likelihood ratio", None, 1, run.diagnostics["mean_likelihood_ratio"]["estimate"]))
    yield Table("Example 4: a sound estimator whose mean likelihood ratio is far from 1", rows)
