"""The protocol of a method: from a job to a plan, or to the reason why it cannot take it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np

from jaxrare.methods.plan import Plan
from jaxrare.runtime.budget import SIDE_WORK, SOLVING_SHARE, Budget, TimeLimit, Unsolved
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.options import Options, with_options
from jaxrare.runtime.report import as_text

AModel = TypeVar("AModel", covariant=True)
AQuestion = TypeVar("AQuestion", covariant=True)
OtherModel = TypeVar("OtherModel")
OtherQuestion = TypeVar("OtherQuestion")
AJob = TypeVar("AJob")


@dataclass(frozen=True)
class Job(Generic[AModel, AQuestion]):
    """What to answer, and the limits on planning it. A model that holds its own question has None for one.

    `key_data` is a key for choices that need one. A job that is not `estimating` is for a proposal to keep, and has no
    use for the exact value.
    """

    model: AModel
    question: AQuestion
    proposal: object
    max_states: int
    limit: TimeLimit
    key_data: np.ndarray
    estimating: bool = True
    unsolved: Unsolved | None = None
    # What the methods that are planned for it have in common, by name.
    shared: dict[str, Any] = field(default_factory=dict, compare=False)

    @property
    def is_unsolved(self) -> bool:
        """Whether a solver has given up on this very question."""
        return self.unsolved is not None and self.unsolved.measure is self.question

    def about(self, model: OtherModel, question: OtherQuestion) -> "Job[OtherModel, OtherQuestion]":
        return cast("Job[OtherModel, OtherQuestion]", replace(cast(Any, self), model=model, question=question))

    def budget(self, work: float = SIDE_WORK) -> Budget:
        return self.limit.budget(SOLVING_SHARE, work)


AnyJob = Job[Any, Any]


@dataclass(frozen=True)
class Planner(ABC, Generic[AJob]):
    """A method for one family of models. Its docstring is its help, and the fields made by `option` are its options."""

    name: ClassVar[str]
    takes_proposal: ClassVar[bool] = False

    def configured(self, options: Options, proposal: object) -> "Planner[AJob]":
        """With a user's options. They and the proposal may call for a variant of the method."""
        if proposal is not None and not self.takes_proposal:
            raise InputError(f"The method {self.name!r} cannot use a proposal.")
        return with_options(self, self.name, options)

    @abstractmethod
    def plan(self, job: AJob) -> Plan:
        """Raises InputError if the method cannot take the job."""

    def check(self, job: AJob) -> None:
        """Raise at once what `plan` would, where that is cheap. A study asks this at every value before it runs any."""

    def recorded(self, options: Options) -> dict[str, object]:
        """The options as a study's manifest has them. A study is resumed only with the same."""
        return {name: as_text(value) for name, value in (options or {}).items()}

    @property
    def users_code(self) -> object:
        """What it holds of that. A study is resumed only if it has not changed."""
        return None
