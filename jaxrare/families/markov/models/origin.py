"""What the two forms of a Markov chain share: their base class, their origin, and any `Structure` beyond the rules."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from jaxrare.families.family import Model
from jaxrare.families.markov.expressions.expression import NO_VALUE, Expr, where_undefined
from jaxrare.families.markov.expressions.scope import Scope
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError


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

    def describes(self, model: Any) -> bool:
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
    _holds_question = False
    _origin = Origin()
    # The `Rules` that it is, or whose states it lists.
    _rules: Any = None
    # The `Chain` that it is.
    _listing: Any = None
    type: str

    @property
    @abstractmethod
    def _is_bounded(self) -> bool: ...

    @abstractmethod
    def _subset(self, states: object) -> Any:
        """A user's set of states in the model's own form: a mask, or a condition."""

    @abstractmethod
    def _likeliest_start(self) -> tuple[np.ndarray, float]:
        """A state, and its probability."""

    @abstractmethod
    def _only(self, state: np.ndarray) -> Any:
        """The subset of this state alone."""

    @abstractmethod
    def _started(self, starts: np.ndarray) -> Self:
        """A copy with these initial states."""

    @abstractmethod
    def _with_users_start(self, start: object) -> Self:
        """A copy with the start that was given to `load`."""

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


def listing_of(model: MarkovModel) -> Any:
    """The `Chain` that has its states, or None for rules, whose states are not listed."""
    return model._listing


def is_bounded(model: MarkovModel) -> bool:
    return model._is_bounded


def subset_of(model: MarkovModel, states: object) -> Any:
    return model._subset(states)


def describe_state(model: MarkovModel, state: Sequence[Any]) -> str:
    return model._state_text(state)


def likeliest_start(model: MarkovModel) -> np.ndarray:
    return model._likeliest_start()[0]


def always_starts_in(model: MarkovModel, state: np.ndarray) -> bool:
    start, probability = model._likeliest_start()
    return probability == 1 and np.array_equal(start, state)


def started_at(model: AModel, state: np.ndarray) -> tuple[AModel, Any]:
    """The model started in `state`, and that state as a set."""
    return model._started(state[None]), model._only(state)


def with_users_start(model: AModel, start: object) -> AModel:
    return model._with_users_start(start)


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


# Models with several initial states. Their origin lists them: a chain's numbers, or rows of the variables' values.


def start_count(model: MarkovModel) -> int:
    starts = origin_of(model).starts
    return 1 if starts is None else len(starts)


def several_starts(model: MarkovModel) -> str:
    return f"The model has {start_count(model):,} initial states. Pick one, as in --start {model._start_example}"


def with_starts(model: AModel, starts: np.ndarray) -> AModel:
    """A copy with these initial states."""
    moved = model._started(starts)
    set_origin(moved, replace(origin_of(model), starts=starts if len(starts) > 1 else None))
    return moved


def at_start(model: AModel, number: int) -> AModel:
    """The model with just this one of its initial states."""
    starts = origin_of(model).starts
    return model if starts is None else with_starts(model, starts[number : number + 1])


def values_at_starts(model: MarkovModel, node: Expr) -> np.ndarray:
    """One for each initial state."""
    undefined = where_undefined([node]).get(id(node))
    if undefined is not None and model._at_starts(undefined).any():
        raise InputError(f"In an initial state, the property {NO_VALUE}.")
    values = model._at_starts(node)
    if origin_of(model).starts is None and np.any(values[1:] != values[0]):
        raise InputError("The start is random, and an expression outside P, S and R differs between its states.")
    return values[: start_count(model)]
