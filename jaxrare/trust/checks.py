"""The checks behind a verdict: what a search for a missed part reports, and the list of what ran."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

# What became of each of a model's conditions.

# From the least doubt to the most.
UNREACHABLE, NEGLIGIBLE, COVERED, OPEN = STATUSES = ("unreachable", "negligible", "covered", "open")
_MOST_NAMED = 3


@dataclass(frozen=True)
class Condition:
    """`status` is that of its rarer side:

    - "covered": the search reached it, and went on from there to the event;
    - "negligible": its probability is far below the answer;
    - "unreachable": independent searches came equally near, and no step led any nearer;
    - "open": none of these could be shown.
    """

    condition: str
    line: int | None
    status: str


def line_in(where: str) -> int | None:
    """From a place as messages give it."""
    found = re.search(r", line (\d+)", where)
    return int(found[1]) if found else None


def joined(conditions: Iterable[Condition]) -> list[Condition]:
    """One entry for each text and line, with the most doubtful of its statuses."""
    found = dict[tuple[str, int | None], Condition]()
    for each in conditions:
        before = found.setdefault((each.condition, each.line), each)
        if STATUSES.index(each.status) > STATUSES.index(before.status):
            found[each.condition, each.line] = each
    return list(found.values())


def named(conditions: Sequence[Condition]) -> str:
    """For a warning."""
    texts = [f"{each.condition} (line {each.line})" if each.line else each.condition for each in conditions]
    more = f" and {len(texts) - _MOST_NAMED:,} more" if len(texts) > _MOST_NAMED else ""
    return ", ".join(texts[:_MOST_NAMED]) + more


if TYPE_CHECKING:
    from jaxrare.trust.intervals import Sample


OK, SUSPECT, UNRELIABLE = VERDICTS = ("ok", "suspect", "unreliable")
# Why a run stopped, if the clock had any say in it.
TIME_LIMIT = "time_limit"
# The checks that need no search.
WEIGHTS, EXACT_VALUE, EXACT_VARIANCE = "weights", "exact value", "exact variance"
WEIGHT_BOUND, THEORY, PILOTS = "weight bound", "theory", "pilots"
# The search of a model's conditions. Where it applies, no other search can stand in for it.
COVERAGE = "coverage"
# In half-widths. A shift of the first lowers the coverage of a 95% interval to 88%.
SHIFT, LARGE_SHIFT = 0.4, 1.0
# One draw says little of the mean's error; by Markov's inequality it is seldom this many times too large.
MARKOV = 50
# The share of the time left that goes to drawing, if a search of its own follows.
SEARCHED_DRAWING_TIME = 0.8

# A bound on a solver's relative error.
SOLVER_ERROR = 1e-9


@dataclass(frozen=True)
class Unseen:
    """A search ran. The part of the event that the sample lacks is this `share` of the estimate.

    `least` is a lower confidence bound on it. `warning` says what was found and what to do, and is shown if that
    matters. A finding that is not `sure` makes a run no worse than suspect. `conditions` are those that it searched.
    """

    share: float = 0.0
    least: float = 0.0
    warning: str = ""
    sure: bool = True
    conditions: Sequence[Condition] = ()

    def matters(self, half_width: float) -> bool:
        return self.least > SHIFT * half_width


class NotRun(NamedTuple):
    """`reason` follows the check's name in brackets, so it is a short clause."""

    reason: str
    conditions: Sequence[Condition] = ()


NO_HIT, NO_TIME = NotRun("no hit"), NotRun("out of time")


class Search(NamedTuple):
    """`look` is given each replication's sample and half-width, and answers for each. No other check can stand in for
    one that `is_required`.
    """

    name: str
    look: Callable[[Sequence["Sample"], Sequence[float]], Sequence[Unseen | NotRun]]
    is_required: bool = False


def unable(name: str, reason: str) -> Search:
    return Search(name, lambda samples, widths: [NotRun(reason)] * len(samples))


@dataclass(frozen=True)
class Checks:
    """The names of the checks that `ran`, and why each of the others could not."""

    ran: list[str] = field(default_factory=list)
    not_run: dict[str, str] = field(default_factory=dict)

    def and_ran(self, name: str) -> "Checks":
        return Checks(list(dict.fromkeys([*self.ran, name])), self.not_run)

    @property
    def have_evidence(self) -> bool:
        """Whether one ran that can find a part of the event which the sample lacks."""
        return bool(set(self.ran) - {WEIGHTS, PILOTS})
