"""The table as `jaxrare methods` shows it."""

from dataclasses import dataclass

from jaxrare.families.table import all_tables
from jaxrare.methods.planner import Planner
from jaxrare.runtime.options import readers_of
from jaxrare.runtime.report import Report


@dataclass(frozen=True)
class Listed:
    """An option whose default is None is set by the run."""

    summary: str
    options: dict[str, object]


@dataclass(frozen=True)
class Listing(Report):
    """By family of models, and then by name."""

    methods: dict[str, dict[str, Listed]]


def listing() -> Listing:
    def listed(planner: Planner[object]) -> Listed:
        summary = " ".join((planner.__doc__ or "").split())
        return Listed(summary, {name: getattr(planner, name) for name in readers_of(planner)})

    return Listing({each.models: {name: listed(each.planner(name)) for name in each.homes} for each in all_tables()})
