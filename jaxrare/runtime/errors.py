"""The errors that users see, and the checks of arguments that raise them."""

import difflib
import math
import numbers
import re
import sys
from collections.abc import Iterable
from typing import Any, TypeGuard

import numpy as np

# How a file's byte that is not Unicode is read.
NOT_UNICODE = re.compile(r"\\x[89a-f][0-9a-f]")
SAVE_AS_UTF8 = " The file is not in UTF-8; save it so."


class InputError(ValueError):
    """A model, file, question or option cannot be used. The message names the cause."""


class LimitError(InputError):
    """The request is well formed but beyond a limit of size, work or time."""


class PeerError(RuntimeError):
    """Another process of a shared run has ended, or cannot be reached."""


_DIFFERENTIABLE = "jaxrare.differentiable gives a function for jit, vmap and grad"


def is_traced(value: object) -> bool:
    """Whether JAX is tracing it. Asking does not import JAX."""
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer)


def refuse_tracing() -> None:
    """For work on the host, which cannot be part of what JAX transforms."""
    if (jax := sys.modules.get("jax")) is None:
        return
    from jax.extend.core import find_top_trace

    current = find_top_trace(())
    with jax.core.eval_context():
        if current is not None and type(current) is not type(find_top_trace(())):
            raise InputError(f"This runs on the host, so JAX cannot trace it. {_DIFFERENTIABLE}.")


def shown(text: object, width: int = 60) -> str:
    """Quote a user's text for a message: short, and with control characters escaped."""
    if is_traced(text):
        return f"a value that JAX is tracing ({_DIFFERENTIABLE})"
    text = str(text)
    return repr(text if len(text) <= width else text[:width] + "...")


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    known = list(known)
    near = difflib.get_close_matches(name[:200], known[:1000], n=1)
    hint = f" Did you mean {shown(near[0])}?" if near else ""
    if any(NOT_UNICODE.search(each) for each in (name, *(near if name.isascii() else known[:1000]))):
        hint += SAVE_AS_UTF8
    listed = ", ".join(map(shown, known[:20])) + (", ..." if len(known) > 20 else "")
    return InputError(f"Unknown {kind} {shown(name)}.{hint} Known: {listed or 'none'}.")


def as_scalar(value: Any) -> Any:
    """Python's own number or boolean for one of NumPy or JAX. Anything else stays as it is."""
    if not hasattr(value, "item") or getattr(value, "shape", None) != () or is_traced(value):
        return value
    try:
        number = value.item()
    except (TypeError, NotImplementedError):  # A key.
        return value
    # In float32, 0.1 is 0.10000000149.
    return float(str(np.asarray(value)[()])) if isinstance(number, float) and value.dtype.itemsize < 8 else number


def is_number(value: object) -> TypeGuard[float]:
    value = value if isinstance(value, int | float) else as_scalar(value)
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole_number(name: str, value: object, low: int = 1, high: int = 2**62) -> int:
    """Accept 1e6 as well as 1000000."""
    value = as_scalar(value)
    if not (is_number(value) and low <= value <= high and value == int(value)):
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {shown(value)}.")
    return int(value)


def number_between(name: str, value: object, low: float = 0, high: float = math.inf) -> float:
    if not (is_number(value := as_scalar(value)) and low < value < high):
        upper = "finite" if high == math.inf else f"below {high:g}"
        raise InputError(f"{name} must be a number above {low:g} and {upper}, not {shown(value)}.")
    return float(value)


def finite(name: str, value: object) -> float:
    if not (is_number(value := as_scalar(value)) and math.isfinite(value)):
        raise InputError(f"{name} must be a finite number, not {shown(value)}.")
    return float(value)
