"""The figures of a robustness sweep."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from jaxrare.report.axes import Canvas, Drawings, line_style, literal, mark_infinite, scale_x, scale_y

if TYPE_CHECKING:
    from jaxrare.asymptotics.evidence import Point


def drawings(name: str, points: Sequence["Point"]) -> Drawings:
    found = {"relative_error": partial(_errors, name, points)}
    if covered := [point for point in points if point.coverage]:
        found["coverage"] = partial(_coverage, name, covered)
    return found


def _errors(name: str, points: Sequence["Point"], canvas: Canvas) -> Figure:
    figure, (axes,) = canvas.panels(1)
    values, observed = np.array([[point.const[name], point.rel_error_per_path] for point in points]).T
    doubted = np.array([point.verdict != "ok" for point in points])
    with np.errstate(over="ignore"):
        exact = np.sqrt(np.expm1(np.log(10) * np.array([x.log10_exact_moments.get("2", np.nan) for x in points])))
    axes.plot(values, observed, "o-", label="observed")
    if doubted.any():
        axes.plot(values[doubted], observed[doubted], "x", color="tab:red", markersize=11, label="verdict not ok")
    if np.isfinite(exact).any():
        axes.plot(values, exact, "--", color="black", label="exact")
    scale_x(axes, values)
    axes.set(xlabel=literal(name), ylabel="relative error per path, σ/γ")
    scale_y(axes, np.append(observed, exact))
    mark_infinite(axes, values[np.isinf(exact)])
    axes.legend()
    return figure


def _coverage(name: str, points: Sequence["Point"], canvas: Canvas) -> Figure:
    figure, (axes,) = canvas.panels(1)
    nominal, blocks = (
        np.linspace(0, 1, 101),
        min(len(x.coverage_levels) for x in points if x.coverage_levels is not None),
    )
    error = 1.96 * np.sqrt(nominal * (1 - nominal) / max(blocks, 1))
    axes.fill_between(
        nominal, nominal - error, nominal + error, color="grey", alpha=0.2, lw=0, label="right intervals, 95%"
    )
    for number, (point, colour) in enumerate(
        zip(points, colormaps["viridis"](np.linspace(0, 0.85, len(points))), strict=True)
    ):
        assert point.coverage_levels is not None
        levels = np.sort(point.coverage_levels)
        shares = np.arange(len(levels) + 1) / len(levels)
        label = f"{literal(name)} = {point.const[name]:g}"
        axes.step([0, *levels], shares, where="post", color=colour, label=label, **line_style(number, markers=False))
    axes.set(xlabel="nominal level", ylabel="share of intervals that hold the exact value", xlim=(0, 1), ylim=(0, 1))
    axes.legend(ncols=1 + len(points) // 10, fontsize="small")
    return figure
