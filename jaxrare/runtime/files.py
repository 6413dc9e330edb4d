"""Writing files so that a failure, or another process, leaves what was there before."""

import os
import re
import secrets
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from jaxrare.runtime.errors import InputError

PathLike = str | os.PathLike[str]
_LOCK = ".lock"


class Kind(NamedTuple):
    """Of file, and the test of whether one is that. An output replaces only a file of its own kind."""

    name: str
    fits: Callable[[Path], bool]


def head_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(200)


PNG = Kind("a PNG picture", lambda path: head_of(path).startswith(b"\x89PNG"))


def _beside(path: Path) -> Path:
    return path.with_name(f".{secrets.token_hex(8)}.part")


def is_scratch(path: Path) -> bool:
    """What a killed process may have left."""
    return path.name == _LOCK or bool(re.fullmatch(r"\.[0-9a-f]{16}\.part", path.name))


def check_writable(path: PathLike, kind: Kind | None) -> None:
    """Fail before a long run, not after it. Only a file in a study's own folder may be of no stated `kind`."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.")
    probe = _beside(path)
    try:
        if kind and path.exists() and not (path.is_file() and (not path.stat().st_size or kind.fits(path))):
            raise InputError(f"Cannot write {path}: it exists and is not {kind.name}, so it was left as it is.")
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


@contextmanager
def replacing(path: PathLike, kind: Kind | None) -> Iterator[BinaryIO]:
    check_writable(path, kind)
    partial = _beside(Path(path))
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def write_png(figure: Any, path: PathLike) -> Path:
    with replacing(path, PNG) as file:
        figure.savefig(file, format="png", dpi=130)
    return Path(path)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system frees the lock when its process ends, however that happens."""
    path, in_use = folder / _LOCK, InputError(f"{folder} is in use by another run, and was left as it is.")
    ours = not path.exists()
    try:
        file = path.open("ab")
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror}.") from None
    with file:
        try:
            _lock(file.fileno())
            # Its last holder may have removed the file since it was opened.
            if not os.path.samestat(os.fstat(file.fileno()), path.stat()):
                raise in_use
        except (BlockingIOError, PermissionError, FileNotFoundError):
            raise in_use from None
        except OSError:
            warnings.warn(f"{folder} cannot be locked. Make sure that no other run uses it.", stacklevel=1)
        try:
            yield
            ours = True
        finally:
            if ours:
                with suppress(OSError):
                    path.unlink()


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot use {folder} as a folder: {error.strerror}.") from None
