"""The statements of a Galileo file."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxrare.formats.prism_syntax import COMMENT, without_comments
from jaxrare.formats.text import at_line, read_text
from jaxrare.runtime.errors import LimitError, shown

MAX_STATEMENTS = 100_000
_TOKEN = re.compile(r'"[^"\n]*"|(?i:pand|por)<=|[;="\n]|[^\s;="]+')


class Word(NamedTuple):
    """`text` is without its quotes."""

    text: str
    line: int
    is_quoted: bool = False

    def is_the(self, keyword: str) -> bool:
        return not self.is_quoted and self.text.lower() == keyword


def statements(path: Path) -> Iterator[list[Word]]:
    text = read_text(path)
    for comment in COMMENT.finditer(text):
        if comment[0].startswith("/*") and not comment[0][2:].endswith("*/"):
            raise at_line(path, text.count("\n", 0, comment.start()) + 1, "this comment is never closed.")
    line, count, words = 1, 0, list[Word]()
    for match in _TOKEN.finditer(without_comments(text)):
        token = match[0]
        if token == "\n":
            line += 1
        elif token == '"':
            raise at_line(path, line, "a name's quotes are not closed.")
        elif token != ";":
            words.append(Word(token.strip('"'), line, token[0] == '"'))
        elif words:
            if (count := count + 1) > MAX_STATEMENTS:
                raise LimitError(f"{path}, line {line}: more statements than the limit of {MAX_STATEMENTS:,}.")
            yield words
            words = []
    if words:
        raise at_line(path, words[-1].line, f"a semicolon is missing after {shown(words[-1].text)}.")


def attributes(path: Path, words: list[Word]) -> dict[str, Word]:
    """From `key=value key=value ...`."""
    found: dict[str, Word] = {}
    for start in range(0, len(words), 3):
        key, *rest = words[start : start + 3]
        if len(rest) < 2 or not rest[0].is_the("=") or key.is_quoted:
            raise at_line(path, key.line, f"expected name=value, not {shown(key.text)}. Is a semicolon missing?")
        if key.text.lower() in found:
            raise at_line(path, key.line, f"{key.text} is given twice.")
        found[key.text.lower()] = rest[1]
    return found
