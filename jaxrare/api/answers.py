"""The answer to one of several properties, and a table of them all."""

import textwrap
from dataclasses import dataclass
from typing import Any

from jaxrare.api.estimate_result import Estimate, Sensitivity
from jaxrare.api.exact import Exact
from jaxrare.api.fields import truth_text
from jaxrare.report.text import figure_text, number_text, printable

_WIDEST_PROPERTY, _WIDTH = 50, 100


@dataclass(frozen=True)
class Answer:
    """`const` has those of the swept constants that the answer depends on. It has a `result`, or was `refused`."""

    name: str
    property: str
    const: dict[str, Any]
    result: Exact | Estimate | None
    refused: str | None = None


def answers_text(answers: list[Answer], swept: list[str], is_partial: bool) -> str:
    rows = [_cells(answer, swept) for answer in answers]
    columns = [
        name for name in dict.fromkeys(name for row in rows for name in row) if any(row.get(name) for row in rows)
    ]
    lines = [
        [name.removeprefix("const ") for name in columns],
        *([printable(row.get(name, "")) for name in columns] for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    table = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
    notes = dict.fromkeys(note for answer in answers for note in _notes(answer))
    wrapped = [textwrap.fill(printable(note), _WIDTH, subsequent_indent="  ", break_on_hyphens=False) for note in notes]
    return "\n".join(table + [""] * bool(notes) + wrapped + ["The run was cut short."] * is_partial)


def _cells(answer: Answer, swept: list[str]) -> dict[str, str]:
    text = (
        answer.property if len(answer.property) <= _WIDEST_PROPERTY else answer.property[: _WIDEST_PROPERTY - 3] + "..."
    )
    cells = {"name": answer.name, "property": "" if text == answer.name else text}
    cells |= {f"const {name}": str(answer.const.get(name, "")).lower() for name in swept}
    cells |= {"value": "refused", "+/-": "", "holds": "", "verdict": "", "method": ""}
    result: Any = answer.result
    if result is None:
        return cells
    cells["holds"] = truth_text(result.holds, result.threshold) or ""
    if not hasattr(result, "estimate"):
        return cells | {"value": number_text(result.value, result.log10_value, 10)}
    is_solved = result.stopped_by in ("solver", "graph")
    cells["value"] = number_text(result.estimate, result.log10_estimate, 8 if is_solved else 4)
    cells["+/-"] = "" if is_solved else f"{100 * result.rel_error:.2g}%" if result.rel_error < 1 else "wide"
    cells |= {"verdict": result.verdict, "method": "solved" if is_solved else result.method}
    return cells | {f"elasticity in {name}": _elasticity(each) for name, each in (result.sensitivities or {}).items()}


def _elasticity(sensitivity: Sensitivity) -> str:
    low, high = sensitivity.elasticity_interval
    is_exact = not high - low > 1e-4 * abs(sensitivity.elasticity)
    return figure_text(sensitivity.elasticity, ".4g") + ("" if is_exact else f" +/-{(high - low) / 2:.2g}")


def _notes(answer: Answer) -> list[str]:
    place = answer.name + "".join(f", {name}={value}" for name, value in answer.const.items())
    notes = [f"refused. {answer.refused}"] if answer.result is None else answer.result.warnings
    return [f"{place.removeprefix(', ')}: {note}" for note in notes]
