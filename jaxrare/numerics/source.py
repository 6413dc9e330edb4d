"""Where an operation of a traced function is written, and how."""

import itertools
import linecache
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.extend.core import JaxprEqn

_JAX = str(Path(jax.__file__).parent)
_LONGEST = 200


class Source(NamedTuple):
    text: str
    line: int | None


def is_of_jax(file: str | None) -> bool:
    return file is not None and file.startswith(_JAX)


def source_of(equation: JaxprEqn) -> Source:
    """The innermost expression that is not JAX's own; or just the operation's name, if its file cannot be read."""
    traceback = equation.source_info.traceback
    frames: Any = traceback.raw_frames() if traceback else ([], [])
    for code, offset in zip(*frames, strict=True):
        if not is_of_jax(code.co_filename):
            first, last, start, end = next(itertools.islice(code.co_positions(), offset // 2, None))
            lines = [
                linecache.getline(code.co_filename, number).encode() for number in range(first or 1, (last or 0) + 1)
            ]
            # Columns count bytes.
            written = b"".join([*lines[:-1], lines[-1][:end]])[start:] if lines else b""
            text = " ".join(written.decode(errors="replace").split()) or equation.primitive.name
            return Source(text[:_LONGEST] + "..." * (len(text) > _LONGEST), first)
    return Source(equation.primitive.name, None)
