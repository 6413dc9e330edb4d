"""Objects that a user names as `file.py:name`."""

import inspect
import runpy
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from jaxrare.runtime.errors import InputError, unknown


def is_in_file(text: str) -> bool:
    return text.rpartition(":")[0].endswith(".py")


def object_in(text: str, kind: str, fits: Callable[[object], bool]) -> object:
    """Run the file, and return what it calls `name`, which must be of this `kind`."""
    file, _, name = text.rpartition(":")
    if not (path := Path(file)).is_file():
        raise InputError(f"Cannot read {path}: no such file.")
    with blaming(str(path)), _in_float64():
        names = runpy.run_path(str(path))
    if name not in names or not fits(names[name]):
        own = [
            key for key, value in names.items() if fits(value) and getattr(value, "__module__", None) == "<run_path>"
        ]
        raise unknown(f"{kind} in {path}", name, own)
    return names[name]


def function_in(text: str) -> Callable[..., Any]:
    function = object_in(text, "function", callable)
    assert callable(function)
    file, _, name = text.rpartition(":")

    def call(*arguments: object, **constants: object) -> object:
        with blaming(str(Path(file))), _in_float64():
            return function(*arguments, **constants)

    call.__signature__, call.__name__ = inspect.signature(function), name  # type: ignore[attr-defined]
    return call


def _in_float64() -> AbstractContextManager[None]:
    """JAX would otherwise round the file's constants to float32."""
    import jax

    return jax.enable_x64()


@contextmanager
def blaming(file: str | None) -> Iterator[None]:
    """Report a failure of the user's code by its line, if it came from a `file` that was named to the command."""
    try:
        yield
    except Exception as error:
        if file is None:
            raise
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
        where = f"{file}, line {lines[-1]}" if lines else file
        raise InputError(f"{where}: {type(error).__name__}: {error}") from error
