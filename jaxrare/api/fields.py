"""The lines of text that an estimate and an exact value have in common."""

import math
from typing import TYPE_CHECKING

from jaxrare.families.markov.questions.measures import Threshold
from jaxrare.report.text import power_of_ten

if TYPE_CHECKING:
    from jaxrare.families.fault_trees.solvers.causes import Causes

FEW = 5


def truth_text(holds: bool | None, threshold: Threshold | None) -> str | None:
    """None for a property that is no condition."""
    if holds is None:
        return None if threshold is None else "undecided"
    return str(holds).lower()


def truth_fields(holds: bool | None, threshold: Threshold | None) -> list[tuple[str, str]]:
    against = f" ({threshold.relation} {threshold.bound:g})" if threshold else ""
    return [("holds", f"{truth}{against}")] if (truth := truth_text(holds, threshold)) else []


def cause_fields(causes: "Causes | None") -> list[tuple[str, str]]:
    """The first few. The JSON has the rest."""
    if causes is None:
        return []
    when = "in the long run" if causes.time == math.inf else f"at time {causes.time:g}"
    ways = [
        f"{100 * way.share:.3g}% ({power_of_ten(way.log10_probability, 3)}): {', '.join(way.events) or 'at once'}"
        for way in causes.ways[:FEW]
    ]
    events = [
        f"{name} {each.elasticity:.3g}" + (f"+/-{2 * each.error:.1g}" if each.error > 5e-4 else "")
        for name, each in list(causes.importance.items())[: 2 * FEW]
    ]
    return [
        ("causes", f"of the {causes.of} {when}"),
        *(("ways to fail" * (rank == 0), way) for rank, way in enumerate(ways)),
        ("elasticities", ", ".join(events) + ", ..." * (len(causes.importance) > len(events))),
    ]


def network_fields(nodes: int | None, links: int | None) -> list[tuple[str, str]]:
    return [] if nodes is None else [("network", f"{nodes:,} nodes, {links:,} links")]
