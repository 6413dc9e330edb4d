"""The figures of a robustness sweep."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from jaxrare.report.axes import panels, scale_x

if TYPE_CHECKING:
    from jaxrare.asymptotics.evidence import Point


def figures(name: str, points: Sequence["Point"]) -> Iterator[tuple[str, Figure]]:
    yield "relative_error", _errors(name, points)
    if covered := [point for point in points if point.coverage]:
        yield "coverage", _coverage(name, covered)


def _errors(name: str, points: Sequence["Point"]) -> Figure:
    figure, (axes,) = panels(1)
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
    axes.set(xlabel=name, ylabel="relative error per path, σ/γ")
    axes.set_yscale("log" if np.any(observed > 0) else "linear")
    axes.legend()
    return figure


def _coverage(name: str, points: Sequence["Point"]) -> Figure:
    figure, (axes,) = panels(1)
    axes.plot([0, 1], [0, 1], "--", color="black", linewidth=1, label="right intervals")
    for point, colour in zip(points, colormaps["viridis"](np.linspace(0, 0.85, len(points))), strict=True):
        assert point.coverage_levels is not None
        levels = np.sort(point.coverage_levels)
        shares = np.arange(len(levels) + 1) / len(levels)
        axes.step([0, *levels], shares, where="post", color=colour, label=f"{name} = {point.const[name]:g}")
    axes.set(xlabel="nominal level", ylabel="share of intervals that hold the exact value", xlim=(0, 1), ylim=(0, 1))
    axes.legend(ncols=1 + len(points) // 10, fontsize="small")
    return figure
