"""A user's method among the others. What it prepares for a run becomes a plan like theirs."""

from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from jaxrare.api.own.draws import DrawPlan
from jaxrare.api.own.interface import Draws, Method, Task
from jaxrare.api.own.loading import has_prepare, own_method, settings_of
from jaxrare.api.own.rule import is_rule, rule_learner
from jaxrare.families.family import family_of, methods_for, plan_for
from jaxrare.families.markov.readers.questions import markov_chain
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import AnyJob, Planner
from jaxrare.methods.run import Run
from jaxrare.methods.sampler_plans import FixedPlan
from jaxrare.numerics.streams import as_keys, fold_in
from jaxrare.paths.checks import check_sampler
from jaxrare.paths.sampler import Sampler
from jaxrare.runtime.errors import InputError, LimitError, shown
from jaxrare.runtime.options import Options
from jaxrare.runtime.user_code import blaming, object_in
from jaxrare.trust.estimator import Traits
from jaxrare.trust.keys import LEARNING
from jaxrare.trust.request import Request
from jaxrare.trust.verdict import ExactReference

_UNCHECKED = (
    "Nothing but its own sample could check the method {!r}: the exact value is unknown, and its draws cannot be "
    "probed. Compare it with another method, or on a size that `exact` solves."
)
_BETTER = "a better method"


def own_planner(given: object, options: Options, job: AnyJob) -> Planner[Any]:
    """From an object, a class, a function or `file.py:name`."""
    file, proposal = None, job.proposal
    if isinstance(given, str):
        file = str(Path(given.rpartition(":")[0]))
        given = object_in(given, "method", lambda found: has_prepare(found) or is_rule(found))
    if is_rule(given) and not has_prepare(given):
        learner = rule_learner(given, options, file)
        markov_chain(
            job.model,
            f"The update rule {learner.name!r} learns a table of transitions, which only a Markov chain has. For "
            "this model, a method is an object with a name and prepare(task, key).",
        )
        return learner.configured(None, proposal)
    method = own_method(given, options, file)
    if proposal is not None:
        raise InputError(f"The method {method.name!r} cannot use a proposal. Make that one of its options.")
    return OwnPlanner(method, file)


@dataclass(frozen=True)
class OwnPlanner(Planner[AnyJob]):
    method: Method
    file: str | None

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.method.name

    def plan(self, job: AnyJob) -> Plan:
        return _OwnPlan(method=self.name, own=self, job=job)

    def recorded(self, options: Options) -> dict[str, object]:
        return settings_of(self.method)

    @property
    def users_code(self) -> object:
        return self.method


@dataclass(frozen=True, kw_only=True)
class _OwnPlan(Plan):
    own: OwnPlanner
    job: AnyJob
    # A study's runs share one attempt at the exact value.
    solutions: list[tuple[float | None, int]] = field(default_factory=list)

    def _run(self, key_data: np.ndarray, request: Request) -> Run:
        job, clock, started = self.job, request.clock, request.clock.working()
        task = Task(
            model=job.model,
            question=job.question,
            max_states=job.max_states,
            seconds=clock.limit.seconds / 2,
        )
        with blaming(self.own.file):
            prepared = self.own.method.prepare(task, as_keys(fold_in(key_data, LEARNING)))
        preparing = clock.working() - started
        run = self._plan_of(prepared, key_data, request).run(key_data, request)
        return replace(run, method=self.method).after_learning(preparing)

    def _plan_of(self, prepared: object, key_data: np.ndarray, request: Request) -> Plan:
        if not isinstance(prepared, Draws | Sampler):
            if prepared is None or callable(prepared) or isinstance(prepared, Real):
                raise InputError(
                    f"The method {self.method!r} must prepare Draws, a sampler or a proposal, not {shown(prepared)}."
                )
            job = replace(self.job, proposal=prepared, key_data=key_data)
            return plan_for(methods_for(job.model).given_planner(), job)
        if request.differences is not None:
            raise InputError(f"Sensitivities need the model's own paths, and the method {self.method!r} gives others.")
        if not self.solutions:
            self.solutions.append(_solution(self.job))
        log_value, states = self.solutions[0]
        known = ExactReference(
            log_value, doubt=_UNCHECKED.format(self.method) if log_value is None else None, may_be_biased=True
        )
        traits = Traits(family_of(self.job.model).is_probability(self.job.model, self.job.question), better=_BETTER)
        if isinstance(prepared, Draws):
            return DrawPlan(
                method=self.method,
                states_enumerated=states,
                traits=traits,
                known=known,
                draws=prepared,
                file=self.own.file,
            )
        with blaming(self.own.file):
            check_sampler(prepared)
        return FixedPlan(method=self.method, states_enumerated=states, traits=traits, known=known, sampler=prepared)


def _solution(job: AnyJob) -> tuple[float | None, int]:
    """The log of the answer, if that is cheap to find, and the states that it took."""
    if job.max_states == 0:
        return None, 0
    try:
        return family_of(job.model).solve(job.model, job.question, job.max_states, job.budget())
    except LimitError:
        return None, 0
