"""The figure of one jump's densities."""

from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from jaxrare.plots.axes import panels

if TYPE_CHECKING:
    from jaxrare.api.densities import Densities


def figure_of(densities: "Densities") -> Figure:
    figure, (axes,) = panels(1)
    curves = (
        (densities.zero_variance, "-", "zero variance"),
        (densities.one_term, "--", "one-term approximation"),
        (densities.polynomial, "-.", "polynomial approximation"),
        (densities.forcing_bfb, ":", "forcing with BFB"),
    )
    for values, style, label in curves:
        axes.plot(densities.delays, values, style, label=label)
    axes.set(xlabel="delay δ", ylabel="density", ylim=(0, None))
    axes.set_title(densities.jump, parse_math=False, fontsize="medium")
    axes.legend()
    return figure
