"""What an experiment is given, and what it gives back."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from jaxrare.api.estimate_result import Estimate

Case = TypeVar("Case")
CYCLE = 'P=? [ X (!"up" U "down") ]'


@dataclass(frozen=True)
class Row:
    """A figure is None where the paper prints none, or none is known exactly."""

    case: str
    paper: float | str | None
    exact: float | str | None
    ours: float | str | None
    note: str = ""


@dataclass(frozen=True)
class Table:
    title: str
    rows: list[Row]


@dataclass
class Setting:
    """Figures are drawn into `out`, if there is one."""

    quick: bool
    seed: int
    out: Path | None
    progress: bool
    _drawn: Iterator[int] = field(default_factory=itertools.count)

    def key(self) -> int:
        """A new one each time, so that no two rows share their luck."""
        return self.seed * 10**6 + next(self._drawn)

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    def some(self, cases: Iterable[Case]) -> list[Case]:
        """In quick mode, the first and the last."""
        cases = list(cases)
        return cases[:: max(len(cases) - 1, 1)] if self.quick else cases


def example(name: str) -> Path:
    """An installed package holds the examples, and a checkout has them beside it."""
    package = Path(__file__).parents[1]
    return package / "examples" / name if (package / "examples").is_dir() else package.with_name("examples") / name


def outcome(result: "Estimate") -> str:
    return f"+/-{100 * result.rel_error:.2g}%, {result.verdict}" if result.hits else f"no hit, {result.verdict}"
