"""What a method prepares. With a key and a request, a plan makes its estimator, and has it drawn and judged."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrare.hardware.clock import Clock
from jaxrare.methods.run import Details, Learned, Run
from jaxrare.numerics.logs import ZERO
from jaxrare.paths.runner import Settings
from jaxrare.runtime.errors import InputError, LimitError
from jaxrare.runtime.peers import agreed, time_left
from jaxrare.runtime.progress import Show
from jaxrare.trust.checks import EXACT_VALUE, OK, SOLVER_ERROR, UNRELIABLE, Checks
from jaxrare.trust.outcome import Outcome
from jaxrare.trust.request import ConditionSearch, Request
from jaxrare.trust.samples import Sample
from jaxrare.trust.stopping import DEFAULT_REL_ERROR
from jaxrare.trust.verdict import ExactReference

# Without a time limit, a method is kept if it should reach the goal within this many transitions.
_AFFORDABLE = 1e9
# A method that is too slow by less than this is still worth the time that is left.
HOPEFUL = 20
# The time of a pilot and of a run of the ensemble after it, in units of what the search of the conditions took.
_PILOT_AND_ENSEMBLE = 2.5
MISSED = "missed a part of the event"


class Trial(NamedTuple):
    """What a pilot found. `need` is the share of what can be spent that the goal should take.

    `finish` runs the plan with what the pilot prepared. Of trials that are equally bad, one that `explores` is kept.
    `sample` is the pilot's own estimate. One that `is_final` was the run itself.
    """

    method: str
    trouble: str | None
    need: float
    finish: Callable[[], Run]
    explores: bool = False
    sample: Sample | None = None
    is_final: bool = False


def only_the_ensemble_fits(request: Request) -> bool:
    """Whether one more pilot would leave too little time for the ensemble, which the search has compiled."""
    if request.search is None or not request.search.has_begun or not request.is_plain:
        return False
    return time_left(request.clock.deadline) < _PILOT_AND_ENSEMBLE * agreed(request.search.seconds)


def need_of(request: Request, width: float, steps: int, seconds: float) -> float:
    """From a pilot's half-width, and what it took."""
    more = (width / (request.rule.rel_error or 5 * DEFAULT_REL_ERROR)) ** 2
    left = time_left(request.clock.deadline)
    return more * steps / _AFFORDABLE if left == math.inf else more * seconds / max(left, 1e-9)


@dataclass(frozen=True, kw_only=True)
class Plan(ABC):
    """`method` and `reason` are what the result says. The answer is `certain` if the model's structure decides it.

    `search` is that of a Markov chain's conditions, for this plan and any within it.
    """

    method: str
    reason: str | None = None
    states_enumerated: int = 0
    certain: float | None = None
    search: ConditionSearch | None = None

    def run(self, key_data: np.ndarray, request: Request) -> Run:
        if self.certain is not None:
            return self._decided(self.certain)
        with jax.enable_x64():
            return self._run(key_data, self._with_search(request))

    def _with_search(self, request: Request) -> Request:
        return request if self.search is None else replace(request, search=self.search)

    @abstractmethod
    def _run(self, key_data: np.ndarray, request: Request) -> Run:
        """In float64, for an answer that is not certain."""

    def replicate(self, key_data: np.ndarray, count: int, request: Request) -> list[Run]:
        """`run` with each of the first `count` keys. The rest pad the batch, for a plan that compiles it as one."""
        return [self.run(each, request) for each in key_data[:count]]

    @property
    def entries_held(self) -> int:
        """The numbers that each replication of a batch keeps on the device."""
        return 1

    @property
    def may_have_proposal(self) -> bool:
        """Whether its run can end with one that a user could save."""
        return True

    def why_certain(self, question: object) -> list[str]:
        """Warnings, where a certain answer suggests a slip in the question."""
        return []

    def learn(self, key_data: np.ndarray, settings: Settings, clock: Clock, show: Show) -> "Learned":
        """Without estimating."""
        raise InputError(f"The method {self.method!r} learns nothing.")

    def in_phases(self, inside: Any) -> "Plan | None":
        """For a cycle that follows this plan until it hits, and then sums what is `inside`. None if it cannot."""
        return None if self.certain is None else self

    def ran(self, outcome: Outcome, details: Details) -> Run:
        return Run(self.method, self.reason, self.states_enumerated, outcome, details)

    def _decided(self, value: float) -> Run:
        log_value = math.log(value) if value else ZERO
        sample = Sample(0, 0, 0, 0, log_value, rel_error=0.0 if value else math.nan)
        outcome = Outcome(
            ExactReference(log_value), sample, (log_value, log_value), 0.0, "graph", OK, [], Checks([EXACT_VALUE])
        )
        reason = f"The model's structure alone shows that the answer is exactly {value:g}."
        return replace(self.ran(outcome, Details()), reason=reason)


