"""What became of each of a model's conditions."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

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
