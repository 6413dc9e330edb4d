"""The public part of the protocols: what a user's method is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol, runtime_checkable

from jaxrare.families.family import Model
from jaxrare.families.markov.models.chain import Reach
from jaxrare.families.markov.questions.totals import LongRun, Total
from jaxrare.runtime.errors import InputError, whole_number

if TYPE_CHECKING:
    from jax import Array
    from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """What a method is asked.

    `model` is loaded. `question` is a `Reach`, `Total` or `LongRun` for a Markov chain, and None for a model that holds
    its own. Preparing should list no more than `max_states` states, and take no more than `seconds`. That is half
    of the time limit, and infinite without one.
    """

    model: Model
    question: Reach | Total | LongRun | None
    max_states: int
    seconds: float


@runtime_checkable
class Method(Protocol):
    """For `method=` in `estimate`, `study` and `robustness`. A dataclass's fields are its options."""

    @property
    def name(self) -> str:
        """What results call it."""

    def prepare(self, task: Task, key: "Array") -> object:
        """Return `Draws`, a `jaxrare.engine.Sampler`, or anything that `proposal=` takes; or raise `InputError` to say
        why the task does not suit. It is called once for each run, in float64. Any random choice must come from `key`,
        which is independent of those of the draws.
        """


@dataclass(frozen=True, eq=False)
class Draws:
    """An estimator: independent values that are not negative, each with the answer for its mean.

    Args:
        draw: takes `batch_size` JAX keys, and returns the log of a value for each, which is minus infinity for 0. It
            may return a pair: those, and the work that each took, in whole steps. A value must depend on its own key
            alone. It is called in float64, from a thread for each device.
        batch_size: lower it if a draw is dear, since a run can stop only between batches.
    """

    draw: "Callable[[Array], ArrayLike | tuple[ArrayLike, ArrayLike]]"
    batch_size: int = field(default=1000, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.draw):
            raise InputError(f"Draws takes a function of a batch of keys, not a {type(self.draw).__name__}.")
        object.__setattr__(self, "batch_size", whole_number("batch_size", self.batch_size, 1, 2**24))
