"""Results as plain text."""

import math
import textwrap
from collections.abc import Sequence

WIDTH = 100


def power_of_ten(log10_value: float, digits: int = 6) -> str:
    from jaxrare.numerics.logs import LN10, scientific

    return scientific(log10_value * LN10, digits)


def number_text(value: float, log10_value: float, digits: int) -> str:
    """A result may be negative, or undefined."""
    if math.isnan(value):
        return "undefined"
    return f"{value:.{digits}g}" if math.isnan(log10_value) else power_of_ten(log10_value, digits)


def printable(text: str) -> str:
    """A model's text may hold anything, a terminal's control codes included."""
    return "".join(each if each.isprintable() else "?" for each in text)


def figure_text(value: float | None, form: str = ".3g") -> str:
    return "-" if value is None or math.isnan(value) else format(value, form)


def fields_text(fields: Sequence[tuple[str, str]], warnings: Sequence[str] = ()) -> str:
    rows = [*fields, *(("warning", warning) for warning in warnings)]
    indent = max(len(name) for name, _ in rows) + 2
    wrapper = textwrap.TextWrapper(
        WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False, break_long_words=False
    )
    return "\n".join(wrapper.fill(name.ljust(indent) + printable(" ".join(text.splitlines()))) for name, text in rows)


def table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)
