"""A study as tables and plain text."""

import math
from collections.abc import Mapping
from typing import Any, Protocol

from jaxrare.report.text import fields_text, figure_text, power_of_ten, printable, table

# The name of the factor whose levels are methods.
METHOD = "method"


class Summary(Protocol):
    """What is shown of a `Study`."""

    @property
    def manifest(self) -> Mapping[str, Any]: ...
    @property
    def points(self) -> list[dict[str, Any]]: ...
    @property
    def comparisons(self) -> list[dict[str, Any]]: ...
    @property
    def bounds(self) -> list[dict[str, Any]]: ...
    @property
    def properties(self) -> Mapping[str, Any]: ...
    @property
    def warnings(self) -> list[str]: ...


def label_text(label: object) -> str:
    """A factor's level, with no character that could steer a terminal."""
    if isinstance(label, int | float) and not isinstance(label, bool):
        return f"{label:.0f}" if label == int(label) and abs(label) < 1e7 else f"{label:.4g}"
    return printable(str(label))


def setting_text(factors: Mapping[str, object]) -> str:
    return ", ".join(f"{name}={label_text(label)}" for name, label in factors.items())


def study_table(result: Summary) -> list[list[str]]:
    names = list(result.manifest["sweep"])
    rows = [[*names, "exact", "10%", "median", "90%", "worst", "support lost", "coverage"]]
    for point in result.points:
        labels = (label_text(point.get("factors", point["const"])[name]) for name in names)
        exact = "-" if math.isnan(point["log10_exact"]) else power_of_ten(point["log10_exact"], 5)
        shares = (figure_text(point[share], ".0%") for share in ("support_lost", "coverage"))
        rows.append([*labels, exact, *map(figure_text, point["rel_error_per_path"].values()), *shares])
    return rows


def _with_interval(value: float, interval: list[float], form: str) -> str:
    return f"{value:{form}} [{interval[0]:{form}}, {interval[1]:{form}}]"


def comparison_table(result: Summary) -> list[list[str]]:
    others = [name for name in result.manifest["sweep"] if name != METHOD]
    rows = [["first", "second", *others, "RE, second / first", "second is better", "support lost, second - first"]]
    forms = {"error_ratio": ".3g", "second_better": ".0%", "support_lost_difference": "+.0%"}
    for pair in result.comparisons:
        labels = map(label_text, (pair["first"], pair["second"], *pair["factors"].values()))
        figures = (_with_interval(pair[name]["estimate"], pair[name]["interval"], forms[name]) for name in forms)
        rows.append([*labels, *figures])
    return rows


def _bound_fields(bounds: Mapping[str, Any], alpha: float, coupling: str) -> list[tuple[str, str]]:
    meanings = {
        "A": "the mean of RE^2 is at most K at every value.",
        "B": f"P(RE <= K) > {alpha:g} at each value.",
        "C": f"P(RE <= K at all values) > {alpha:g}. {coupling}",
        "max_ratio": f"P(zero-variance / learned <= K) > {alpha:g} at each value.",
    }
    return [
        (name.removeprefix("max_"), f"K = {_with_interval(bounds[name]['K'], bounds[name]['interval'], '.4g')}: {text}")
        for name, text in meanings.items()
        if bounds[name]
    ]


def _bound_table(result: Summary) -> list[list[str]]:
    rows = [[*result.bounds[0]["factors"], "A: mean of RE^2", "B: RE at each value", "C: RE at all values"]]
    for bounds in result.bounds:
        figures = (_with_interval(bounds[name]["K"], bounds[name]["interval"], ".3g") for name in "ABC")
        rows.append([*map(label_text, bounds["factors"].values()), *figures])
    return rows


def study_text(result: Summary) -> str:
    overall, intervals = result.properties, f"with {100 * result.properties['confidence']:g}% intervals"
    parts = [
        f"Relative error per path (RE) over {result.manifest['replications']} replications",
        table(study_table(result)),
        f"Bounds over the swept values, {intervals}",
    ]
    if len(result.bounds) == 1:
        parts.append(fields_text(_bound_fields(overall, overall["alpha"], overall["coupling"]), result.warnings))
    else:
        parts.append(table(_bound_table(result)))
        if result.comparisons:
            parts += [f"Methods in pairs, on the same random numbers, {intervals}", table(comparison_table(result))]
        parts += [fields_text([], result.warnings)] if result.warnings else []
    return "\n\n".join(parts)
