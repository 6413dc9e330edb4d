"""Options as the fields of a frozen dataclass, each with a function that checks a user's value."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import field, fields, replace
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from jaxrare.runtime.errors import InputError, is_number, number_between, shown, unknown, whole_number

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Options = Mapping[str, object] | None
Value = TypeVar("Value")
Record = TypeVar("Record", bound="DataclassInstance")
# From the words that name the option in a message, and what the user gave.
Reader = Callable[[str, object], Value]


def option(default: Value, read: Reader[Value]) -> Value:
    return field(default=default, metadata={"read": read})


def with_options(record: Record, method: str, options: Options) -> Record:
    return replace(record, **read_options(method, options, readers_of(record)))


def readers_of(record: "DataclassInstance") -> dict[str, Reader[object]]:
    return {each.name: each.metadata["read"] for each in fields(record) if "read" in each.metadata}


def read_options(method: str, options: Options, readers: Mapping[str, Reader[Value]]) -> dict[str, Value]:
    refuse_other_options(method, options or (), list(readers))
    return {name: readers[name](f"The option {name}", value) for name, value in (options or {}).items()}


def refuse_other_options(method: str, given: Iterable[str], allowed: Sequence[str]) -> None:
    for name in sorted(set(given) - set(allowed)):
        if not allowed:
            raise InputError(f"The method {method!r} has no option {shown(name)}.")
        raise unknown(f"option of the method {method!r}", name, allowed)


def whole(low: int = 1, high: int = 2**62) -> Reader[int]:
    return partial(whole_number, low=low, high=high)


def between(low: float = 0, high: float = math.inf) -> Reader[float]:
    return partial(number_between, low=low, high=high)


def share(name: str, value: object) -> float:
    if not (is_number(value) and 0 < value <= 1):
        raise InputError(f"{name} must be a number above 0 and at most 1, not {shown(value)}.")
    return float(value)


def one_of(kind: str, choices: Sequence[str]) -> Reader[str]:
    def read(name: str, value: object) -> str:
        if value not in choices:
            raise unknown(kind, str(value), choices)
        return str(value)

    return read


def switch(name: str, value: object) -> bool:
    if value not in (True, False, "on", "off"):
        raise InputError(f"{name} is on or off, not {shown(value)}.")
    return value in (True, "on")


def as_given(name: str, value: object) -> object:
    """For an option that only the model can check."""
    return value
