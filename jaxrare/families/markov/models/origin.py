"""What the two forms of a Markov chain share: their base class, their origin, and any `Structure` beyond the rules."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from jaxrare.families.family import Model
from jaxrare.families.markov.expressions.expression import Expr
from jaxrare.families.markov.expressions.scope import Scope
from jaxrare.runtime.budget import Budget


class LowerBound(NamedTuple):
    """The true value is at most the share `gap` above it. It took this many `states`."""

    log_value: float
    gap: float
    states: int


class Structure(Protocol):
    """What a model that was translated into rules knows beyond them. A fault tree has one."""

    @property
    def doubt(self) -> str | None:
        """A warning, if the model can be read in more than one way."""

    @property
    def distances(self) -> Mapping[int, Expr]:
        """How far a state is from each of some conditions, by their ids."""

    def describes(self, model: Model) -> bool:
        """Whether these are its rules, with nothing added."""

    def is_failure(self, condition: object) -> bool:
        """Whether it is that of one of its elements."""

    def can_solve(self, measure: object) -> bool: ...

    def best_method(self, measure: object) -> str | None:
        """The name of one that uses the structure, for `auto` to try first."""

    def solve(self, measure: object, max_states: int, listing: Budget, solving: Budget, gap: float) -> LowerBound:
        """Bounds may be the share `gap` apart."""

    def check_can_be_sampled(self, measure: object) -> None: ...


@dataclass(frozen=True)
class Origin:
    """`constants` are those that `load` was given, and the model itself reads those that are `shaping`. A model that
    was built in place has no `reload`. `starts` has the initial states if there are several. A chain that `is_cut`
    lists only a part of its rules' states. Rules may begin with some `passing` states that only draw the initial one.
    The reader's `warnings` go with every answer.
    """

    names: Scope | None = None
    constants: Mapping[str, object] = field(default_factory=dict)
    reload: "partial[Any] | None" = None
    shaping: frozenset[str] = frozenset()
    starts: np.ndarray | None = None
    is_cut: bool = False
    structure: Structure | None = None
    passing: Expr | None = None
    warnings: tuple[str, ...] = ()

    def with_constant(self, name: str, value: float) -> Any:
        assert self.reload is not None
        return self.reload(const={**self.constants, name: value})


class MarkovModel(Model, ABC):
    """A state is a row of numbers: one for a `Chain`, and the variables' values for `Rules`.

    The rest of the package calls its methods through the functions below, since they are no part of the public API.
    """

    _family = "markov"
    _origin = Origin()
    # The `Rules` that it is, or whose states it lists.
    _rules: Any = None
    type: str

    @property
    @abstractmethod
    def _is_bounded(self) -> bool: ...

    @abstractmethod
    def _subset(self, states: object) -> Any:
        """A user's set of states in the model's own form: a mask, or a condition."""

    @abstractmethod
    def _only(self, state: np.ndarray) -> Any:
        """The subset of this state alone."""

    @abstractmethod
    def _started(self, starts: np.ndarray) -> Self:
        """A copy with these initial states."""

    @abstractmethod
    def _at_starts(self, node: Expr) -> np.ndarray:
        """An expression's value in each state in which a path can start."""

    @abstractmethod
    def _state_text(self, state: Sequence[Any]) -> str: ...

    @property
    @abstractmethod
    def _start_example(self) -> str:
        """For the flag --start."""


AModel = TypeVar("AModel", bound=MarkovModel)


def rules_of(model: MarkovModel) -> Any:
    """None for a matrix that lists no rules."""
    return model._rules


def is_bounded(model: MarkovModel) -> bool:
    return model._is_bounded


def subset_of(model: MarkovModel, states: object) -> Any:
    return model._subset(states)


def describe_state(model: MarkovModel, state: Sequence[Any]) -> str:
    return model._state_text(state)


def started_at(model: AModel, state: np.ndarray) -> tuple[AModel, Any]:
    """The model started in `state`, and that state as a set."""
    return model._started(state[None]), model._only(state)


def origin_of(model: MarkovModel) -> Origin:
    return model._origin


def set_origin(model: MarkovModel, origin: Origin) -> None:
    model._origin = origin


def structure_of(model: MarkovModel) -> Structure | None:
    found = model._origin.structure
    return found if found is not None and found.describes(model) else None


def check_can_be_sampled(model: MarkovModel, measure: object) -> None:
    if (structure := structure_of(model)) is not None:
        structure.check_can_be_sampled(measure)
