"""A network in GML. Keys keep their case, so a node's `ID` is just an attribute beside its `id`."""

import html
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from jaxrare.families.networks.graphs import (
    DIRECTED,
    MAX_NESTING,
    Edge,
    Vertex,
    is_true,
    meaning,
    network_of,
    one_chance,
    only_graph,
)
from jaxrare.families.networks.model import Network
from jaxrare.formats.text import at_line, read_text
from jaxrare.runtime.errors import LimitError, shown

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
    vertices = (Vertex(node.line, _text(path, node, "id"), _label(node)) for node in _lists(path, graphs[0], "node"))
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


def _label(node: _Pair) -> str | None:
    found = _spelled(node, "label") + _spelled(node, "name")
    exact_first = sorted(found, key=lambda pair: not pair.key.islower())
    return next((pair.text for pair in exact_first if pair.text is not None), None)


def _edge(path: Path, edge: _Pair) -> Edge:
    if any(pair.key == "directed" and is_true(pair.text or "0") for pair in edge.pairs):
        raise at_line(path, edge.line, DIRECTED)
    chance = one_chance(path, ((line, text, 1) for line, text in _texts(path, edge, "failure_probability")))
    return Edge(edge.line, _text(path, edge, "source"), _text(path, edge, "target"), chance)
