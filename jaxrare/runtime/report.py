"""What every result has in common: strict JSON, and the versions that made it."""

import math
import platform
from dataclasses import fields, is_dataclass
from importlib.metadata import version
from typing import Any

import numpy as np

from jaxrare._version import VERSION
from jaxrare.runtime.errors import as_scalar, is_number


def plain(value: object) -> Any:
    """Lists, dictionaries and Python scalars, with None for what is infinite or undefined."""
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value) if field.repr}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    value = as_scalar(value)
    if isinstance(value, dict):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Report:
    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return plain(self)


def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
    return {"jaxrare": VERSION, "python": platform.python_version(), **libraries}


def as_text(value: object) -> object:
    return plain(value) if is_number(value) else str(value)
