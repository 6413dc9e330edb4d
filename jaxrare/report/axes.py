"""The panels and scales that the figures share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter


def panels(count: int, fitted: bool = True) -> tuple[Figure, Any]:
    """Margins that are `fitted` to the labels double the time that drawing takes."""
    width = 5.5 * count
    figure = Figure(figsize=(width, 4.2), layout="constrained" if fitted else None)
    margins = {"left": 0.95 / width, "right": 1 - 0.3 / width, "bottom": 0.13, "top": 0.92, "wspace": 0.24}
    row = figure.subplots(1, count, squeeze=False, gridspec_kw=None if fitted else margins)[0]
    for axes in row:
        axes.grid(alpha=0.25)
    return figure, row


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
