"""A network in GML or GraphML. Both have nodes with ids, and edges between them."""

import html
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from jaxrare.families.networks.model import MAX_LINKS, Network, probability
from jaxrare.formats.text import at_line, parse_number, read_text
from jaxrare.formats.xml_tree import Element, below, parse_xml
from jaxrare.runtime.errors import InputError, LimitError, shown

# What GML and GraphML have in common: nodes with ids, and edges between them.
#
# networkx's readers would change the answer without a word. In GML they take 1e-6 for 1 and a key `e`. In GraphML they
# merge parallel edges that share an id, drop a default that is for "all", and make a node of a misspelt end.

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


# A network in GML. Keys keep their case, so a node's `ID` is just an attribute beside its `id`.

_TOKEN = re.compile(r'"[^"]*"?|#[^\n]*|[][\n]|[^\s"[\]]+')
# Without its semicolon, as in "R&D" or "north&center", an ampersand is itself.
_ESCAPE = re.compile(r"&#?\w{1,32};")


class _Pair(NamedTuple):
    """A key with its text, or with a list of pairs."""

    key: str
    line: int
    text: str | None
    pairs: list["_Pair"]


def read_gml(path: Path) -> Network:
    graphs = _lists(path, _parse(path), "graph")
    only_graph(path, [graph.line for graph in graphs])
    for line, flag in _texts(path, graphs[0], "directed"):
        if is_true(flag):
            raise at_line(path, line, DIRECTED)
    vertices = (
        Vertex(node.line, _text(path, node, "id"), _gml_label(node)) for node in _lists(path, graphs[0], "node")
    )
    return network_of(path, vertices, (_edge(path, edge) for edge in _lists(path, graphs[0], "edge")))


def _parse(path: Path) -> _Pair:
    open_, key, line = [_Pair("", 1, None, [])], None, 1
    for match in _TOKEN.finditer(read_text(path)):
        token = match[0]
        if token[0] in "#\n":
            pass
        elif key is None and token == "]" and len(open_) > 1:
            open_.pop()
        elif key is None and token.replace("-", "_").isidentifier():
            key = token
        elif key is None or token == "]" or (token[0] == '"' and (len(token) < 2 or token[-1] != '"')):
            raise at_line(path, line, f"syntax error: unexpected {shown(token)}.")
        else:
            text = None if token == "[" else _ESCAPE.sub(lambda e: html.unescape(e[0]), token.strip('"')).strip()
            pair, key = _Pair(key, line, text, []), None
            open_[-1].pairs.append(pair)
            if text is None:
                if len(open_) > MAX_NESTING:
                    raise LimitError(f"{path}, line {line}: lists are nested deeper than the limit of {MAX_NESTING}.")
                open_.append(pair)
        line += token.count("\n")
    if len(open_) > 1 or key is not None:
        raise at_line(path, line, "the file ends too early. Is it truncated?")
    return open_[0]


def _spelled(owner: _Pair, key: str) -> list[_Pair]:
    """Another spelling stands in for a key only where the key itself is absent."""
    exact = [pair for pair in owner.pairs if pair.key == key]
    plain: Callable[[str], str] = meaning if "_" in key else str.lower
    return exact or [pair for pair in owner.pairs if plain(pair.key) == plain(key)]


def _lists(path: Path, owner: _Pair, key: str) -> list[_Pair]:
    found = [pair for pair in owner.pairs if pair.text is None and pair.key.lower() == key]
    exact = [pair for pair in found if pair.key == key]
    for other in (pair for pair in found if exact and pair.key != key):
        # By the format it is an attribute, but to pass over an `Edge` with both its ends may lose a link.
        if key == "edge" and _spelled(other, "source") and _spelled(other, "target"):
            raise at_line(path, other.line, f"{shown(other.key)} is not 'edge', since GML's keys keep their case.")
    return exact or found


def _texts(path: Path, owner: _Pair, key: str) -> list[tuple[int, str]]:
    found = []
    for pair in _spelled(owner, key):
        if pair.text is None:
            raise at_line(path, pair.line, f"{shown(pair.key)} needs one value, not a list.")
        found.append((pair.line, pair.text))
    return found


def _text(path: Path, owner: _Pair, key: str) -> str | None:
    found = _texts(path, owner, key)
    for line, text in found:
        if text != found[0][1]:
            raise at_line(path, line, f"{key} has two values, {shown(found[0][1])} and {shown(text)}.")
    return found[0][1] if found else None


def _gml_label(node: _Pair) -> str | None:
    found = _spelled(node, "label") + _spelled(node, "name")
    exact_first = sorted(found, key=lambda pair: not pair.key.islower())
    return next((pair.text for pair in exact_first if pair.text is not None), None)


def _edge(path: Path, edge: _Pair) -> Edge:
    if any(pair.key == "directed" and is_true(pair.text or "0") for pair in edge.pairs):
        raise at_line(path, edge.line, DIRECTED)
    chance = one_chance(path, ((line, text, 1) for line, text in _texts(path, edge, "failure_probability")))
    return Edge(edge.line, _text(path, edge, "source"), _text(path, edge, "target"), chance)


# A network in GraphML. What an element says itself comes before any key's default.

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


def _graphml_label(values: list[_Value]) -> str | None:
    named = [value for value in values if value.name.lower() in ("label", "name")]
    return min(named, key=lambda value: (not value.name.islower(), value.name.lower())).text if named else None


def _vertices(nodes: list[Element], keys: _Keys) -> Iterator[Vertex]:
    default = _graphml_label(keys.defaults)
    for node in nodes:
        # yEd keeps the label in its drawing of the node.
        drawn = (element.text for element in below(node) if element.tag == "NodeLabel")
        yield Vertex(node.line, node.attributes.get("id"), _graphml_label(keys.values(node)) or next(drawn, default))


def _edges(path: Path, edges: list[Element], keys: _Keys) -> Iterator[Edge]:
    def chance_in(values: list[_Value]) -> float | None:
        return one_chance(path, ((each.line, each.text, unit) for each in values if (unit := chance_unit(each.name))))

    chances = [chance_in(keys.values(edge)) for edge in edges]
    default = chance_in(keys.defaults) if None in chances else None
    for edge, chance in zip(edges, chances, strict=True):
        source, target = edge.attributes.get("source"), edge.attributes.get("target")
        yield Edge(edge.line, source, target, default if chance is None else chance)
