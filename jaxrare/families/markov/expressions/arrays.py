"""Arrays of a fixed length, as expressions over a variable for each element."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from jaxrare.families.markov.expressions.expression import BOOL, INT, Expr, constant, expression
from jaxrare.runtime.errors import InputError

MAX_ELEMENTS, MAX_DIMENSIONS = 10_000, 8


class Array(tuple):
    """Of expressions, or of arrays."""

    dimensions: int
    elements: int

    def __init__(self, members: Iterable[Any]) -> None:
        inner = [each for each in self if isinstance(each, Array)]
        self.dimensions = 1 + max((each.dimensions for each in inner), default=0)
        self.elements = len(self) + sum(each.elements - 1 for each in inner)
        check_array_size(self.elements, self.dimensions)


def check_array_size(elements: int, dimensions: int = 1) -> None:
    if elements > MAX_ELEMENTS or dimensions > MAX_DIMENSIONS:
        raise InputError(f"an array may have at most {MAX_ELEMENTS:,} elements, in {MAX_DIMENSIONS} dimensions.")


def mapped(array: Array, function: Callable[[Any], Any]) -> Array:
    return Array(map(function, array))


def leaves(value: Expr | Array, name: str = "") -> Iterator[tuple[str, Expr]]:
    """Each single element, with a name like a[0][2]."""
    if isinstance(value, Array):
        for index, each in enumerate(value):
            yield from leaves(each, f"{name}[{index}]")
    else:
        yield name, value


def chosen(condition: Expr, then: Any, otherwise: Any) -> Any:
    if not isinstance(then, Array) and not isinstance(otherwise, Array):
        return condition.where(then, otherwise)
    if not (isinstance(then, Array) and isinstance(otherwise, Array) and len(then) == len(otherwise)):
        raise InputError("arrays must have a fixed length, and these differ in it.")
    return Array(chosen(condition, a, b) for a, b in zip(then, otherwise, strict=True))


def _without_value(like: Any) -> Any:
    """What is read beyond an array's end. It stops a run only if a command or the question does read it."""
    if isinstance(like, Array):
        return mapped(like, _without_value)
    nothing = Expr("mod", INT, (constant(1), constant(0)))
    return nothing == 0 if like.type == BOOL else nothing


def _checked(array: Any, index: Any) -> Expr:
    if not isinstance(array, Array) or not array or isinstance(index, Array):
        raise InputError("Type error: an index goes with an array that is not empty.")
    return expression(index, INT, "an index")


def element(array: Any, index: Any) -> Any:
    index = _checked(array, index)
    if index.is_constant:
        return array[index.value] if 0 <= index.value < len(array) else _without_value(array[0])
    found = _without_value(array[0])
    for position, each in enumerate(array):
        found = chosen(index == position, each, found)
    return found


def assigned(old: Any, indices: Sequence[Expr], value: Any) -> Any:
    """The array with a new value at these indices, the outermost first."""
    if not indices:
        return chosen(constant(True), value, old) if isinstance(old, Array) or isinstance(value, Array) else value
    index = _checked(old, indices[0])
    if index.is_constant and 0 <= index.value < len(old):
        changed = assigned(old[index.value], indices[1:], value)
        return Array((*old[: index.value], changed, *old[index.value + 1 :]))
    new = [chosen(index == place, assigned(each, indices[1:], value), each) for place, each in enumerate(old)]
    new[0] = chosen((index >= 0) & (index < len(old)), new[0], _without_value(old[0]))
    return Array(new)
