"""What a method prepares. With a key and a request, a plan makes its estimator, and has it drawn and judged."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxrare.hardware.clock import Clock
from jaxrare.methods.sources import Source
from jaxrare.numerics.logs import ZERO
from jaxrare.numerics.moments import WeightMoments
from jaxrare.paths.runner import Settings
from jaxrare.runtime.errors import InputError, LimitError
from jaxrare.runtime.files import PathLike
from jaxrare.runtime.progress import Show
from jaxrare.trust.checks import EXACT_VALUE, OK, SOLVER_ERROR, TIME_LIMIT, UNRELIABLE, Checks
from jaxrare.trust.intervals import Sample
from jaxrare.trust.outcome import Outcome
from jaxrare.trust.request import ConditionSearch, Request
from jaxrare.trust.stopping import DEFAULT_REL_ERROR
from jaxrare.trust.verdict import ExactReference

# What comes of a plan.


class Savable(Protocol):
    """A proposal as users hold it: a `Proposal` for a table, and else `Parameters`."""

    def save(self, path: PathLike) -> None: ...


Learnt = Savable | None


@dataclass(frozen=True, eq=False)
class Iteration:
    """One iteration's sample, and the proposal that was learned from it."""

    paths: int
    hits: int
    truncated: int
    steps: int
    log10_estimate: float
    rel_error_per_path: float
    effective_sample_size: float
    support_lost: bool
    note: str | None
    _proposal: Callable[[], Learnt] = field(repr=False)

    @cached_property
    def proposal(self) -> Learnt:
        return self._proposal()


@dataclass(frozen=True, eq=False)
class Learned:
    """The last proposal, and the iterations that led to it."""

    proposal: Learnt
    history: list[Iteration]


class Weights(NamedTuple):
    """For each path: the log of the estimator's value, the log of its likelihood ratio, and its transitions."""

    log_weights: np.ndarray
    log_ratios: np.ndarray
    steps: np.ndarray


MAX_WEIGHTS = 10**8


def _no_source() -> Source:
    raise InputError("This method draws no single paths or inputs, so it has no examples or slopes. Use another.")


class Details:
    """What more can be had of a run on request. These are the answers of a run that has nothing more."""

    # The steps of each path that are the engine's, and no transition of the model.
    extra_steps = 0
    # The draws, where each is a repetition of many paths.
    repetitions: int | None = None

    def __init__(
        self, proposal: Callable[[], Learnt] = lambda: None, source: Callable[[], Source] | None = None
    ) -> None:
        """`proposal` makes what a user can save and sample again, and `source` what the run itself sampled."""
        self.proposal, self.source = proposal, source or _no_source

    def weights(self, paths: int) -> Weights:
        """Those of the first `paths`, which are run again."""
        raise InputError("This result is not the mean of one sample of paths, so it has no weights.")

    def slopes(self) -> tuple[WeightMoments, np.ndarray] | None:
        """The moments of the weights and their `slope_sums`, if sensitivities were asked for."""
        return None

    def log_moment(self, order: float) -> float | None:
        """The exact one of a draw. It may raise LimitError."""
        return None

    def max_ratios(self) -> tuple[float, float]:
        """The largest ratio of a zero-variance probability to the sampled one; and the largest that is finite."""
        return math.nan, math.nan


@dataclass(frozen=True)
class Run:
    method: str
    reason: str | None
    states_enumerated: int
    outcome: Outcome
    details: Details
    history: list[Iteration] = field(default_factory=list)

    def warned(self, warnings: list[str]) -> "Run":
        return replace(self, outcome=replace(self.outcome, warnings=self.outcome.warnings + warnings))

    def after_learning(self, seconds: float, searching: float = 0.0) -> "Run":
        """Of those `seconds`, some may have gone to `searching` for a missed part."""
        spent = self.outcome.seconds
        spent = spent | {"learn": spent["learn"] + seconds - searching, "probe": spent["probe"] + searching}
        return replace(self, outcome=replace(self.outcome, seconds=spent))

    def weights(self, paths: int) -> Weights:
        if paths > MAX_WEIGHTS:
            raise LimitError(f"The limit is {MAX_WEIGHTS:,} weights, and the run has {paths:,}. Ask for fewer paths.")
        with jax.enable_x64():
            return self.details.weights(paths)


# Without a time limit, a method is kept if it should reach the goal with this work.
_AFFORDABLE = 1e11
# A method that is too slow by less than this is still worth the time that is left.
HOPEFUL = 20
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


def need_of(request: Request, width: float, work: float) -> float:
    """From a pilot's half-width, and the work that it took."""
    more = (width / (request.rule.rel_error or 5 * DEFAULT_REL_ERROR)) ** 2
    allowed = request.clock.limit.work(1)
    return more * work / (_AFFORDABLE if allowed == math.inf else allowed)


@dataclass(frozen=True, kw_only=True)
class Plan(ABC):
    """`method` and `reason` are what the result says. The answer is `certain` if the model's structure decides it.

    `search` is that of a Markov chain's conditions, for this plan and any within it. One whose planning has shown that
    it will do well `needs_pilot` no more.
    """

    method: str
    reason: str | None = None
    states_enumerated: int = 0
    certain: float | None = None
    search: ConditionSearch | None = None
    needs_pilot: bool = True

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

    def pilot(self, key_data: np.ndarray, request: Request) -> Trial:
        """For `auto` to judge it by. It has random numbers of its own, so that the choice biases nothing."""
        return self.unpiloted(key_data, request)

    def unpiloted(self, key_data: np.ndarray, request: Request) -> Trial:
        return Trial(self.method, None, 0.0, partial(self.run, key_data, request))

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
        return self.ran(nothing_known(ExactReference(), self.is_probability, TIME_LIMIT, warning), Details())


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