@dataclass(frozen=True, kw_only=True)
class Candidate(Plan):
    """A plan that `auto` can judge by a pilot."""

    @property
    def learns(self) -> bool:
        return False

    @property
    def follows_search(self) -> bool:
        """Whether it samples what the search of the model's conditions finds, and needs no kernel of its own."""
        return False

    @property
    def is_last_resort(self) -> bool:
        """Whether it is slower than any method that is sound and nearly fast enough."""
        return False

    def suits(self, request: Request) -> bool:
        return True

    def planned(self, request: Request) -> Plan | None:
        """None if its planning was put off, and fails."""
        return self

    @abstractmethod
    def pilot(self, key_data: np.ndarray, request: Request, last: bool) -> Trial | None:
        """On random numbers of its own, so that a choice by it biases nothing. Nothing is tried after the `last`.

        None if the plan turns out not to apply.
        """


def nothing_known(known: ExactReference, is_probability: bool, stopped_by: str, warning: str) -> Outcome:
    """That of a run without a sample."""
    ends = ZERO, 0.0 if is_probability else math.inf
    return Outcome(known, Sample(0, 0, 0, 0), ends, math.inf, stopped_by, UNRELIABLE, [warning], Checks())


@dataclass(frozen=True, kw_only=True)
class OutOfTime(Plan):
    """For a question whose planning got no further than this `step`."""

    step: str
    is_probability: bool = True

    def _run(self, key_data: np.ndarray, request: Request) -> Run:
        warning = f"The time ran out while {self.step}, so nothing is known of the answer. Raise --time-limit."
        return self.ran(nothing_known(ExactReference(), self.is_probability, "time_limit", warning), Details())


@dataclass(frozen=True, kw_only=True)
class Solved(Plan):
    """An answer that needs no path: a solver's, or a certain one."""

    log_value: float = ZERO

    def _run(self, key_data: np.ndarray, request: Request) -> Run:
        value = self.log_value
        ends = value - SOLVER_ERROR, value + SOLVER_ERROR
        outcome = Outcome(
            ExactReference(value),
            Sample(0, 0, 0, 0, value),
            ends,
            SOLVER_ERROR,
            "solver",
            OK,
            [],
            Checks([EXACT_VALUE]),
        )
        return self.ran(outcome, Details())


@dataclass(frozen=True, kw_only=True)
class Deferred(Candidate):
    """`make` takes a deadline, and may raise LimitError. The method is tried if `if_asked` holds of the request.

    One that is `sure` has shown by its planning that it will do well, and needs no pilot. `is_learner` is
    what its plan would say.
    """

    make: Callable[[float], Plan | None]
    if_asked: Callable[[Request], bool]
    sure: bool = False
    is_learner: bool = False

    @property
    def learns(self) -> bool:
        return self.is_learner

    def suits(self, request: Request) -> bool:
        return self.if_asked(request)

    def planned(self, request: Request) -> Plan | None:
        try:
            return self.make(request.clock.share(0.4))
        except LimitError:
            return None

    def _run(self, key_data: np.ndarray, request: Request) -> Run:
        plan = self.make(request.clock.share(0.4))
        assert plan is not None
        return plan.run(key_data, request)

    def pilot(self, key_data: np.ndarray, request: Request, last: bool) -> Trial | None:
        if (plan := self.planned(request)) is None:
            return None
        if self.sure or plan.certain is not None or not isinstance(plan, Candidate):
            return Trial(self.method, None, 0.0, partial(plan.run, key_data, request))
        return plan.pilot(key_data, request, last)

    def in_phases(self, inside: Any) -> "Deferred":
        def make(deadline: float) -> Plan | None:
            plan = self.make(deadline)
            return None if plan is None else plan.in_phases(inside)

        return replace(self, make=make)
