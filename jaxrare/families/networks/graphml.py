"""A network in GraphML. What an element says itself comes before any key's default."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxrare.families.networks.graphs import (
    DIRECTED,
    MAX_NESTING,
    Edge,
    Vertex,
    chance_unit,
    is_true,
    meaning,
    network_of,
    one_chance,
    only_graph,
)
from jaxrare.families.networks.model import Network
from jaxrare.formats.text import at_line, read_text
from jaxrare.formats.xml_tree import Element, below, parse_xml
from jaxrare.runtime.errors import shown

# Whatever these hold belongs to some editor, and is no part of the graph.
_CONTENT = ("data", "default", "desc")


class _Value(NamedTuple):
    name: str
    line: int
    text: str


def read_graphml(path: Path) -> Network:
    found: dict[str, list[Element]] = {"key": [], "graph": [], "node": [], "edge": []}
    for element in below(parse_xml(path, read_text(path), MAX_NESTING), _CONTENT):
        if element.tag in ("hyperedge", "locator"):
            raise at_line(path, element.line, f"{element.tag}s are not supported.")
        if element.tag not in found and element.tag.lower() in found:
            raise at_line(path, element.line, f"{shown(element.tag)} must be in lower case.")
        found.get(element.tag, []).append(element)
    only_graph(path, [graph.line for graph in found["graph"]])
    graph = found["graph"][0]
    directed = graph.attributes.get("edgedefault", "").lower() == "directed"
    for edge in found["edge"]:
        if is_true(edge.attributes.get("directed", str(directed))):
            raise at_line(path, edge.line if "directed" in edge.attributes else graph.line, DIRECTED)
    vertices = _vertices(found["node"], _Keys(path, found["key"], "node"))
    return network_of(path, vertices, _edges(path, found["edge"], _Keys(path, found["key"], "edge")))


class _Keys:
    """The keys as nodes, or edges, see them. Several may have one meaning, and each kind may use an id for its own."""

    def __init__(self, path: Path, keys: list[Element], kind: str) -> None:
        self.defaults: list[_Value] = []
        own: dict[str, str] = {}
        others: dict[str, str] = {}
        for key in keys:
            identity = key.attributes.get("id", "")
            name = key.attributes.get("attr.name", identity)
            if key.attributes.get("for", "all").lower() not in (kind, "all"):
                others[identity] = name
                continue
            if meaning(own.setdefault(identity, name)) != meaning(name):
                raise at_line(path, key.line, f"a second key has the id {shown(identity)}.")
            self.defaults += [_Value(name, child.line, child.text) for child in key.children if child.tag == "default"]
        self._names = {identity: _short(name) for identity, name in (others | own).items()}

    def values(self, element: Element) -> list[_Value]:
        found = []
        for data in (child for child in element.children if child.tag == "data"):
            key = data.attributes.get("key", "")
            found.append(_Value(self._names.get(key, key), data.line, data.text))
        return found + [_Value(name, element.line, text.strip()) for name, text in element.attributes.items()]


def _short(name: str) -> str:
    """No name that matters is long, and each is compared once for every element."""
    return name if len(name) < 100 else ""


def _label(values: list[_Value]) -> str | None:
    named = [value for value in values if value.name.lower() in ("label", "name")]
    return min(named, key=lambda value: (not value.name.islower(), value.name.lower())).text if named else None


def _vertices(nodes: list[Element], keys: _Keys) -> Iterator[Vertex]:
    default = _label(keys.defaults)
    for node in nodes:
        # yEd keeps the label in its drawing of the node.
        drawn = (element.text for element in below(node) if element.tag == "NodeLabel")
        yield Vertex(node.line, node.attributes.get("id"), _label(keys.values(node)) or next(drawn, default))


def _edges(path: Path, edges: list[Element], keys: _Keys) -> Iterator[Edge]:
    def chance_in(values: list[_Value]) -> float | None:
        return one_chance(path, ((each.line, each.text, unit) for each in values if (unit := chance_unit(each.name))))

    chances = [chance_in(keys.values(edge)) for edge in edges]
    default = chance_in(keys.defaults) if None in chances else None
    for edge, chance in zip(edges, chances, strict=True):
        source, target = edge.attributes.get("source"), edge.attributes.get("target")
        yield Edge(edge.line, source, target, default if chance is None else chance)
