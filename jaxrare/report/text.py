"""Results as plain text, and as HTML for a notebook."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from html import escape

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


# Results as HTML, for a notebook. All text is escaped, since some of it comes from a model's file.

_LEFT = ' style="text-align:left"'


def as_html(title: str, rows: Iterable[Sequence[str]], warnings: Sequence[str] = (), header: bool = False) -> str:
    """The first column names the rows, unless a `header` row names the columns."""

    def cell(text: str, row: int, column: int) -> str:
        tag = "th" if (row if header else column) == 0 else "td"
        return f"<{tag}{'' if header else _LEFT}>{escape(text)}</{tag}>"

    lines = ("<tr>" + "".join(cell(text, i, j) for j, text in enumerate(row)) + "</tr>" for i, row in enumerate(rows))
    notes = "".join(f"<p><strong>Warning.</strong> {escape(text)}</p>" for text in warnings)
    # The classes keep a notebook from reading dollar signs as mathematics.
    table = f"<table><caption>{escape(title)}</caption>{''.join(lines)}</table>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}{notes}</div>'


def preformatted(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"
