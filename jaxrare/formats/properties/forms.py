"""The operators of a property, as either syntax gives them. Each is the value of a `Node`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, NamedTuple

from jaxrare.formats.scope import Node, Scope

if TYPE_CHECKING:
    from jaxrare.formats.properties.rewards import Rewards
    from jaxrare.models.rules.rules import Rules


class Bound(NamedTuple):
    node: Node
    strict: bool = False


class Temporal(NamedTuple):
    """Of the op "temporal", whose arguments are the operands. `timed` is None where the model's type decides."""

    letter: str
    lower: Bound | None = None
    upper: Bound | None = None
    timed: bool | None = None


class Reward(NamedTuple):
    """The `structure` is a name, a position, None for the first, or a function that makes it. Its `kind` is PRISM's
    letter, and `end` is the time of I or C, or the goal of F.
    """

    structure: "str | Node | Callable[[Scope, Rules], Rewards] | None"
    kind: Literal["I", "C", "S", "F"]
    end: Node | None = None
    timed: bool | None = None


class Result(NamedTuple):
    """Of the op "result": P of a path formula, S of a set or of a number, T of a goal, or R."""

    letter: str
    body: Node | Reward
    text: str
