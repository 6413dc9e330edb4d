"""Where a Markov chain came from: what its files declare, and how to load it with other constants."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxrare.formats.scope import Scope
    from jaxrare.models.chains.chain import Chain
    from jaxrare.models.rules.rules import Rules


@dataclass(frozen=True)
class Origin:
    """`constants` are those that `load` was given. A model that was built in place has no `reload`."""

    names: "Scope | None" = None
    constants: Mapping[str, object] = field(default_factory=dict)
    reload: "partial[Chain | Rules] | None" = None

    def with_constant(self, name: str, value: float) -> "Chain | Rules":
        assert self.reload is not None
        return self.reload(const={**self.constants, name: value})


class Loadable:
    _origin = Origin()


def origin_of(model: Loadable) -> Origin:
    return model._origin


def set_origin(model: Loadable, origin: Origin) -> None:
    model._origin = origin
