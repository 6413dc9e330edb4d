"""The errors that users see, and the checks of arguments that raise them."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import TypeGuard


class InputError(ValueError):
    """A model, file, question or option cannot be used. The message names the cause."""


class LimitError(InputError):
    """The request is well formed but beyond a limit of size, work or time."""


class PeerError(RuntimeError):
    """Another process of a shared run has ended, or cannot be reached."""


def shown(text: object, width: int = 60) -> str:
    """Quote a user's text for a message: short, and with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= width else text[:width] + "...")


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    known = list(known)
    near = difflib.get_close_matches(name[:200], known[:1000], n=1)
    hint = f" Did you mean {shown(near[0])}?" if near else ""
    listed = ", ".join(map(shown, known[:20])) + (", ..." if len(known) > 20 else "")
    return InputError(f"Unknown {kind} {shown(name)}.{hint} Known: {listed or 'none'}.")


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole_number(name: str, value: object, low: int = 1, high: int = 2**62) -> int:
    """Accept 1e6 as well as 1000000."""
    if not (is_number(value) and low <= value <= high and value == int(value)):
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {shown(value)}.")
    return int(value)


def number_between(name: str, value: object, low: float = 0, high: float = math.inf) -> float:
    if not (is_number(value) and low < value < high):
        upper = "finite" if high == math.inf else f"below {high:g}"
        raise InputError(f"{name} must be a number above {low:g} and {upper}, not {shown(value)}.")
    return float(value)


def finite(name: str, value: object) -> float:
    if not (is_number(value) and math.isfinite(value)):
        raise InputError(f"{name} must be a finite number, not {shown(value)}.")
    return float(value)
