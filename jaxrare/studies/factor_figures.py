"""The figures of a study with several factors, or with one that is no constant."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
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
from jaxrare.studies.text import METHOD, label_text, setting_text

_ERROR = "relative error per path, σ/γ"
_LONGEST_LEGEND = 20

Sweep = Mapping[str, Sequence[object]]
Arrays = Mapping[str, np.ndarray]


def drawings(
    sweep: Sweep, arrays: Arrays, comparisons: Sequence[Mapping[str, Any]], alpha: float, confidence: float
) -> Drawings:
    found = {"rel_error_cdf": partial(_distributions, sweep, arrays["rel_error_per_path"])}
    for name in sweep:
        found[f"sweep_{name.replace('.', '_')}"] = partial(_along, name, sweep, arrays, alpha, confidence)
    if comparisons:
        found["comparison"] = partial(_comparison, sweep, comparisons, confidence)
    if arrays["iterations"].any():
        found["learning"] = partial(_learning, sweep, arrays["effective_sample_size_by_iteration"])
    return found


def _styles(sweep: Sweep) -> list[dict[str, Any]]:
    """A line for each combination. The factor with the most levels has the colours and the markers, and the others
    the dashes.
    """
    sizes = [len(labels) for labels in sweep.values()] or [1]
    coloured, styles = int(np.argmax(sizes)), []
    for places, labels in zip(np.ndindex(*sizes), itertools.product(*sweep.values()), strict=True):
        rest = np.ravel_multi_index((0, *np.delete(places, coloured)), (1, *np.delete(sizes, coloured)))
        colour = colormaps["viridis"](0.85 * places[coloured] / max(sizes[coloured] - 1, 1))
        label = literal(setting_text(dict(zip(sweep, labels, strict=True))))
        dashes = line_style(int(rest), markers=False) if len(sizes) > 1 else {}
        styles.append({"color": colour, "label": label} | line_style(places[coloured]) | dashes)
    return styles


def _legend(canvas: Canvas, figure: Figure, axes: Axes) -> None:
    """Of too many lines it names a regular choice, with the first and the last."""
    lines, labels = axes.get_legend_handles_labels()
    if lines:
        shown = np.unique(np.linspace(0, len(lines) - 1, _LONGEST_LEGEND).round().astype(int))
        title = f"{len(shown)} of {len(lines)} lines" if len(shown) < len(lines) else None
        entries = [lines[each] for each in shown], [labels[each] for each in shown]
        style: dict[str, Any] = {"fontsize": "x-small", "title": title, "handlelength": 3}
        if canvas.axes is not None:
            axes.legend(*entries, **style)
            return
        figure.legend(*entries, loc="outside right upper", **style)
        if canvas.size is None:
            figure.set_figwidth(figure.get_figwidth() + 0.06 * max(map(len, labels)) + 0.6)


def _positions(axes: Axes, name: str, labels: Sequence[object]) -> np.ndarray:
    """Label the x-axis, and return where each level lies on it."""
    axes.set_xlabel(name)
    if all(isinstance(label, Real) and not isinstance(label, bool) for label in labels):
        scale_x(axes, values := np.array(labels, float))
        return values
    axes.set_xticks(range(len(labels)), [literal(label_text(label)) for label in labels])
    axes.set_xlim(-0.3, len(labels) - 0.7)
    return np.arange(len(labels))


def _along(name: str, sweep: Sweep, arrays: Arrays, alpha: float, confidence: float, canvas: Canvas) -> Figure:
    """Against one factor, with a line for each setting of the others."""
    figure, (errors, infinite, support, coverage) = canvas.panels(4, columns=2)
    x, *_ = (_positions(axes, name, sweep[name]) for axes in (errors, infinite, support, coverage))
    rows = np.arange(len(arrays["hits"])).reshape([len(labels) for labels in sweep.values()])
    order, others = np.argsort(x), {other: labels for other, labels in sweep.items() if other != name}
    lines = np.moveaxis(rows, list(sweep).index(name), -1).reshape(-1, len(x))[:, order]
    for line, style in zip(lines, _styles(others), strict=True):
        low, median, high = (
            [quantile(row, q) for row in arrays["rel_error_per_path"][line]] for q in (0.1, 0.5, alpha)
        )
        errors.plot(x[order], median, **style)
        errors.fill_between(
            x[order], low, high, where=np.isfinite(high).tolist(), color=style["color"], alpha=0.12, lw=0
        )
        support.plot(x[order], arrays["support_lost"][line].mean(axis=1), **style)
        infinite.plot(x[order], np.isinf(arrays["rel_error_per_path"][line]).mean(axis=1), **style)
        draw_share(coverage, x[order], *shares_of(arrays["covered"][line], confidence), **style)
    errors.set(ylabel=_ERROR, title=f"Median, and 10% to {100 * alpha:g}%, where finite")
    scale_y(errors, arrays["rel_error_per_path"])
    mark_infinite(errors, x[order][np.isinf(arrays["rel_error_per_path"][lines]).any(axis=(0, 2))])
    infinite.set(ylabel="share of replications", ylim=(-0.02, 1.02), title="Variance infinite")
    support.set(ylabel="share of replications", ylim=(-0.02, 1.02), title="Support lost")
    coverage.axhline(confidence, color="grey", linestyle=":")
    coverage.set(ylabel="share of replications", ylim=(-0.02, 1.02), title="The interval holds the value")
    _legend(canvas, figure, errors)
    return figure


def _comparison(sweep: Sweep, comparisons: Sequence[Mapping[str, Any]], confidence: float, canvas: Canvas) -> Figure:
    """Against the other factor that has the most levels, if there is one."""
    figure, both = canvas.panels(2)
    name = max((name for name in sweep if name != METHOD), key=lambda name: len(sweep[name]), default="")
    labels, lines = list(sweep.get(name, [""])), dict[str, list[Mapping[str, Any]]]()
    for pair in comparisons:
        others = setting_text({other: label for other, label in pair["factors"].items() if other != name})
        methods = f"{label_text(pair['second'])} / {label_text(pair['first'])}"
        lines.setdefault(", ".join(filter(None, (methods, others))), []).append(pair)
    for axes, measure, even in zip(both, ("error_ratio", "second_better"), (1, 0.5), strict=True):
        x = _positions(axes, name, labels)
        for number, (label, pairs) in enumerate(lines.items()):
            found = np.array([[pair[measure]["estimate"], *pair[measure]["interval"]] for pair in pairs])
            estimate, low, high = np.where(np.isfinite(found), found, np.nan)[np.argsort(x)].T
            axes.plot(np.sort(x), estimate, color=f"C{number}", label=literal(label), **line_style(number))
            axes.vlines(np.sort(x), low, high, color=f"C{number}", alpha=0.5)
        axes.axhline(even, color="grey", linestyle=":")
    ratios = np.array([pair["error_ratio"]["estimate"] for pair in comparisons])
    scale_y(both[0], np.append(ratios, 1))
    both[0].set(ylabel="median ratio of the errors per path", title=f"In pairs, with {100 * confidence:g}% intervals")
    both[1].set(ylabel="share of replications", ylim=(-0.02, 1.02), title="The numerator's method is better")
    _legend(canvas, figure, both[0])
    return figure


def _distributions(sweep: Sweep, errors: np.ndarray, canvas: Canvas) -> Figure:
    """A curve ends below 1 by its share of infinite errors."""
    figure, (axes,) = canvas.panels(1)
    finite = errors[np.isfinite(errors)]
    finite = finite[finite > 0] if is_wide(finite[finite > 0]) else finite
    ends = ([finite.min()], [finite.max()]) if finite.size else ([1], [2])
    for row, style in zip(errors, _styles(sweep), strict=True):
        ordered = np.sort(row[np.isfinite(row)]).clip(ends[0][0])
        share = np.arange(len(ordered) + 1) / len(row)
        axes.step(
            np.concatenate([ends[0], ordered, ends[1]]),
            np.append(share, share[-1]),
            where="post",
            markevery=0.2,
            **style,
        )
    axes.set(xlabel=_ERROR, ylabel="share of replications at or below", ylim=(-0.02, 1.02))
    scale_x(axes, finite)
    _legend(canvas, figure, axes)
    return figure


def _learning(sweep: Sweep, sizes: np.ndarray, canvas: Canvas) -> Figure:
    figure, (axes,) = canvas.panels(1)
    for curves, style in zip(sizes, _styles(sweep), strict=True):
        medians = [np.median(column[~np.isnan(column)]) for column in curves.T if not np.isnan(column).all()]
        axes.plot(np.arange(1, len(medians) + 1), medians, **style)
    axes.set(xlabel="iteration", ylabel="effective sample size (median)", title="Learning")
    axes.set_yscale("symlog", linthresh=1)
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _legend(canvas, figure, axes)
    return figure
