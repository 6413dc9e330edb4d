"""The panels, scales and styles that the figures share."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from jaxrare.report.text import printable
from jaxrare.runtime.errors import InputError, number_between, shown, unknown

_DASHES = "-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2))
_MARKERS = "os^Dvx+"
# Of one panel, and the most of a figure, in inches.
_WIDTH, _HEIGHT, _LARGEST = 5.5, 4.2, 100


class Canvas(NamedTuple):
    """Where to draw: on a user's `axes`, or else in a new figure, of this `size` in inches if there is one."""

    size: tuple[float, float] | None = None
    axes: Any = None

    def panels(self, count: int, fitted: bool = True, columns: int = 3, scale: float = 1) -> tuple[Figure, list[Axes]]:
        """Margins that are `fitted` to the labels double the time that drawing takes."""
        figure, panels = self._given(count) if self.axes is not None else self._new(count, fitted, columns, scale)
        for axes in panels:
            axes.grid(alpha=0.25)
        return figure, panels

    def _given(self, count: int) -> tuple[Figure, list[Axes]]:
        panels: list[Any] = np.ravel(self.axes).tolist()
        if self.size is not None or len(panels) != count or not all(isinstance(each, Axes) for each in panels):
            raise InputError(f"This figure takes {count} of Matplotlib's axes, or else a size.")
        return panels[0].figure, panels

    def _new(self, count: int, fitted: bool, columns: int, scale: float) -> tuple[Figure, list[Axes]]:
        if self.size is not None and np.shape(self.size) != (2,):
            raise InputError(f"A size is a width and a height in inches, not {shown(self.size)}.")
        columns, rows = min(count, columns), -(-count // columns)
        usual = _WIDTH * scale * columns, _HEIGHT * scale * rows
        width, height = usual if self.size is None else (number_between("size", x, 0, _LARGEST) for x in self.size)
        fitted = fitted or self.size is not None
        figure = Figure(figsize=(width, height), layout="constrained" if fitted else None)
        if not fitted:
            figure.subplots_adjust(left=0.95 / width, right=1 - 0.3 / width, bottom=0.13, top=0.92, wspace=0.24)
        return figure, [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


Drawings = Mapping[str, Callable[[Canvas], Figure]]


def drawn(drawings: Drawings, name: str, canvas: Canvas) -> Figure:
    if name not in drawings:
        raise unknown("figure", str(name), drawings)
    return drawings[name](canvas)


def line_style(number: int, markers: bool = True) -> dict[str, Any]:
    """So that lines can be told apart without their colours."""
    dashes = {"linestyle": _DASHES[number % len(_DASHES)]}
    return dashes | ({"marker": _MARKERS[number % len(_MARKERS)], "markersize": 4} if markers else {})


def literal(text: str) -> str:
    """So that Matplotlib reads no formula into a model's text."""
    return printable(text).replace("$", r"\$")


def is_wide(values: np.ndarray) -> bool:
    finite = values[np.isfinite(values)]
    return bool(finite.size and finite.min() > 0 and finite.max() > 8 * finite.min())


def scale_x(axes: Axes, values: np.ndarray) -> None:
    """Logarithmic for wide values. Over few decades, matplotlib's own labels would overlap."""
    if is_wide(values):
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(NullFormatter())
        if values.max() < 100 * values.min():
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.xaxis.set_major_formatter("{x:g}")


def scale_y(axes: Axes, values: np.ndarray, wide: bool | None = None) -> None:
    """For values that are not negative, once they are drawn. On a logarithmic axis, a 0 is marked at the foot."""
    if not (is_wide(values[values != 0]) if wide is None else wide):
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
        return
    axes.set_yscale("log", nonpositive="mask")
    zeros = [np.asarray(line.get_xdata())[np.asarray(line.get_ydata()) == 0] for line in axes.get_lines()]
    if (places := np.concatenate(zeros)).size:
        foot: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False, "label": "exactly 0"}
        axes.plot(places, np.zeros(len(places)), "v", color="black", **foot)


def mark_infinite(axes: Axes, places: np.ndarray) -> None:
    """At the top, since a line just stops there."""
    if len(places):
        top: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False, "label": "some are infinite"}
        axes.plot(places, np.ones(len(places)), "^", color="black", **top)


def draw_share(axes: Axes, x: np.ndarray, shares: np.ndarray, ends: np.ndarray, **style: Any) -> None:
    """With a bar between the two `ends` in each share's row."""
    axes.errorbar(x, shares, np.abs(ends.T - shares), capsize=2, elinewidth=0.8, **style)
