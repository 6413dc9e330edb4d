"""An XML file as a tree of elements with their lines. It may declare no entity, so nothing expands or is fetched."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, NoReturn
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from jaxrare.formats.text import at_line
from jaxrare.runtime.errors import LimitError


class Element(NamedTuple):
    """Its `name` is as written, and its `content` has its children and its pieces of text in their order."""

    name: str
    line: int
    attributes: dict[str, str]
    content: list["Element | str"]

    @property
    def tag(self) -> str:
        """Without a namespace's prefix."""
        return self.name.rpartition(":")[2]

    @property
    def children(self) -> list["Element"]:
        return [each for each in self.content if isinstance(each, Element)]

    @property
    def text(self) -> str:
        return "".join(each for each in self.content if isinstance(each, str)).strip()


def parse_xml(path: Path, text: str, deepest: int) -> Element:
    """The one child of what it returns is the document's root."""
    skipped = text.count("\n", 0, len(text) - len(text.lstrip()))
    parser, open_ = expat.ParserCreate("utf-8"), [Element("", 1, {}, [])]

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = Element(tag, parser.CurrentLineNumber + skipped, attributes, [])
        if len(open_) > deepest:
            raise LimitError(f"{path}, line {element.line}: elements nested deeper than the limit of {deepest}.")
        open_[-1].content.append(element)
        open_.append(element)

    def refuse(*declaration: object) -> NoReturn:
        problem = "entities and attribute lists cannot be declared, here or in another file."
        raise at_line(path, parser.CurrentLineNumber + skipped, problem)

    parser.StartElementHandler, parser.EndElementHandler = start, lambda tag: open_.pop()
    parser.CharacterDataHandler = lambda piece: open_[-1].content.append(piece)
    parser.EntityDeclHandler = parser.SkippedEntityHandler = parser.AttlistDeclHandler = refuse
    parser.buffer_text = True
    try:
        parser.Parse(text.lstrip().encode(), True)
    except expat.ExpatError as error:
        raise at_line(path, error.lineno + skipped, f"not well-formed XML ({expat.ErrorString(error.code)}).") from None
    return open_[0]


def below(parent: Element, closed: tuple[str, ...] = ()) -> Iterator[Element]:
    """All within it, but for the elements with a `closed` tag and what is in those."""
    for child in parent.children:
        if child.tag not in closed:
            yield child
            yield from below(child, closed)


def as_xml(root: Element) -> str:
    """A document in which each element stands on its own `line`."""
    pieces, line = ['<?xml version="1.0" encoding="UTF-8"?>'], 1

    def write(element: Element) -> None:
        nonlocal line
        attributes = "".join(f" {key}={quoteattr(value)}" for key, value in element.attributes.items())
        pieces.append("\n" * (element.line - line) + f"<{element.name}{attributes}>")
        line = max(line, element.line)
        for each in element.content:
            if isinstance(each, Element):
                write(each)
            else:
                pieces.append(escape(each.strip().replace("\n", " ")))
        pieces.append(f"</{element.name}>")

    write(root)
    return "".join(pieces)
