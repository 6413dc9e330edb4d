"""What GML and GraphML have in common: nodes with ids, and edges between them.

networkx's readers would change the answer without a word. In GML they take 1e-6 for 1 and a key `e`. In GraphML they
merge parallel edges that share an id, drop a default that is for "all", and make a node of a misspelt end.
"""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import NamedTuple

from jaxrare.families.networks.model import MAX_LINKS, Network, probability
from jaxrare.formats.text import at_line, parse_number
from jaxrare.runtime.errors import InputError, LimitError, shown

MAX_NESTING = 100
DIRECTED = "the graph is directed, but a link works both ways."
CHANCE = "failureprobability"
# What a probability of 1 is in each unit that may follow that name.
_UNITS = {"": 1, "%": 100, "percent": 100, "percentage": 100, "pct": 100, "‰": 1000, "permille": 1000, "ppm": 10**6}


class Vertex(NamedTuple):
    line: int
    id: str | None
    label: str | None


class Edge(NamedTuple):
    line: int
    source: str | None
    target: str | None
    chance: float | None


def meaning(name: str) -> str:
    """The same for failure_probability, failureProbability and "Failure probability"."""
    return re.sub(r"[\W_]", "", name).lower()


def chance_unit(name: str) -> int | None:
    """1 for "Failure probability" and 100 for "Failure probability (%)". None if the name is that of anything else."""
    letters = re.sub(r"""[\s_()\[\]"'*:./,-]""", "", unicodedata.normalize("NFKC", name)).lower()
    return _UNITS.get(letters.removeprefix(CHANCE).removeprefix("in")) if letters.startswith(CHANCE) else None


def chance_of(text: str, unit: int = 1) -> float:
    """A probability has no thousands, so a comma in it can only be a decimal one."""
    number = parse_number(text.replace(",", ".").removesuffix("%").strip())
    return probability(number / (100 if text.endswith("%") else unit), "a failure probability")


def is_true(flag: str) -> bool:
    return flag.strip().lower() not in ("0", "false")


def one_chance(path: Path, written: Iterable[tuple[int, str, int]]) -> float | None:
    """The failure probability that these lines, texts and units agree on."""
    found = None
    for line, text, unit in written:
        try:
            chance = chance_of(text, unit)
        except InputError as error:
            raise at_line(path, line, error) from None
        if found not in (None, chance):
            raise at_line(path, line, f"a link has two failure probabilities, {found!r} and {chance!r}.")
        found = chance
    return found


def only_graph(path: Path, lines: list[int]) -> None:
    if not lines:
        raise InputError(f"{path} holds no graph.")
    if len(lines) > 1:
        raise at_line(path, lines[1], f"the file holds {len(lines)} graphs, where one is needed.")


def network_of(path: Path, vertices: Iterable[Vertex], edges: Iterable[Edge]) -> Network:
    labels: dict[Hashable, str | None] = {}
    for vertex in vertices:
        if vertex.id is None or vertex.id in labels:
            raise at_line(path, vertex.line, "a node needs an id of its own.")
        labels[vertex.id] = vertex.label
    links = []
    for edge in edges:
        for end, name in (("source", edge.source), ("target", edge.target)):
            if name not in labels:
                raise at_line(path, edge.line, f"an edge's {end}, {shown(name or '')}, is no node's id.")
        links.append((edge.source, edge.target, edge.chance))
        if len(links) > MAX_LINKS:
            raise LimitError(f"{path}, line {edge.line}: the limit for a network is {MAX_LINKS:,} links.")
    return Network(links, labels=labels)
