"""The figures of a study."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxrare.report.axes import (
    Canvas,
    Drawings,
    draw_share,
    is_wide,
    line_style,
    literal,
    mark_infinite,
    scale_x,
    scale_y,
)
from jaxrare.studies.statistics import quantile, shares_of

_ERROR = "relative error per path, σ/γ"
_COLOURS = ListedColormap(colormaps["viridis"](np.linspace(0, 0.85, 256)))
_LONGEST_LEGEND = 6

Arrays = dict[str, np.ndarray]


def drawings(name: str, arrays: Arrays, alpha: float, confidence: float) -> Drawings:
    values, name = arrays["values"], literal(name)
    found = {"rel_error_cdf": partial(_distributions, name, values, arrays["rel_error_per_path"], _ERROR)}
    if np.isfinite(arrays["max_ratio_on_support"]).any():
        # A good proposal's ratio is just above 1, so its excess is what a log scale can show.
        label, excess = "largest zero-variance / learned probability − 1", np.maximum(arrays["max_ratio"] - 1, 0)
        found["max_ratio_cdf"] = partial(_distributions, name, values, excess, label)
    found["sweep"] = partial(_sweep, name, arrays, alpha, confidence)
    if arrays["iterations"].any():
        found["learning"] = partial(_learning, name, values, arrays["effective_sample_size_by_iteration"])
    return found


def _palette(values: np.ndarray) -> ScalarMappable:
    return ScalarMappable((LogNorm if is_wide(values) else Normalize)(values.min(), values.max()), _COLOURS)


def _key(figure: Figure, axes: Axes, name: str, values: np.ndarray) -> None:
    if len(values) <= _LONGEST_LEGEND:
        axes.legend(fontsize="small")
    else:
        figure.colorbar(_palette(values), ax=axes, label=name)


def _distributions(name: str, values: np.ndarray, samples: np.ndarray, label: str, canvas: Canvas) -> Figure:
    """Empirical distribution functions. A curve ends below 1 by its share of infinite values."""
    figure, (every, ends) = canvas.panels(2, fitted=False)
    palette, finite = _palette(values), samples[np.isfinite(samples)]
    # A 0 is left of a logarithmic axis, and its curve starts above 0.
    finite = finite[finite > 0] if is_wide(finite[finite > 0]) else finite
    extremes = np.unique([values.argmin(), values.argmax()])
    for axes, rows, title in (
        (every, np.argsort(values), "Every value"),
        (ends, extremes, "The ends of the sweep"),
    ):
        for row in rows:
            dashes = line_style(int(np.sum(values < values[row])), markers=False)
            ordered = np.sort(samples[row][np.isfinite(samples[row])]).clip(finite.min(initial=np.inf))
            share = np.arange(len(ordered) + 1) / samples.shape[1]
            note = f" ({1 - share[-1]:.0%} infinite)" if share[-1] < 1 else ""
            x = np.concatenate([[finite.min()], ordered, [finite.max()]]) if finite.size else [1, 2]
            style: dict[str, Any] = {
                "color": palette.to_rgba(values[row]),
                "label": f"{name} = {values[row]:.4g}{note}",
            }
            axes.step(x, np.append(share, share[-1]), where="post", **style, **dashes)
        axes.set(title=title, xlabel=label, ylabel="share of replications at or below", ylim=(-0.02, 1.02))
        scale_x(axes, finite)
    _key(figure, every, name, values)
    ends.legend(fontsize="small")
    return figure


def _sweep(name: str, arrays: Arrays, alpha: float, confidence: float, canvas: Canvas) -> Figure:
    figure, (errors, shares) = canvas.panels(2, fitted=False)
    order = np.argsort(arrays["values"])
    values, table = arrays["values"][order], arrays["rel_error_per_path"][order]
    levels = {1: "worst", alpha: f"{100 * alpha:g}% (α)", 0.5: "median", 0.1: "10%"}
    for number, (level, label) in enumerate(levels.items()):
        errors.plot(values, [quantile(row, level) for row in table], label=label, **line_style(number))
    errors.set(ylabel=_ERROR, title="Quantiles")
    scale_y(errors, table)
    mark_infinite(errors, values[np.isinf(table).any(axis=1)])

    flags = {
        "variance infinite": np.isinf(table),
        "support lost": arrays["support_lost"][order],
        "verdict ok": arrays["verdict"][order] == "ok",
    }
    for number, (label, each) in enumerate(flags.items(), 1):
        shares.plot(values, each.mean(axis=1), label=label, color=f"C{number}", fillstyle="none", **line_style(number))
    if not np.isnan(arrays["covered"]).all():
        covered, label = shares_of(arrays["covered"][order], confidence), "interval holds the value"
        draw_share(shares, values, *covered, label=label, color="C0", **line_style(0))
        shares.axhline(confidence, color="grey", linewidth=0.8, label=f"nominal {100 * confidence:g}%")
    shares.set(ylabel="share of replications", ylim=(-0.02, 1.02), title="Variance, support and coverage")
    for axes in (errors, shares):
        axes.set_xlabel(name)
        axes.legend(fontsize="small")
        scale_x(axes, values)
    return figure


def _learning(name: str, values: np.ndarray, sizes: np.ndarray, canvas: Canvas) -> Figure:
    figure, (axes,) = canvas.panels(1, fitted=False)
    palette = _palette(values)
    for number, row in enumerate(np.argsort(values)):
        medians = [np.median(column[~np.isnan(column)]) for column in sizes[row].T if not np.isnan(column).all()]
        style: dict[str, Any] = {"color": palette.to_rgba(values[row]), "label": f"{name} = {values[row]:.4g}"}
        axes.plot(np.arange(1, len(medians) + 1), medians, **style, **line_style(number))
    axes.set(xlabel="iteration", ylabel="effective sample size (median)", title="Learning")
    axes.set_yscale("symlog", linthresh=1)
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _key(figure, axes, name, values)
    return figure
