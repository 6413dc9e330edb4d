"""Where each property of a file begins and ends.

As in PRISM, a line's end means nothing: a property goes on for as long as the next token can continue it. It is parsed
only if it is asked for, so one that cannot be answered still has its name and position.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxrare.families.markov.expressions.scope import Scope, error_at
from jaxrare.families.markov.readers.prism_syntax import Source, without_comments
from jaxrare.formats.text import read_text
from jaxrare.runtime.errors import InputError, LimitError, shown

MAX_LENGTH = 100_000

TOKEN = re.compile(
    r'(?P<operand>"[^"\n]*"|[A-Za-z_][A-Za-z_0-9]*|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)'
    r"|(?P<strategy><<[^<>]*>>|\[\[[^][]*\]\])"
    r"|(?P<symbol>=\s*\?|<=>|=>|[<>!]=|[][(){}<>=!&|+*/^?:;,-])|\S"
)
CLOSING = {"(": ")", "[": "]", "{": "}"}

_NAME = re.compile(r'"([^"\n]+)"\s*:')
_DECLARATION = re.compile(r'(?:const|formula|rate|prob)\s+[A-Za-z_]|label(?:\s*"|\s+[A-Za-z_])')
_OPERATOR = re.compile(r"(?:[PRST](?:min|max)*|E|A|filter|multi)\b")
_PREFIX = re.compile(r"[PR](?:min|max)*")


class Text(NamedTuple):
    """A property without its name, not yet parsed."""

    text: str
    source: Source


def read_properties(path: Path, scope: Scope) -> None:
    """Add a file's declarations and properties. One without a name is called by its position."""
    count = len(scope.properties)
    for statement in _statements(without_comments(read_text(path)), path):
        text, source = statement
        if _DECLARATION.match(text):
            source.declare(scope, source.parse(text, "declaration").children[0])
            continue
        name = named[1] if (named := _NAME.match(text)) else str(len(scope.properties) + 1)
        if name in scope.properties:
            raise error_at(source.line(1), f"a second property is named {shown(name)}.")
        scope.properties[name] = _without_name(statement)
    if len(scope.properties) == count:
        raise InputError(f"{path} holds no property.")


def typed_property(text: str) -> Text:
    source = Source(None)
    _check_length(len(text), source)
    return _without_name(Text(without_comments(text).strip(), source))


def check_is_property(property: Text, scope: Scope) -> None:
    """A stray word, such as a title, reads as an expression, and would shift the positions after it."""
    tokens = [token[0] for token in TOKEN.finditer(property.text)]
    if "[" in tokens or "(" in tokens:
        return
    for word in filter(str.isidentifier, tokens):
        if not (word in scope.values or word in scope.definitions or word in ("true", "false")):
            raise error_at(property.source.line(1), f"{shown(property.text)} is no property. A comment starts with //.")


def _without_name(property: Text) -> Text:
    named = _NAME.match(property.text)
    return property._replace(text="\n" * named[0].count("\n") + property.text[named.end() :]) if named else property


def _check_length(length: int, source: Source) -> None:
    if length > MAX_LENGTH:
        raise LimitError(f"{source.line(1)}: longer than the limit of {MAX_LENGTH:,} characters.")


def _statements(text: str, path: Path) -> Iterator[Text]:
    tokens, line, counted = TOKEN.finditer(text), 1, 0
    first = next(tokens, None)
    while first:
        if first[0] == ";":
            first = next(tokens, None)
            continue
        line, counted = line + text.count("\n", counted, first.start()), first.start()
        source = Source(path, line)
        last, following = _extent(first, tokens, source)
        yield Text(text[first.start() : last.end()], source)
        first = following


def _extent(
    first: re.Match[str], tokens: Iterator[re.Match[str]], source: Source
) -> tuple[re.Match[str], re.Match[str] | None]:
    """The last token of the statement, and the one after it. What leaves its end in doubt is an error of the file."""
    text, declares = first.string, _DECLARATION.match(first.string, first.start())
    awaited: list[str] = []

    def unexpected(token: re.Match[str], hint: str = "") -> InputError:
        where = source.line(1 + text.count("\n", first.start(), token.start()))
        return error_at(where, f"syntax error: unexpected {shown(token[0])}.{hint}")

    last, token = first, first
    while True:
        _check_length(token.end() - first.start(), source)
        if token[0] in CLOSING:
            awaited.append(CLOSING[token[0]])
        elif awaited and token[0] == awaited[-1]:
            awaited.pop()
        elif token[0] in ")]}" or (awaited and token[0] == ";"):
            raise unexpected(token, " Is a bracket missing?")
        elif not awaited and not token.lastgroup:
            raise unexpected(token, " A comment starts with //." if token[0] in "#%" else "")
        last, following = token, next(tokens, None)
        if last[0] == ";" or (following is None and not awaited and not declares and _ends_operand(last)):
            return last, following
        if following is None:
            raise error_at(source.line(1), f"{shown(text[first.start() :])} is not finished. Is the file truncated?")
        token = following
        if awaited or declares:
            continue
        if last[0][0] + last[0][-1] == "=?" and token[0] != "[":
            raise unexpected(token)
        if _ends_operand(last) and _starts_operand(token, last):
            if "\n" not in text[last.end() : token.start()] and not _clearly_apart(last, token):
                raise unexpected(token, " Is a semicolon or an operator missing before it?")
            return last, token


def _ends_operand(token: re.Match[str]) -> bool:
    return token[0] in ")]" or token.lastgroup == "operand"


def _starts_operand(token: re.Match[str], last: re.Match[str]) -> bool:
    """After a name, a bracket opens its arguments. A minus sign always subtracts."""
    if token[0] == "(":
        return not last[0].isidentifier()
    if token[0] in ("min", "max") and _PREFIX.fullmatch(last[0]):
        return False
    return token[0] == "!" or token.lastgroup in ("operand", "strategy")


def _clearly_apart(last: re.Match[str], token: re.Match[str]) -> bool:
    """Two statements may share a line without a semicolon, but a word after a property is more likely a slip."""
    return last[0] in ")]" and any(p.match(token.string, token.start()) for p in (_NAME, _DECLARATION, _OPERATOR))
