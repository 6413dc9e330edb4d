"""Results as HTML, for a notebook. All text is escaped, since some of it comes from a model's file."""

from collections.abc import Iterable, Sequence
from html import escape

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
