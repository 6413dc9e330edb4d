"""The one place where a text file is opened, decoded and split, and where a number is read."""

import gzip
import io
import json
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxrare.runtime.errors import InputError, LimitError, shown

MAX_FILE_BYTES = 2**34
MAX_LINE_LENGTH = MAX_MODEL_LENGTH = 10**7
MAX_BLANK_LINES = 10**6
# A compressed file may unpack to this many characters, or to this many times its size.
MAX_UNPACKED, MAX_EXPANSION = 10**8, 200

_DECIMAL = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_NUMBER = re.compile(rf"({_DECIMAL})(?:/({_DECIMAL}))?")
_NOT_ZERO = re.compile(r"[^eE]*[1-9]")


def unpacked_name(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, int]]:
    """The bytes, unpacked if they are gzip's; and how many there may be."""
    if (size := path.stat().st_size) > MAX_FILE_BYTES:
        raise LimitError(f"{path} is larger than the limit of {MAX_FILE_BYTES:,} bytes.")
    with path.open("rb") as raw:
        if raw.peek(2)[:2] != b"\x1f\x8b":
            yield raw, MAX_FILE_BYTES
            return
        try:
            with gzip.GzipFile(fileobj=raw) as unpacked:
                yield unpacked, min(max(MAX_UNPACKED, MAX_EXPANSION * size), MAX_FILE_BYTES)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"Cannot unpack {path}: {error}. Is it truncated or damaged?") from None


def numbered_lines(path: Path, trimmed: bool = True) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, with their numbers.

    A byte that is not Unicode is read as an escape such as \\xfc. It is harmless in a comment, and keeps names apart.
    """
    try:
        with _opened(path) as (raw, most):
            text = io.TextIOWrapper(raw, json.detect_encoding(raw.peek(4)[:4]), errors="backslashreplace")
            size = filled = 0
            for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_LENGTH + 1), ""), 1):
                if len(line) > MAX_LINE_LENGTH:
                    raise LimitError(f"{path}, line {number}: longer than the limit of {MAX_LINE_LENGTH:,}.")
                if (size := size + len(line)) > most:
                    raise LimitError(f"{path} unpacks to more than the limit of {most:,} characters. Unpack it first.")
                if content := line.strip().strip("\ufeff\x1a"):
                    filled += 1
                    yield number, content if trimmed else line.strip("\r\n\ufeff\x1a")
                elif number > 3 * filled + MAX_BLANK_LINES:
                    raise LimitError(f"{path}, line {number}: more blank lines than the limit of {MAX_BLANK_LINES:,}.")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def read_text(path: Path) -> str:
    """A model or property file, whole, with its lines where they were."""
    lines, size = list[str](), 0
    for number, line in numbered_lines(path):
        lines += [""] * (number - 1 - len(lines)) + [line]
        if (size := size + len(line)) > MAX_MODEL_LENGTH:
            raise LimitError(f"{path} is longer than the limit of {MAX_MODEL_LENGTH:,} characters.")
    if not lines:
        raise InputError(f"{path} is empty.")
    return "\n".join(lines)


def at_line(path: Path, number: int, problem: object) -> InputError:
    return InputError(f"{path}, line {number}: {problem}")


def parse_number(text: str) -> float:
    """A finite decimal, or a fraction of two."""
    match = _NUMBER.fullmatch(text)
    if not match:
        hint = " Write decimals with a point." if re.fullmatch(r"[0-9]*,[0-9eE+-]+", text) else ""
        raise InputError(f"{shown(text)} is not a finite number.{hint}")
    value = float(match[1])
    if match[2]:
        if float(match[2]) == 0:
            raise InputError(f"{shown(text)} divides by zero.")
        value /= float(match[2])
    if value - value != 0 or (value == 0 and _NOT_ZERO.match(match[1])):
        raise InputError(f"{shown(text)} is outside the range of float64.")
    return value
