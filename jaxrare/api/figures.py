"""The figures of properties against a swept constant, and of one jump's densities."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxrare.api.answers import Answer
from jaxrare.report.axes import Canvas, is_wide, line_style, literal, scale_y
from jaxrare.runtime.errors import InputError

MOST_PANELS, _MOST_IN_A_LEGEND = 24, 12
# A narrower interval is a solver's, and would only rescale a flat curve.
_VISIBLE = 1e-6


def curves_figure(canvas: Canvas, answers: list[Answer]) -> Figure:
    curves: dict[str, list[Answer]] = {}
    for answer in (each for each in answers if each.const and each.result is not None):
        curves.setdefault(answer.name, []).append(answer)
    if not curves:
        raise InputError("A figure needs an answer that depends on a swept constant, as with --const T=0:10:100.")
    shown = list(curves.values())[:MOST_PANELS]
    figure, panels = canvas.panels(len(shown))
    for axes, points in zip(panels, shown, strict=True):
        _draw(axes, points)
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
    for number, (label, line) in enumerate(lines.items()):
        x = np.array([point.const[swept] for point in line])
        value, log10_value, low, high = np.array([_numbers(point.result) for point in line]).T
        y = log10_value if underflows else value
        (curve,) = axes.plot(x, y, label=literal(label), **line_style(number))
        if not underflows and not np.allclose(low, high, _VISIBLE, 0):
            axes.fill_between(x, low, high, color=curve.get_color(), alpha=0.2, linewidth=0)
        if any(doubted := [getattr(point.result, "verdict", "ok") != "ok" for point in line]):
            axes.plot(x[doubted], y[doubted], "rx", label="not ok")
    if not underflows and not np.any(values < 0) and is_wide(values[values != 0] ** 0.5):
        scale_y(axes, values, wide=True)
    axes.set(xlabel=literal(swept), ylabel="log₁₀ of the value" if underflows else "value")
    name, text = points[0].name, points[0].property
    axes.set_title(literal((text if name.isdigit() or name == text else f"{name}: {text}")[:60]), fontsize="medium")
    if 0 < len(axes.get_legend_handles_labels()[1]) <= _MOST_IN_A_LEGEND:
        axes.legend()


def densities_figure(canvas: Canvas, jump: str, delays: np.ndarray, curves: dict[str, np.ndarray]) -> Figure:
    figure, (axes,) = canvas.panels(1)
    for number, (label, values) in enumerate(curves.items()):
        axes.plot(delays, values, label=label, **line_style(number, markers=False))
    axes.set(xlabel="delay δ", ylabel="density", ylim=(0, None))
    axes.set_title(jump, parse_math=False, fontsize="medium")
    axes.legend()
    return figure
