"""Networks whose links fail independently."""

import copy
import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from jaxrare.families.family import Model
from jaxrare.runtime.errors import InputError, LimitError, as_scalar, is_number, shown, unknown

MAX_LINKS = 100_000
_MOST_WARNINGS = 10
_SLIP = "differ only in case, leading zeros, a final stop, spaces or Unicode form"


def probability(value: object, what: str = "A failure probability") -> float:
    if not (is_number(value := as_scalar(value)) and (value == 0 or 1e-300 <= value <= 1)):
        raise InputError(f"{what} must be from 0 to 1, not {shown(value)}.")
    return float(value)


class Network(Model):
    """The probability that the `terminals` are not all connected by working links. Links have no direction.

    Args:
        links: a networkx graph, whose edges may have a `failure_probability`; or (source, target) pairs, each
            perhaps followed by its failure probability. Parallel links all count.
        terminals: two or more nodes, each by its id or its label.
        failure_probability: if given, that of every link.
        labels: {id: label}, which declares these nodes, with links or without. A graph's come from its nodes' `label`.
            Nodes that are not declared must have names that differ in more than case.
    """

    _family = "networks"

    # What the reader of its file left out.
    _doubts: tuple[str, ...] = ()

    def __init__(
        self,
        links: Any,
        terminals: Sequence[Hashable] | None = None,
        *,
        failure_probability: float | None = None,
        labels: Mapping[Hashable, Any] | None = None,
    ) -> None:
        if hasattr(links, "is_directed"):
            if links.is_directed():
                raise InputError("The graph is directed, but a link works both ways. Use graph.to_undirected().")
            labels = dict(links.nodes(data="label")) | dict(labels or {})
            links = links.edges(data="failure_probability")
        self._labels = dict(labels or {})
        number, rows = {node: index for index, node in enumerate(self._labels)}, list[tuple[int, int, float]]()
        spellings = dict[str, str]()

        def node(name: Hashable) -> int:
            if isinstance(name, str) and name not in self._labels:
                name = spellings.setdefault(_plain(name), name)
            return number.setdefault(name, len(number))

        for link in links if isinstance(links, Iterable) else [links]:
            if not isinstance(link, tuple | list | np.ndarray) or len(link) not in (2, 3):
                raise InputError(f"A link is (source, target) or (source, target, probability), not {shown(link)}.")
            if len(rows) == MAX_LINKS:
                raise LimitError(f"The limit for a network is {MAX_LINKS:,} links.")
            own = link[2] if len(link) == 3 else None
            chance = np.nan if own is None else probability(own, f"The failure probability of {shown(link[:2])}")
            rows.append((node(link[0]), node(link[1]), chance))
        self.nodes: list[Hashable] = list(number)
        for group in _look_alikes(each for each in self.nodes if each not in self._labels)[:1]:
            raise InputError(
                f"{' and '.join(_side_by_side(group[:2]))} may be one node or two, since their names {_SLIP}. Spell "
                "one node one way, and give two nodes names that differ more."
            )
        self.links = np.array([row[:2] for row in rows], int).reshape(-1, 2)
        self.failure_probabilities = np.array([row[2] for row in rows], float)
        self._terminals = np.zeros(0, int)
        self._apply(terminals, failure_probability)

    def _with_constants(self, constants: Mapping[str, Any]) -> Self:
        for name in sorted(constants.keys() - {"failure_probability"}):
            raise unknown("constant", name, ["failure_probability"])
        return self._with_terminals(None, constants.get("failure_probability"))

    def _with_terminals(self, terminals: Any, failure_probability: float | None) -> Self:
        other = copy.copy(self)
        other._apply(terminals, failure_probability)
        return other

    def _apply(self, terminals: Sequence[Hashable] | None, failure_probability: float | None) -> None:
        if failure_probability is not None:
            self.failure_probabilities = np.full(len(self.links), probability(failure_probability))
        if terminals is None:
            return
        if isinstance(terminals, str) or not isinstance(terminals, Iterable) or len(terminals := list(terminals)) < 2:
            raise InputError(f"A network's question is a list of two or more terminals, not {shown(terminals)}.")
        ids, labels = dict[str, list[int]](), dict[str, list[int]]()
        for index, node in enumerate(self.nodes):
            ids.setdefault(str(node), []).append(index)
            if self._labels.get(node) is not None:
                labels.setdefault(str(self._labels[node]), []).append(index)
        found = [self._node(terminal, ids, labels) for terminal in terminals]
        if len(set(found)) < len(found):
            twice = next(terminal for position, terminal in enumerate(terminals) if found[position] in found[:position])
            raise InputError(f"The terminal {shown(twice)} is repeated.")
        self._terminals, self.question = np.array(found), f"P[{', '.join(map(str, terminals))} are not connected]"

    def _node(self, name: Hashable, ids: dict[str, list[int]], labels: dict[str, list[int]]) -> int:
        """Text may be an id or a label. Anything else, or text after "id:", is an id."""
        text = str(name)
        matches = ids.get(text, []) + (labels.get(text, []) if isinstance(name, str) or text not in ids else [])
        matches = sorted(set(matches or (ids.get(text[3:], []) if text.startswith("id:") else [])))
        matches = matches or [index for other in ids if _plain(other) == _plain(text) for index in ids[other]]
        if not matches:
            for other in (other for other in (*labels, *ids) if _folded(other) == _folded(text)):
                typed, known = _side_by_side([text, other])
                raise InputError(f"Unknown terminal {typed}. Did you mean {known}? They {_SLIP}.")
            raise unknown("terminal", text, [*labels, *ids])
        if len(matches) > 1:
            choices = ", ".join(shown(f"id:{self.nodes[index]}") for index in matches[:10])
            raise InputError(f"The terminal {shown(text)} is ambiguous. Name it by its id: one of {choices}.")
        return matches[0]

    def __repr__(self) -> str:
        return f"Network({len(self.nodes)} nodes, {len(self.links)} links)"


