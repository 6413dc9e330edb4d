"""A network as a CSV file: source, target and failure_probability, as people and spreadsheets write them."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from jaxrare.families.networks.graph_files import CHANCE, chance_of, chance_unit, meaning
from jaxrare.families.networks.model import MAX_LINKS, Network, with_doubts
from jaxrare.formats.text import at_line, numbered_lines
from jaxrare.runtime.errors import InputError, LimitError, shown

_DELIMITERS = ",;\t|"
_TITLE_LINES = 50
_SOURCE, _TARGET, _CHANCE = range(3)
_ENDS = {"source": _SOURCE, "from": _SOURCE, "target": _TARGET, "to": _TARGET}
_UNIT = ("unit", "units")

_Line = tuple[int, str]
_Link = tuple[str, str, float | None]


class _Header(NamedTuple):
    """`columns` gives the position of the source, the target and perhaps the probability, which is in this `unit`."""

    cells: list[str]
    delimiter: str
    columns: dict[int, int]
    unit: int


def _cells(lines: Iterable[str], delimiter: str, strict: bool = True) -> list[str]:
    """Of one row. It takes further lines only while a quoted cell is open."""
    rows = csv.reader(
        (f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=delimiter != "\t", strict=strict
    )
    try:
        return [cell.strip() for cell in next(rows)]
    except csv.Error as error:
        raise InputError(f"the quotation marks do not match, or a cell is too long ({error}).") from None


def _header(cells: list[str], delimiter: str) -> _Header | None:
    fields = [_CHANCE if chance_unit(cell) else _ENDS.get(meaning(cell)) for cell in cells]
    if _SOURCE not in fields or _TARGET not in fields:
        return None
    if any(fields.count(field) > 1 for field in (_SOURCE, _TARGET, _CHANCE)):
        raise InputError("the header names a column twice.")
    columns = {field: column for column, field in enumerate(fields) if field is not None}
    return _Header(cells, delimiter, columns, next(filter(None, map(chance_unit, cells)), 1))


def _find_header(path: Path, lines: Iterator[_Line]) -> tuple[_Header, Iterator[_Line]]:
    """And the lines after it."""
    head = list(islice(lines, _TITLE_LINES + 1))
    for place, (number, _) in enumerate(head):
        for delimiter in _DELIMITERS:
            rest = iter(head[place:])
            try:
                header = _header(_cells((line for _, line in rest), delimiter, strict=False), delimiter)
            except InputError as error:
                raise at_line(path, number, error) from None
            if header:
                return header, chain(rest, lines)
    raise InputError(f"{path} has no header. Its columns must be named source, target and failure_probability.")


def _link(cells: list[str], header: _Header) -> _Link | None:
    """None for an empty row."""
    width, row = len(header.cells), header.delimiter.join(cells)
    if not any(cells):
        return None
    if any(cells[width:]):
        hint = " With decimal commas, separate the columns by semicolons." if header.delimiter == "," else ""
        raise InputError(f"the row has more cells than the header's {width}.{hint}")
    given = {field: cells[column] for field, column in header.columns.items() if column < len(cells) and cells[column]}
    if len(given) < len(header.columns):
        raise InputError(f"the row {shown(row)} lacks a source, a target or a failure probability.")
    if re.search(r"[\x00-\x1f]", given[_SOURCE] + given[_TARGET]):
        raise InputError(f"a node's name holds a control character: {shown(row)}.")
    return given[_SOURCE], given[_TARGET], chance_of(given[_CHANCE], _unit(cells, header)) if _CHANCE in given else None


def _unit(cells: list[str], header: _Header) -> int:
    """A column named "unit" may give a row's own. It may also be about something else, such as a length."""
    own = (
        chance_unit(CHANCE + cell) for name, cell in zip(header.cells, cells, strict=False) if meaning(name) in _UNIT
    )
    return max([header.unit, *filter(None, own)])


def read_edge_list(path: Path) -> Network:
    # A leading tab is an empty cell.
    header, lines = _find_header(path, numbered_lines(path, trimmed=False))
    links, hashed, repeats = dict[int, _Link](), dict[int, str](), list[int]()
    for number, line in lines:
        try:
            if line.startswith("#"):
                hashed[number] = line
            elif (cells := _cells(chain([line], (each for _, each in lines)), header.delimiter)) == header.cells:
                repeats.append(number)
            elif link := _link(cells, header):
                links[number] = link
        except InputError as error:
            raise at_line(path, number, error) from None
        if max(len(links), len(hashed)) > MAX_LINKS:
            raise LimitError(f"{path}, line {number}: the limit for a network is {MAX_LINKS:,} links.")
    nodes = {name for link in links.values() for name in link[:2]}
    # A header comes again on each page of a report, but two nodes may also be called "source" and "target".
    if len(header.cells) == 2 and nodes.issuperset(header.cells):
        links |= dict.fromkeys(repeats, (header.cells[0], header.cells[1], None))
    more, left_out = _links_among(path, hashed, header, nodes)
    if not links and not more:
        raise InputError(f"{path} holds no link.")
    try:
        network = Network([link for _, link in sorted((links | more).items())])
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    return with_doubts(network, [_left_out(left_out, hashed)] if left_out else [])


def _links_among(
    path: Path, lines: dict[int, str], header: _Header, nodes: set[str]
) -> tuple[dict[int, _Link], list[int]]:
    """Those of the lines that start with # which are no comments, and the links that were commented out.

    `nodes` are those of the other rows.
    """
    firsts = {number: line.partition(header.delimiter)[0].strip() for number, line in lines.items()}
    rows, faults = dict[int, _Link](), dict[int, InputError]()
    for number, line in lines.items():
        try:
            cells = _cells([line], header.delimiter)
            if (link := _link(cells, header)) and not _header(cells, header.delimiter):
                rows[number] = link
        except InputError as error:
            faults[number] = error
    # A name in a later cell cannot be the start of a comment.
    named = nodes | {name for number, link in rows.items() for name in link[:2] if name != firsts[number]}
    for number in (number for number in faults if firsts[number] in named and header.delimiter in lines[number]):
        raise at_line(path, number, faults[number])
    links, left_out = dict[int, _Link](), list[int]()
    for number, link in rows.items():
        first = firsts[number]
        if first in named:
            links[number] = link
        elif not first.lstrip("#")[:1].strip():
            continue
        elif not nodes:
            links[number] = link
        elif first.lstrip("#") in nodes:
            left_out.append(number)
        else:
            problem = "may be a link or a comment. Put its first cell in double quotes, or a space after the #."
            raise at_line(path, number, f"{shown(lines[number])} {problem}")
    return links, left_out


def _left_out(numbers: list[int], lines: dict[int, str]) -> str:
    others = f" The same goes for {len(numbers) - 1:,} more, the last on line {numbers[-1]}." * (len(numbers) > 1)
    return f"Line {numbers[0]}, {shown(lines[numbers[0]])}, was skipped as a link that is commented out.{others}"
