"""Running an experiment by its name."""

import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from jaxrare.papers import finite_horizon, interval_reliability, learning, robustness
from jaxrare.papers.common import Setting, Table
from jaxrare.report.text import WIDTH, figure_text, preformatted, table
from jaxrare.runtime.errors import unknown, whole_number
from jaxrare.runtime.files import PathLike, make_folder
from jaxrare.runtime.report import Report

_LEARNING = (
    "Ridder and Tuffin, Probabilistic Bounded Relative Error Property for Learning Rare Event Simulation Techniques"
)
_ROBUSTNESS = "L'Ecuyer, Blanchet, Tuffin and Glynn, Asymptotic Robustness of Estimators in Rare-Event Simulation"
_HORIZON = "de Boer, L'Ecuyer, Rubino and Tuffin, Estimating the Probability of a Rare Event over a Finite Time Horizon"
_INTERVALS = "Glynn, Rubino and Tuffin, Robustness Properties and Confidence Interval Reliability Issues"
_EFFICIENCY = "Cancela, Rubino and Tuffin, Bounded Relative Efficiency in Rare Event Simulation"
EXPERIMENTS: dict[str, tuple[str, Callable[[Setting], Iterator[Table]]]] = {
    "learning-examples": (_LEARNING, learning.examples),
    "learning-study": (_LEARNING, learning.queue_study),
    "moment-orders": (_ROBUSTNESS, robustness.moment_orders),
    "light-tails": (_ROBUSTNESS, robustness.light_tails),
    "heavy-tails": (_ROBUSTNESS, robustness.heavy_tails),
    "finite-horizon": (_HORIZON, finite_horizon.tables),
    "interval-reliability": (_INTERVALS, interval_reliability.tables),
    "network-efficiency": (_EFFICIENCY, robustness.skipping),
}


@dataclass(frozen=True)
class Reproduction(Report):
    """Each table's rows have a `case`, the `paper`'s figure, the `exact` one, `ours`, and a `note`."""

    name: str
    source: str
    quick: bool
    seed: int
    tables: list[Table]

    def __str__(self) -> str:
        return reproduction_text(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return preformatted(str(self))


def reproduce(
    name: str, *, key: int, quick: bool = False, out: PathLike | None = None, progress: bool = False
) -> Reproduction:
    """Repeat a published experiment; `jaxrare reproduce` lists their names.

    `key` is an integer seed. `quick` takes fewer cases and paths. Figures are drawn into the folder `out`, if given.
    """
    if name not in EXPERIMENTS:
        raise unknown("experiment", str(name), EXPERIMENTS)
    (source, run), seed = EXPERIMENTS[name], whole_number("The seed", key, 0, 10**12)
    if out is not None:
        make_folder(Path(out))
    tables = list(run(Setting(bool(quick), seed, None if out is None else Path(out), progress)))
    return Reproduction(name, source, bool(quick), seed, tables)


def reproduction_text(result: Reproduction) -> str:
    def cell(value: float | str | None) -> str:
        return (
            "-" if value is None else str(value).lower() if isinstance(value, bool | str) else figure_text(value, ".6g")
        )

    parts = [textwrap.fill(result.source, WIDTH) + "\nQuick mode: fewer cases and paths." * result.quick]
    for each in result.tables:
        figures = table(
            [["paper", "exact", "ours"], *([cell(x) for x in (r.paper, r.exact, r.ours)] for r in each.rows)]
        )
        cases, notes = ["", *(row.case for row in each.rows)], ["", *(row.note for row in each.rows)]
        lines = zip(cases, figures.splitlines(), notes, strict=True)
        width = max(map(len, cases))
        parts.append("\n".join([each.title, *(f"{a.ljust(width)}  {b}  {c}".rstrip() for a, b, c in lines)]))
    return "\n\n".join(parts)
