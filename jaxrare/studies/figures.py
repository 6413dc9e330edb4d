"""The figures of a study."""

from collections.abc import Iterator

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxrare.report.axes import is_wide, panels, scale_x
from jaxrare.studies.statistics import quantile

_ERROR = "relative error per path, σ/γ"
_COLOURS = ListedColormap(colormaps["viridis"](np.linspace(0, 0.85, 256)))
_LONGEST_LEGEND = 6

Arrays = dict[str, np.ndarray]


def figures(name: str, arrays: Arrays, alpha: float, confidence: float) -> Iterator[tuple[str, Figure]]:
    values = arrays["values"]
    yield "rel_error_cdf", _distributions(name, values, arrays["rel_error_per_path"], _ERROR)
    if np.isfinite(arrays["max_ratio_on_support"]).any():
        # A good proposal's ratio is just above 1, so its excess is what a log scale can show.
        label, excess = "largest zero-variance / learned probability − 1", np.maximum(arrays["max_ratio"] - 1, 0)
        yield "max_ratio_cdf", _distributions(name, values, excess, label)
    yield "sweep", _sweep(name, arrays, alpha, confidence)
    if arrays["iterations"].any():
        yield "learning", _learning(name, values, arrays["effective_sample_size_by_iteration"])


def _palette(values: np.ndarray) -> ScalarMappable:
    return ScalarMappable((LogNorm if is_wide(values) else Normalize)(values.min(), values.max()), _COLOURS)


def _key(figure: Figure, axes: Axes, name: str, values: np.ndarray) -> None:
    if len(values) <= _LONGEST_LEGEND:
        axes.legend(fontsize="small")
    else:
        figure.colorbar(_palette(values), ax=axes, label=name)


def _distributions(name: str, values: np.ndarray, samples: np.ndarray, label: str) -> Figure:
    """Empirical distribution functions. A curve ends below 1 by its share of infinite values."""
    figure, (every, ends) = panels(2, fitted=False)
    palette, finite = _palette(values), samples[np.isfinite(samples)]
    extremes = np.unique([values.argmin(), values.argmax()])
    for axes, rows, title in (
        (every, np.argsort(values), "Every value"),
        (ends, extremes, "The ends of the sweep"),
    ):
        for row in rows:
            ordered = np.sort(samples[row][np.isfinite(samples[row])])
            share = np.arange(len(ordered) + 1) / samples.shape[1]
            note = f" ({1 - share[-1]:.0%} infinite)" if share[-1] < 1 else ""
            x = np.concatenate([[finite.min()], ordered, [finite.max()]]) if finite.size else [1, 2]
            style = {"color": palette.to_rgba(values[row]), "label": f"{name} = {values[row]:.4g}{note}"}
            axes.step(x, np.append(share, share[-1]), where="post", **style)
        axes.set(title=title, xlabel=label, ylabel="share of replications at or below", ylim=(-0.02, 1.02))
        scale_x(axes, finite)
    _key(figure, every, name, values)
    ends.legend(fontsize="small")
    return figure


def _sweep(name: str, arrays: Arrays, alpha: float, confidence: float) -> Figure:
    figure, (errors, shares) = panels(2, fitted=False)
    order = np.argsort(arrays["values"])
    values, table = arrays["values"][order], arrays["rel_error_per_path"][order]
    levels = {1: "worst", alpha: f"{100 * alpha:g}% (α)", 0.5: "median", 0.1: "10%"}
    for level, label in levels.items():
        errors.plot(values, [quantile(row, level) for row in table], marker="o", markersize=3, label=label)
    errors.set(ylabel=_ERROR, title="Quantiles" + ("; infinite ones are left out" if np.isinf(table).any() else ""))
    errors.set_yscale("log") if is_wide(table) else errors.set_ylim(0, 1.08 * errors.get_ylim()[1])
    shares.plot(values, arrays["support_lost"][order].mean(axis=1), "o-", markersize=3, label="support lost")
    shares.plot(values, np.mean(arrays["verdict"][order] == "ok", axis=1), "^-", markersize=3, label="verdict ok")
    if not np.isnan(arrays["covered"]).all():
        shares.plot(
            values,
            arrays["covered"][order].mean(axis=1),
            "s-",
            markersize=3,
            label="interval holds the value",
        )
        shares.axhline(confidence, color="grey", linestyle=":", label=f"nominal {100 * confidence:g}%")
    shares.set(ylabel="share of replications", ylim=(-0.02, 1.02), title="Support and coverage")
    for axes in (errors, shares):
        axes.set_xlabel(name)
        axes.legend(fontsize="small")
        scale_x(axes, values)
    return figure


def _learning(name: str, values: np.ndarray, sizes: np.ndarray) -> Figure:
    figure, (axes,) = panels(1, fitted=False)
    palette = _palette(values)
    for row in np.argsort(values):
        medians = [np.median(column[~np.isnan(column)]) for column in sizes[row].T if not np.isnan(column).all()]
        style = {"color": palette.to_rgba(values[row]), "label": f"{name} = {values[row]:.4g}"}
        axes.plot(np.arange(1, len(medians) + 1), medians, marker="o", markersize=3, **style)
    axes.set(xlabel="iteration", ylabel="effective sample size (median)", title="Learning")
    axes.set_yscale("symlog", linthresh=1)
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _key(figure, axes, name, values)
    return figure
