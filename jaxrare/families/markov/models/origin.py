"""Where a Markov chain came from: what its files declare, and how to load it with other constants."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np

    from jaxrare.families.fault_trees.translation import Translation
    from jaxrare.families.markov.expressions.expression import Expr
    from jaxrare.families.markov.expressions.scope import Scope
    from jaxrare.families.markov.models.chain import Chain
    from jaxrare.families.markov.models.rules import Rules


@dataclass(frozen=True)
class Origin:
    """`constants` are those that `load` was given, and the model itself reads those that are `shaping`. A model that
    was built in place has no `reload`. `starts` has the initial states if there are several. A chain that `is_cut`
    lists only a part of its rules' states. Rules may be the translation of a `tree`, and may begin with some
    `passing` states that only draw the initial one. The reader's `warnings` go with every answer.
    """

    names: "Scope | None" = None
    constants: Mapping[str, object] = field(default_factory=dict)
    reload: "partial[Chain | Rules] | None" = None
    shaping: frozenset[str] = frozenset()
    starts: "np.ndarray | None" = None
    is_cut: bool = False
    tree: "Translation | None" = None
    passing: "Expr | None" = None
    warnings: tuple[str, ...] = ()

    def with_constant(self, name: str, value: float) -> "Chain | Rules":
        assert self.reload is not None
        return self.reload(const={**self.constants, name: value})


class Loadable:
    _origin = Origin()


def origin_of(model: Loadable) -> Origin:
    return model._origin


def set_origin(model: Loadable, origin: Origin) -> None:
    model._origin = origin
