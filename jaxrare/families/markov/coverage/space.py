"""A chain and a question, as a weighted ensemble sees them. States are the columns of an array."""

from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from jaxrare.families.markov.models.problem import Problem
from jaxrare.families.markov.questions.functional import Readings, Schedule
from jaxrare.numerics.streams import Stream
from jaxrare.runtime.errors import InputError
from jaxrare.trust.checks import Condition

# The distance from the start to the target has this many levels, and as many beyond.
LEVELS = 128
# One particle in this many also takes an unlikely transition at each step. A transition counts as unlikely if that
# gets it taken more often than the model would.
FORCED_EVERY = 4


class Step(NamedTuple):
    """A transition from each state. `chance` is the factor on the weight, which then earns the `gain`.

    `rate` is that of leaving the state before, whose `readings` say what a stay there earns under a schedule.
    """

    after: Array
    chance: Array
    gain: Array
    goes_on: Array
    invalid: Array
    rate: Array
    readings: Readings | None = None


class Position(NamedTuple):
    """Where states lie. `distances` has a row of levels for each disjunct of the target, and `levels` one for each
    margin. `gaps` has a row for each side of a condition that is searched for, and is 0 where that side holds.
    `others` are further numbers that may tell a state's value. Some margins may be known to `drift` with time.
    """

    distances: Any
    levels: Any
    gaps: Any
    others: Any
    drift: Any = False


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Question:
    """A path that outlasts the `horizon` gains 1 if the question is `weak`. A `schedule` takes the place of the gains,
    and only then does it matter whether time `is_discrete`.
    """

    horizon: Any = None
    schedule: Schedule | None = None
    weak: bool = field(default=False, metadata={"static": True})
    is_discrete: bool = field(default=False, metadata={"static": True})
    is_probability: bool = field(default=True, metadata={"static": True})
    # Whether the rare thing may be to last long, so that the weight which is left matters however small it is.
    is_about_lasting: bool = field(default=False, metadata={"static": True})


def scheduled(schedule: Schedule, is_discrete: bool, is_probability: bool) -> Question:
    lasting = bool(schedule.closing or schedule.window < schedule.horizon)
    return Question(schedule.horizon, schedule, False, is_discrete, is_probability, lasting)


class Dynamics(Protocol):
    """The part that runs on the device: a pytree."""

    def step(self, states: Array, stream: Stream, forced: Array, is_first: Array) -> Step:
        """States that are `forced` take an unlikely transition, and the others a likely one."""

    def position(self, xp: ModuleType, states: Any) -> Position:
        """In NumPy or JAX."""


class Legend(NamedTuple):
    """The model's `conditions`. For each row of gaps, `sides` has the number of its condition, and `first_gaps`
    the gap at the start. For each row of levels, `readers` has the numbers of the conditions that it serves.
    """

    conditions: list[Condition]
    sides: list[int]
    first_gaps: list[float]
    readers: list[list[int]]


class Space(Protocol):
    """`step_cost` is the work of one particle's step, in rough nanoseconds. A state may be a row of a `problem`."""

    problem: Problem | None
    dynamics: Dynamics
    question: Question
    legend: Legend
    step_cost: float

    def first_particles(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Their states and their weights."""

    def fault(self, state: np.ndarray) -> InputError:
        """Why a step from it is invalid."""
