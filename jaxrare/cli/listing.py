"""The table as `jaxrare methods` shows it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from jaxrare.families.table import all_tables
from jaxrare.methods.planner import Planner
from jaxrare.report.text import fields_text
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


def methods_text(listing: Listing) -> str:
    def described(summary: str, options: Mapping[str, object]) -> str:
        defaults = [
            name if value is None or value == math.inf else f"{name}={_default(value)}"
            for name, value in options.items()
        ]
        return f"{summary} Options: {', '.join(defaults)}." if options else summary

    return "\n\n".join(
        f"For {models}\n"
        + fields_text([(name, described(each.summary, each.options)) for name, each in methods.items()])
        for models, methods in listing.methods.items()
    )


def _default(value: object) -> str:
    return ("on" if value else "off") if isinstance(value, bool) else str(value)
