"""Ridder and Tuffin (2012): Examples 1 to 3, and the study of section 6.4."""

from collections.abc import Iterator
from typing import Any

from jaxrare.api.estimate import estimate
from jaxrare.families.static.laws.light import Exponential
from jaxrare.papers.common import Row, Setting, Table
from jaxrare.studies.study import study

_ONCE = {"iterations": 1, "paths": 1000, "multilevel": False}
_VARIANCES = {158: 5.34e-5, 492: 4.52e-4}
_PROBABILITIES = {5: 2.7285e-12, 100: 1.1982e-38}


def _variance(error: float, value: float) -> float:
    return (error * value) ** 2


def _spread(case: str, point: dict[str, Any], note: str = "") -> Row:
    errors = point["rel_error_per_path"]
    return Row(case, None, None, errors["median"], f"10%: {errors['q10']:.3g}, 90%: {errors['q90']:.3g}{note}")


def examples(setting: Setting) -> Iterator[Table]:
    rows, replications = [], setting.size(100, 10)
    for rate, published in _VARIANCES.items():
        run = estimate("exponential", proposal=Exponential(rate), paths=setting.size(10**6, 10**5), key=setting.key())
        exact: Any = run.exact
        figures = (
            _variance(exact["rel_error_per_path"], exact["value"]),
            _variance(run.rel_error_per_path, run.estimate),
        )
        rows.append(Row(f"rate {rate}", published, *figures))
    yield Table("Example 1: the variance for P(X < 0.01), at two rates that one CE iteration gave", rows)

    options = {"paths": 1000, "shared": True}
    sweep = {"level": setting.some([30, 100, 300])}
    found = study("exponential-sum", sweep=sweep, replications=replications, options=options, key=setting.key())
    rows = [_spread(f"level {point['const']['level']}", point) for point in found.points]
    yield Table("Example 2: the median error per path of multilevel CE, for a sum of 10 exponentials", rows)

    rows = []
    for eps in setting.some([1e-1, 1e-2, 1e-3]):
        once = _ONCE | {"paths": round(100 / eps)}
        found = study("exponential", sweep={"eps": [eps]}, replications=replications, options=once, key=setting.key())
        rows.append(_spread(f"eps {eps:g}", found.points[0]))
    yield Table("Example 3: the median error per path stays bounded after one iteration of 100/eps paths", rows)


def queue_study(setting: Setting) -> Iterator[Table]:
    steps = setting.some(range(5, 101, 5))
    for safeguard, update in (("off", "The paper's update"), ("on", "With the safeguard")):
        found = study(
            "mm1b",
            const={"b": 20},
            sweep={"eps": [1 / k for k in steps]},
            replications=setting.size(100, 10),
            options={"iterations": 3, "paths": 100_000, "safeguard": safeguard},
            key=setting.seed,
            out=setting.out and setting.out / f"safeguard-{safeguard}{'-quick' * setting.quick}",
            progress=setting.progress,
        )
        values, errors = [], []
        for k, point, estimates in zip(steps, found.points, found.arrays["estimate"], strict=True):
            held = f"{point['coverage']:.0%} of the intervals hold it"
            values.append(Row(f"eps 1/{k}", _PROBABILITIES.get(k), 10 ** point["log10_exact"], estimates.mean(), held))
            errors.append(_spread(f"eps 1/{k}", point, f"; {point['support_lost']:.0%} lost support"))
        bounds = [
            Row(f"bound {name}", None, None, bound["K"], "[{:.3g}, {:.3g}]".format(*bound["interval"]))
            for name in ("A", "B", "C", "max_ratio")
            if (bound := found.properties[name])
        ]
        yield Table(f"Section 6.4. {update}: the probability of overflow in M/M/1/20", values)
        yield Table(f"Section 6.4. {update}: the median error per path, which the paper only plots", errors + bounds)