def _plain(name: str) -> str:
    """The same for spellings that only a program tells apart: of 1 and 1.0, of spaces, and of Unicode's forms."""
    if not name.isascii():
        name = "".join(each for each in unicodedata.normalize("NFC", name) if unicodedata.category(each) != "Cf")
    return re.sub(r"^(-?[0-9]+)[.,]0+$", r"\1", " ".join(name.split()))


def _folded(name: object) -> str:
    """The same for spellings that a person may mean as one."""
    text = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", _plain(str(name))).casefold()).rstrip(".,;:")
    return text.lstrip("0") if text.isdigit() else text


def _side_by_side(names: Sequence[object]) -> list[str]:
    """With escapes, unless the difference can be seen without."""
    visible = len({unicodedata.normalize("NFKC", str(name)) for name in names}) == len(names)
    return [(repr if visible else ascii)(name[:200] if isinstance(name, str) else name) for name in names]


def _look_alikes(names: Iterable[object]) -> list[list[object]]:
    groups: dict[str, list[object]] = {}
    for name in dict.fromkeys(names):
        groups.setdefault(_folded(name), []).append(name)
    return [group for group in groups.values() if len(group) > 1]


def network_warnings(model: Network) -> list[str]:
    # A node without a label goes by its id.
    labels = (model._labels.get(node) for node in model.nodes)
    groups = _look_alikes(
        node if label is None else str(label) for node, label in zip(model.nodes, labels, strict=True)
    )
    warnings = [
        f"{' and '.join(_side_by_side(group[:_MOST_WARNINGS]))} are declared as different nodes, although their "
        f"names {_SLIP}."
        for group in groups[:_MOST_WARNINGS]
    ]
    if len(groups) > _MOST_WARNINGS:
        warnings.append(f"{len(groups) - _MOST_WARNINGS:,} more names have such a double.")
    return [*model._doubts, *warnings]


def with_doubts(network: Network, doubts: Sequence[str]) -> Network:
    other = copy.copy(network)
    other._doubts = tuple(doubts)
    return other


def terminals_of(network: Network) -> np.ndarray:
    """Their positions in `nodes`."""
    return network._terminals


def ready_network(given: Network, terminals: Any) -> Network:
    """With everything that an answer needs."""
    network = given._with_terminals(terminals, None)
    if not len(network._terminals):
        raise InputError("A network needs its terminals. Pass --terminals A,B.")
    for link in network.links[np.isnan(network.failure_probabilities)][:1]:
        ends = " and ".join(shown(network.nodes[node]) for node in link)
        raise InputError(f"The link between {ends} has no failure probability. Pass --failure-probability Q.")
    return network
