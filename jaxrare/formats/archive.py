"""What jaxrare saves: arrays without pickle, behind a format version."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxrare.runtime.errors import InputError, LimitError, shown
from jaxrare.runtime.files import Kind, PathLike, replacing

MAX_UNPACKED_BYTES = 2**35
_PROPOSAL, _PROPOSAL_VERSION = "jaxrare proposal", 1


def read_arrays(path: PathLike, what: str) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise LimitError(f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes.")
            return {
                name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name), allow_pickle=False)
                for name in archive.namelist()
            }
    except LimitError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, MemoryError, RuntimeError) as error:
        raise InputError(f"{path} is not {what}, or is damaged ({error}).") from None


def check_format(path: PathLike, found: object, version: object, expected: str, newest: int) -> None:
    if found != expected:
        raise InputError(f"{path} is not a saved {expected}.")
    if type(version) is not int or not 1 <= version <= newest:
        raise InputError(
            f"{path} has format version {shown(version)}, and this jaxrare reads up to {newest}. Upgrade jaxrare."
        )


def _is_proposal(path: Path) -> bool:
    try:
        read_proposal(path)
    except InputError:
        return False
    return True


PROPOSAL = Kind("a saved proposal", _is_proposal)


def write_proposal(path: PathLike, kind: str, arrays: dict[str, Any]) -> None:
    with replacing(path, PROPOSAL) as file:
        np.savez_compressed(file, format=_PROPOSAL, format_version=_PROPOSAL_VERSION, kind=kind, **arrays)


def read_proposal(path: PathLike) -> tuple[str, dict[str, np.ndarray]]:
    """Its kind, and its arrays."""
    arrays = read_arrays(path, "a saved proposal")
    found, version, kind = (np.asarray(arrays.get(name)).tolist() for name in ("format", "format_version", "kind"))
    check_format(path, found, version, _PROPOSAL, _PROPOSAL_VERSION)
    return str(kind), arrays
