"""The figures of a study with several factors, or with one that is no constant."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxrare.report.axes import is_wide, panels, scale_x
from jaxrare.studies.statistics import quantile
from jaxrare.studies.text import METHOD, label_text, setting_text

_ERROR = "relative error per path, σ/γ"
_DASHES = ("-", "--", ":", "-.")
_LONGEST_LEGEND = 20

Sweep = Mapping[str, Sequence[object]]
Arrays = Mapping[str, np.ndarray]


def figures(
    sweep: Sweep, arrays: Arrays, comparisons: Sequence[Mapping[str, Any]], alpha: float, confidence: float
) -> Iterator[tuple[str, Figure]]:
    yield "rel_error_cdf", _distributions(sweep, arrays["rel_error_per_path"])
    for name in sweep:
        yield f"sweep_{name.replace('.', '_')}", _along(name, sweep, arrays, alpha, confidence)
    if comparisons:
        yield "comparison", _comparison(sweep, comparisons, confidence)
    if arrays["iterations"].any():
        yield "learning", _learning(sweep, arrays["effective_sample_size_by_iteration"])


def _literal(text: str) -> str:
    """Matplotlib would read what lies between dollar signs as mathematics."""
    return text.replace("$", r"\$")


def _styles(sweep: Sweep) -> list[dict[str, Any]]:
    """A line for each combination. The factor with the most levels has the colours, and the others the dashes."""
    sizes = [len(labels) for labels in sweep.values()] or [1]
    coloured, styles = int(np.argmax(sizes)), []
    for places, labels in zip(np.ndindex(*sizes), itertools.product(*sweep.values()), strict=True):
        rest = np.ravel_multi_index((0, *np.delete(places, coloured)), (1, *np.delete(sizes, coloured)))
        colour = colormaps["viridis"](0.85 * places[coloured] / max(sizes[coloured] - 1, 1))
        label = _literal(setting_text(dict(zip(sweep, labels, strict=True))))
        styles.append({"color": colour, "linestyle": _DASHES[rest % len(_DASHES)], "label": label})
    return styles


def _legend(figure: Figure, axes: Axes) -> None:
    """Of too many lines it names a regular choice, with the first and the last."""
    lines, labels = axes.get_legend_handles_labels()
    if lines:
        shown = np.unique(np.linspace(0, len(lines) - 1, _LONGEST_LEGEND).round().astype(int))
        title = f"{len(shown)} of {len(lines)} lines" if len(shown) < len(lines) else None
        entries = [lines[each] for each in shown], [labels[each] for each in shown]
        figure.legend(*entries, loc="outside right upper", fontsize="x-small", title=title, handlelength=3)
        figure.set_figwidth(figure.get_figwidth() + 0.06 * max(map(len, labels)) + 0.6)


def _positions(axes: Axes, name: str, labels: Sequence[object]) -> np.ndarray:
    """Label the x-axis, and return where each level lies on it."""
    axes.set_xlabel(name)
    if all(isinstance(label, Real) and not isinstance(label, bool) for label in labels):
        scale_x(axes, values := np.array(labels, float))
        return values
    axes.set_xticks(range(len(labels)), [_literal(label_text(label)) for label in labels])
    axes.set_xlim(-0.3, len(labels) - 0.7)
    return np.arange(len(labels))


def _along(name: str, sweep: Sweep, arrays: Arrays, alpha: float, confidence: float) -> Figure:
    """Against one factor, with a line for each setting of the others."""
    figure, (errors, support, coverage) = panels(3)
    x, *_ = (_positions(axes, name, sweep[name]) for axes in (errors, support, coverage))
    rows = np.arange(len(arrays["hits"])).reshape([len(labels) for labels in sweep.values()])
    order, others = np.argsort(x), {other: labels for other, labels in sweep.items() if other != name}
    lines = np.moveaxis(rows, list(sweep).index(name), -1).reshape(-1, len(x))[:, order]
    for line, style in zip(lines, _styles(others), strict=True):
        style |= {"marker": "o", "markersize": 3}
        low, median, high = (
            [quantile(row, q) for row in arrays["rel_error_per_path"][line]] for q in (0.1, 0.5, alpha)
        )
        errors.plot(x[order], median, **style)
        errors.fill_between(
            x[order], low, high, where=np.isfinite(high).tolist(), color=style["color"], alpha=0.12, lw=0
        )
        support.plot(x[order], arrays["support_lost"][line].mean(axis=1), **style)
        coverage.plot(x[order], arrays["covered"][line].mean(axis=1), **style)
    errors.set(ylabel=_ERROR, title=f"Median, and 10% to {100 * alpha:g}%, where finite")
    errors.set_yscale("log") if is_wide(arrays["rel_error_per_path"]) else errors.set_ylim(bottom=0)
    support.set(ylabel="share of replications", ylim=(-0.02, 1.02), title="Support lost")
    coverage.axhline(confidence, color="grey", linestyle=":")
    coverage.set(ylabel="share of replications", ylim=(-0.02, 1.02), title="The interval holds the value")
    _legend(figure, errors)
    return figure


def _comparison(sweep: Sweep, comparisons: Sequence[Mapping[str, Any]], confidence: float) -> Figure:
    """Against the other factor that has the most levels, if there is one."""
    figure, both = panels(2)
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
            axes.plot(np.sort(x), estimate, "o-", markersize=3, color=f"C{number}", label=_literal(label))
            axes.vlines(np.sort(x), low, high, color=f"C{number}", alpha=0.5)
        axes.axhline(even, color="grey", linestyle=":")
    ratios = np.array([pair["error_ratio"]["estimate"] for pair in comparisons])
    both[0].set_yscale("log" if is_wide(np.append(ratios[ratios > 0], 1)) else "linear")
    both[0].set(ylabel="median ratio of the errors per path", title=f"In pairs, with {100 * confidence:g}% intervals")
    both[1].set(ylabel="share of replications", ylim=(-0.02, 1.02), title="The numerator's method is better")
    _legend(figure, both[0])
    return figure


def _distributions(sweep: Sweep, errors: np.ndarray) -> Figure:
    """A curve ends below 1 by its share of infinite errors."""
    figure, (axes,) = panels(1)
    finite = errors[np.isfinite(errors)]
    ends = ([finite.min()], [finite.max()]) if finite.size else ([1], [2])
    for row, style in zip(errors, _styles(sweep), strict=True):
        ordered = np.sort(row[np.isfinite(row)])
        share = np.arange(len(ordered) + 1) / len(row)
        axes.step(np.concatenate([ends[0], ordered, ends[1]]), np.append(share, share[-1]), where="post", **style)
    axes.set(xlabel=_ERROR, ylabel="share of replications at or below", ylim=(-0.02, 1.02))
    scale_x(axes, finite)
    _legend(figure, axes)
    return figure


def _learning(sweep: Sweep, sizes: np.ndarray) -> Figure:
    figure, (axes,) = panels(1)
    for curves, style in zip(sizes, _styles(sweep), strict=True):
        medians = [np.median(column[~np.isnan(column)]) for column in curves.T if not np.isnan(column).all()]
        axes.plot(np.arange(1, len(medians) + 1), medians, marker="o", markersize=3, **style)
    axes.set(xlabel="iteration", ylabel="effective sample size (median)", title="Learning")
    axes.set_yscale("symlog", linthresh=1)
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _legend(figure, axes)
    return figure
