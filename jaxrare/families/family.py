"""What the rest of jaxrare asks of a family of models.

A family is a folder with a model class, a `METHODS` table in its `__init__.py`, and a `FAMILY` in its `family.py`. It
is named once elsewhere, in `families/table.py`. The defaults below suit a model that holds its own question.
"""

import hashlib
from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from jaxrare.families.table import Methods, tables_of
from jaxrare.runtime.budget import SIDE_WORK, Budget, TimeLimit
from jaxrare.runtime.errors import InputError, LimitError, shown

if TYPE_CHECKING:
    from jaxrare.methods.examples import Wanted
    from jaxrare.methods.gradients import Exactly, GradientSampling, Parametric
    from jaxrare.methods.plan import Plan
    from jaxrare.methods.planner import AnyJob, Planner
    from jaxrare.methods.tails import TailSample
    from jaxrare.report.examples import Example
    from jaxrare.trust.request import Request


class Model:
    """Any model that jaxrare can answer. `question` is what it is asked by default, or that in words."""

    # The name of its folder, and that of its `Family` in the folder's `family.py`.
    _family: ClassVar[str]
    _kind: ClassVar[str] = "FAMILY"
    # Otherwise it is asked a property.
    _holds_question: ClassVar[bool] = True
    question: Any = ""
    # The log of the answer, where the user or a closed form gives it.
    _log_exact: float | None = None

    def _programs(self) -> list[Any]:
        return []

    def _with_constants(self, constants: Mapping[str, Any]) -> Self:
        for name in constants:
            raise InputError(f"This model has no constants, but {shown(name)} was given.")
        return self

    def _with_terminals(self, terminals: Any, failure_probability: float | None) -> Self:
        raise InputError("Terminals and a failure probability are for a network.")


def holds_question(model: Model) -> bool:
    return model._holds_question


def with_constants(model: Model, constants: Mapping[str, Any]) -> Model:
    """For a model that has been built already."""
    return model._with_constants(constants)


def with_terminals(model: Model, terminals: Any, failure_probability: float | None) -> Model:
    is_given = terminals is not None or failure_probability is not None
    return model._with_terminals(terminals, failure_probability) if is_given else model


def users_programs(model: Model) -> list[Any]:
    """The jaxprs of the user's functions that it holds. Needs float64."""
    return model._programs()


def given_log_value(model: Model) -> float | None:
    return model._log_exact


def set_log_value(model: Model, log_value: float) -> None:
    model._log_exact = log_value


class Family:
    """Each function is given a model of this family, and the question that `asked` has returned."""

    # Whether `estimate` tries `solve` before it samples. A closed form is only there to check the sample.
    solves_first: ClassVar[bool] = False

    def methods(self, model: Any) -> Methods:
        return tables_of(model._family)[0]

    def asked(self, model: Any, question: object) -> tuple[Model, Any]:
        """From a user's question to the model and the question that the methods get."""
        if question is not None:
            raise InputError(f"This model holds its own question, {model.question}, and takes no other.")
        return model, None

    def is_probability(self, model: Any, question: Any) -> bool:
        """Otherwise the answer is an expectation."""
        return True

    def solve(self, model: Any, question: Any, max_states: int, budget: Budget) -> tuple[float | None, int]:
        """The log of the answer if it can be had without a sample, and the states that it took. May hit a limit."""
        return given_log_value(model), 0

    def needs_cycles(self, planner: "Planner[Any]", job: "AnyJob") -> bool:
        """Whether the answer is a ratio over regenerative cycles, and not the mean of one sample."""
        return False

    def plan(self, planner: "Planner[Any]", job: "AnyJob", by_cycles: bool = True) -> "Plan":
        """The method's plan, with whatever the family adds to it. A saved study may have to go without cycles."""
        return planner.plan(job)

    def first_state(self, model: Any, question: object, proposal: object) -> Any:
        """For `ce_init`."""
        raise InputError("Learning as pure steps is for a Chain or a static model.")

    def proposal_in(self, model: Any, state: Any) -> Any:
        """For `ce_proposal`."""
        raise InputError("Learning as pure steps is for a Chain or a static model.")

    def solved_gradient(self, parametric: "Parametric", max_states: int, limit: TimeLimit) -> "Exactly | None":
        """None if the answer must be sampled. A closed form that does not follow every constant is passed over."""
        from jaxrare.methods.gradients import Exactly

        def log_value(values: np.ndarray) -> float:
            found, _ = self.solve(*parametric(values), max_states, Budget(2 * SIDE_WORK))
            if found is None:
                raise LimitError("There is no closed form.")
            return found

        try:
            exactly = Exactly(log_value, parametric.values)
        except LimitError:
            return None
        return exactly if self.solves_first or not exactly.refused else None

    def gradient_sampling(self, parametric: "Parametric") -> "GradientSampling":
        raise InputError("A walk or a network has slopes only where it can be solved.")

    def tail(self, job: "AnyJob", request: "Request", deepest: float) -> "TailSample":
        """For a tail, down to this probability."""
        raise InputError("A tail is that of a Static model's function, or of a Process's score.")

    def examples(self, model: Any, question: Any, source: Any, wanted: "Wanted") -> "tuple[str | None, list[Example]]":
        """Hits of what a run has sampled, and what their times count."""
        from jaxrare.methods.examples import examples_of_states

        return examples_of_states(source, wanted)

    def warnings(self, model: Any) -> list[str]:
        """Signs that the model is not the one that was meant."""
        return []

    def size(self, model: Any) -> dict[str, Any]:
        """The fields of a result that say how large it is."""
        return {}

    def reliability_index(self, model: Any, log_estimate: float) -> float | None:
        return None

    def fingerprint(self, model: Any, question: Any, where: str) -> str:
        """What a saved study knows it by: here, its numbers and its functions' names. `where` names the point."""
        import jax

        digest = hashlib.sha256()
        for leaf in jax.tree.leaves(self.contents(model)):
            is_function = callable(leaf)
            digest.update(getattr(leaf, "__name__", "function").encode() if is_function else np.asarray(leaf).tobytes())
        return digest.hexdigest()[:16]

    def contents(self, model: Any) -> dict[str, Any]:
        """The attributes that bear on the answer."""
        return vars(model)


def family_of(model: Model) -> Family:
    if not hasattr(model, "_family"):
        raise InputError(f"Expected a model, not a {type(model).__name__}. Build one with jaxrare.load.")
    return getattr(import_module(f"jaxrare.families.{model._family}.family"), model._kind)


def methods_for(model: Model) -> Methods:
    return family_of(model).methods(model)


def plan_for(planner: "Planner[Any]", job: "AnyJob", by_cycles: bool = True) -> "Plan":
    return family_of(job.model).plan(planner, job, by_cycles)


def refuse_certain(probability: float | None, where: str) -> None:
    if probability is not None:
        raise InputError(f"At {where} the probability is exactly {probability:g}; leave that value out.")
