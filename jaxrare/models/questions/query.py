"""A whole property: arithmetic and logic over the answers to some questions, and over the initial states."""

from dataclasses import dataclass, field
from typing import NamedTuple

from jaxrare.models.expressions import REAL, Expr, variable
from jaxrare.models.questions.measures import Measure


class Part(NamedTuple):
    """`text` is how a result names it."""

    measure: Measure
    text: str


class Filter(NamedTuple):
    """The `formula` over the initial states in which `among` holds. The `kind` "values" leaves each its own value."""

    kind: str
    formula: Expr
    among: Expr


@dataclass(frozen=True)
class Threshold:
    relation: str
    bound: float


@dataclass(frozen=True)
class Query:
    """`value` and `holds` read the model's variables, and further ones that name the `parts` and the `filters`.

    A comparison keeps the number that it compares as its value. A filter comes after those that it reads. `constants`
    are those of the given ones that the property reads. One that `is_ambiguous` is about a model that can be read
    in another way.
    """

    value: Expr
    parts: dict[str, Part]
    filters: dict[str, Filter] = field(default_factory=dict)
    holds: Expr | None = None
    threshold: Threshold | None = None
    warnings: list[str] = field(default_factory=list)
    constants: frozenset[str] = frozenset()
    is_ambiguous: bool = False

    @property
    def single(self) -> Measure | None:
        """The one question whose answer is the value, if there is no other."""
        is_single = len(self.parts) == 1 and self.value.op == "variable" and self.value.value in self.parts
        return self.parts[self.value.value].measure if is_single and not self.filters else None


def asking(measure: Measure) -> Query:
    return Query(variable("#0", REAL), {"#0": Part(measure, type(measure).__name__)})
