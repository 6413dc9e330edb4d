"""The figures of properties against a swept constant, and of one jump's densities."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxrare.api.answers import Answer
from jaxrare.report.axes import is_wide, panels
from jaxrare.report.text import printable
from jaxrare.runtime.errors import InputError

MOST_PANELS, _COLUMNS, _MOST_IN_A_LEGEND = 24, 3, 12
# A narrower interval is a solver's, and would only rescale a flat curve.
_VISIBLE = 1e-6


def curves_figure(answers: list[Answer]) -> Figure:
    curves: dict[str, list[Answer]] = {}
    for answer in (each for each in answers if each.const and each.result is not None):
        curves.setdefault(answer.name, []).append(answer)
    if not curves:
        raise InputError("A figure needs an answer that depends on a swept constant, as with --const T=0:10:100.")
    shown = list(curves.values())[:MOST_PANELS]
    columns, rows = min(len(shown), _COLUMNS), -(-len(shown) // _COLUMNS)
    figure = Figure(figsize=(5.5 * columns, 4.2 * rows), layout="constrained")
    for number, points in enumerate(shown, 1):
        _draw(figure.add_subplot(rows, columns, number), points)
    if len(curves) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(curves)} properties")
    return figure


def _numbers(result: Any) -> tuple[float, float, float, float]:
    """The value, its decimal log, and the ends of its interval."""
    if hasattr(result, "estimate"):
        return result.estimate, result.log10_estimate, *result.interval
    return result.value, result.log10_value, result.value, result.value


def _draw(axes: Axes, points: list[Answer]) -> None:
    swept, lines = next(iter(points[0].const)), dict[str, list[Answer]]()
    for point in points:
        lines.setdefault(", ".join(f"{name}={x}" for name, x in point.const.items() if name != swept), []).append(point)
    values, logs = np.array([_numbers(point.result)[:2] for point in points]).T
    underflows = np.any((values == 0) & np.isfinite(logs))
    for label, line in lines.items():
        x = np.array([point.const[swept] for point in line])
        value, log10_value, low, high = np.array([_numbers(point.result) for point in line]).T
        y = log10_value if underflows else value
        (curve,) = axes.plot(x, y, ".-", label=_plain(label))
        if not underflows and not np.allclose(low, high, _VISIBLE, 0):
            axes.fill_between(x, low, high, color=curve.get_color(), alpha=0.2, linewidth=0)
        if any(doubted := [getattr(point.result, "verdict", "ok") != "ok" for point in line]):
            axes.plot(x[doubted], y[doubted], "rx", label="not ok")
    if not underflows and not np.any(values < 0) and is_wide(values[values != 0] ** 0.5):
        axes.set_yscale("log", nonpositive="mask")
    axes.set(xlabel=_plain(swept), ylabel="log₁₀ of the value" if underflows else "value")
    name, text = points[0].name, points[0].property
    axes.set_title(_plain((text if name.isdigit() or name == text else f"{name}: {text}")[:60]), fontsize="medium")
    axes.grid(alpha=0.25)
    if 0 < len(axes.get_legend_handles_labels()[1]) <= _MOST_IN_A_LEGEND:
        axes.legend()


def _plain(text: str) -> str:
    """So that Matplotlib reads no formula into a model's text."""
    return printable(text).replace("$", r"\$")


def densities_figure(jump: str, delays: np.ndarray, curves: dict[str, np.ndarray]) -> Figure:
    figure, (axes,) = panels(1)
    for (label, values), style in zip(curves.items(), ("-", "--", "-.", ":"), strict=True):
        axes.plot(delays, values, style, label=label)
    axes.set(xlabel="delay δ", ylabel="density", ylim=(0, None))
    axes.set_title(jump, parse_math=False, fontsize="medium")
    axes.legend()
    return figure
