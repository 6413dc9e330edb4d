"""The figure of a tail."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxrare.report.axes import Canvas, is_wide


def tail_figure(canvas: Canvas, tail: Any) -> Figure:
    figure, (axes,) = canvas.panels(1)
    curve, points = tail.curve, tail.points
    axes.plot(curve.levels, curve.probabilities, color="C0", label="quantile")
    low = np.maximum(curve.low, curve.probabilities / 10)
    interval = f"{100 * tail.confidence:g}% interval"
    axes.fill_between(curve.levels, low, curve.high, color="C0", alpha=0.25, linewidth=0, label=interval)
    if known := [each for each in points if np.isfinite([each.shortfall, *each.shortfall_interval]).all()]:
        rows = np.array([[each.probability, each.shortfall, *each.shortfall_interval] for each in known])
        bars = np.abs(rows[:, 2:] - rows[:, 1:2]).T
        style: dict[str, Any] = {"color": "C1", "marker": "s", "markersize": 4, "linestyle": "--", "linewidth": 1}
        axes.errorbar(rows[:, 1], rows[:, 0], xerr=bars, label="expected shortfall", **style)
    axes.set_yscale("log")
    if is_wide(curve.levels**0.5 if np.all(curve.levels > 0) else curve.levels):
        axes.set_xscale("log")
    relation = "at or above" if tail.side == "upper" else "at or below"
    axes.set(xlabel="level", ylabel=f"probability of a value {relation} the level")
    if tail.verdict != "ok":
        axes.set_title(f"verdict: {tail.verdict}", color="tab:red")
    axes.legend(fontsize="small")
    return figure
