"""The figures of a run's results: some failures, as paths over time or as a static model's inputs; and a tail."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxrare.report.axes import Canvas, is_wide, literal
from jaxrare.runtime.errors import unknown

_MOST_PANELS, _MOST_EXAMPLES = 6, 50
# An array of a path with more numbers than this is drawn as a picture, of the first path alone.
_FEW = 4


def example_figure(canvas: Canvas, axis: str | None, examples: Sequence[Any], names: Sequence[str] | None) -> Figure:
    examples = examples[:_MOST_EXAMPLES]
    columns = {name: [np.asarray(each.values[name]) for each in examples] for name in examples[0].values}
    names = [names] if isinstance(names, str) else names
    for name in (name for name in names or () if name not in columns):
        raise unknown("name", str(name), columns)
    shown = {name: columns[name] for name in names or columns}
    shown = _in_parts(shown) if axis else shown
    hidden = 0 if names else max(len(shown) - _MOST_PANELS, 0)
    if hidden:
        kept = sorted(shown, key=lambda name: -_change(shown[name]) if axis else 0)[:_MOST_PANELS]
        shown = {name: values for name, values in shown.items() if name in kept}

    figure, panels = canvas.panels(len(shown), columns=3 if len(shown) > 4 else 2, scale=0.75 if len(shown) > 1 else 1)
    for axes, (name, values) in zip(panels, shown.items(), strict=True):
        if axis is None:
            _draw_inputs(axes, literal(name), np.array(values, float))
        else:
            _draw_paths(axes, axis, literal(name), [each.times for each in examples], values)
    if canvas.axes is None:
        figure.suptitle(f"{len(examples)} failures" + f"; {hidden} more quantities are not shown" * bool(hidden))
    return figure


def _in_parts(columns: dict[str, list[np.ndarray]]) -> dict[str, list[np.ndarray]]:
    """Each number of a small array gets a panel. One that only repeats an earlier panel gets none."""
    parts = dict[str, list[np.ndarray]]()
    for name, paths in columns.items():
        shape = paths[0].shape[1:]
        for index in np.ndindex(shape) if np.prod(shape) <= _FEW else [()]:
            own = [path[(slice(None), *index)] for path in paths]
            if not any(all(map(np.array_equal, own, other)) for other in parts.values()):
                parts[name + (str(list(index)) if index else "")] = own
    return parts


def _change(paths: list[np.ndarray]) -> float:
    """How far the paths end from their starts, in the deviations of the values on the way."""
    values = [np.nan_to_num(path.astype(float), posinf=0, neginf=0) for path in paths]
    shift = np.abs(np.mean([path[-1] - path[0] for path in values], axis=0)).max()
    return float(shift / (np.concatenate(values).std() + 1e-300))


def _draw_paths(axes: Axes, axis: str, name: str, times: list[np.ndarray], paths: list[np.ndarray]) -> None:
    """The first is drawn darker, so that one path can be followed."""
    axes.set(xlabel=axis, ylabel=name)
    is_whole = paths[0].dtype.kind in "biu"
    if paths[0].ndim > 1:
        table = paths[0].reshape(len(paths[0]), -1).T.astype(float)
        mesh = axes.pcolormesh(np.append(times[0], times[0][-1] + 1), np.arange(len(table) + 1) - 0.5, table)
        axes.figure.colorbar(mesh, ax=axes, label="in the first failure")
        axes.set_ylabel(f"place in {name}")
        axes.grid(False)
    for number in reversed(range(len(paths))) if paths[0].ndim == 1 else ():
        style: dict[str, Any] = {"color": "C0", "alpha": 0.35, "linewidth": 0.8} if number else {"color": "black"}
        axes.plot(times[number], paths[number] * 1.0, drawstyle="steps-post" if is_whole else "default", **style)
        axes.plot(times[number][-1], paths[number][-1] * 1.0, "x", color="tab:red", markersize=4, zorder=3)
    if is_whole or paths[0].ndim > 1:
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    if axis == "step":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=6))


def _draw_inputs(axes: Axes, name: str, values: np.ndarray) -> None:
    """A single number against the failure's, so that panels can be compared. An array is a line for each failure."""
    if values.ndim == 1:
        axes.plot(np.arange(1, len(values) + 1), values, "o", markersize=4)
        axes.set(xlabel="failure", ylabel=name)
    else:
        marker = "o" if values.shape[1] <= 40 else None
        axes.plot(values[1:].T, color="C0", alpha=0.35, linewidth=0.8, marker=marker, markersize=2)
        axes.plot(values[0], color="black", marker=marker, markersize=3)
        axes.set(xlabel=f"place in {name}", ylabel=name)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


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
