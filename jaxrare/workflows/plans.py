"""What a run samples: a table over listed states, or a sampler that needs none."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrare.engine.clock import Clock
from jaxrare.engine.runner import InvalidPathError
from jaxrare.engine.sampler import Step
from jaxrare.learning.driver import CEOptions, batch_samplers
from jaxrare.models.chains.problem import Problem
from jaxrare.models.rules.rules import Rules, variables_of
from jaxrare.models.rules.transitions import describe_state, fault_in
from jaxrare.numerics.logs import exp, log_abs_expm1
from jaxrare.proposals.proposal import as_matrix
from jaxrare.proposals.rules.rule_sampler import variables_in
from jaxrare.proposals.tables.table_sampler import straying_table, table_of
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError, LimitError
from jaxrare.solvers.moments import log_largest_weight, log_relative_error, lost_support
from jaxrare.solvers.totals import total_relative_error
from jaxrare.trust.samples import Sample
from jaxrare.trust.verdict import BETTER, Knowledge, Unseen

# Listing and solving are side jobs of an estimate, so each gets about five seconds' work.
SIDE_WORK = 5e9
SOLVED = "The chain is small enough to solve outright; the paths check the solution."
_SWEEP_WORK = 10**7
_batch_straying = jax.jit(jax.vmap(straying_table, in_axes=(None, 0)))


@dataclass(frozen=True)
class TablePlan:
    """`entries` is the proposal to sample, or to learn from if there is `learning`."""

    problem: Problem
    method: str
    reason: str | None
    entries: np.ndarray
    learning: CEOptions | None
    log_values: np.ndarray | None
    states_enumerated: int
    better = BETTER
    recount = None
    max_steps = 0

    @property
    def certain(self) -> float | None:
        return self.problem.certain

    @property
    def is_probability(self) -> bool:
        return self.problem.reward is None

    @property
    def extra_steps(self) -> int:
        """Drawing the start from a distribution is a step of the engine, but no transition of the chain."""
        return int(self.problem.random_start)

    def samplers(self, entries: np.ndarray, clock: Clock) -> Any:
        """One for each row of `entries`."""
        return clock.call(batch_samplers, table_of(self.problem), entries)

    def straying(self, entries: np.ndarray, clock: Clock) -> Any:
        """The same samplers in a form that a probe can force off their way; None if there is none."""
        return clock.call(_batch_straying, table_of(self.problem), entries)

    def describe(self, before: Any, step: Step) -> str:
        return self.problem.describe(int(step.transition))

    def knowledge(self, entries: np.ndarray, deadline: float = math.inf) -> Knowledge:
        """What can be said exactly of the proposal `entries`."""
        problem, budget = self.problem, Budget(SIDE_WORK, deadline)
        lost = next((problem.describe(entry) for entry in lost_support(problem, entries)), None)
        if self.log_values is None:
            return Knowledge(lost=lost)
        error: float | None
        try:
            if problem.timing is not None:
                error = None
            elif self.is_probability:
                error = exp(log_relative_error(problem, entries, self.log_values, budget))
            else:
                error = math.inf if lost else total_relative_error(problem, entries, self.log_values[0], budget)
        except LimitError:
            error = None
        return Knowledge(float(self.log_values[0]), error, lost)

    def log_largest_weight(self, entries: np.ndarray, thorough: bool = False) -> float:
        timing = self.problem.timing
        if not self.is_probability or (timing is not None and timing.weak):
            return 0.0 if counts_hits(self) else math.inf
        sweeps = (100 if thorough else self.log_values is not None) * _SWEEP_WORK // len(entries)
        return log_largest_weight(self.problem, entries, sweeps)


@dataclass(frozen=True)
class DirectPlan:
    """A finished sampler, made from `rules` or by the user. It has no table, so `entries` is a placeholder.

    With no sampler, the value is `certain` or `known`.
    `strays` says that the sampler can be probed, and `fault` why a path is invalid if no rule is broken.
    `recount` corrects a sample, and `max_steps` raises the default limit on a path's length.
    `problem` is the table that the sampler runs on, if any. `fallback` is the next plan to try if a pilot of this
    one goes badly.
    """

    sampler: Any
    method: str
    reason: str | None = None
    rules: Rules | None = None
    certain: float | None = None
    log_weight_bound: float = math.inf
    states_enumerated: int = 0
    known: Knowledge = field(default_factory=Knowledge)
    strays: bool = False
    is_probability: bool = True
    extra_steps: int = 0
    better: str = BETTER
    fault: str = "the value function is not positive and finite in a successor, or the rates overflow"
    max_steps: int = 0
    problem: Problem | None = None
    fallback: Any = None
    recount: Callable[[Sample, np.ndarray], Sample] | None = None
    entries: np.ndarray = field(default_factory=lambda: np.zeros(1))

    def samplers(self, entries: np.ndarray, clock: Clock) -> Any:
        return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], len(entries), axis=0), self.sampler)

    def straying(self, entries: np.ndarray, clock: Clock) -> Any:
        return self.samplers(entries, clock) if self.strays else None

    def describe(self, before: Any, step: Step) -> str | None:
        if self.rules is None:
            return None
        source, destination = (describe_state(self.rules, _values(self.rules, x)) for x in (before, step.state))
        return f"the transition {source} -> {destination}"

    def knowledge(self, entries: np.ndarray, deadline: float = math.inf) -> Knowledge:
        return self.known

    def log_largest_weight(self, entries: np.ndarray, thorough: bool = False) -> float:
        return self.log_weight_bound


class Lesson(NamedTuple):
    """One iteration of learning: the proposal that it gave, and the sample that it learned from."""

    entries: np.ndarray
    sample: Sample
    note: str | None = None


@dataclass(frozen=True)
class LearnedPlan(DirectPlan):
    """`entries` are the parameters from which `build` makes the sampler.

    `learning(entries, words, settings, clock, deadline)` improves them, `solve` knows their exact moments, and
    `check(entries, sample, words, clock)` looks for what a sample of them has missed.
    """

    build: Callable[[np.ndarray], Any] = np.asarray
    learning: Callable[..., Iterator[Lesson]] | None = None
    solve: Callable[[np.ndarray], Knowledge] | None = None
    check: Callable[[np.ndarray, Sample, np.ndarray, Clock], Unseen | None] | None = None
    as_proposal: Callable[[np.ndarray], Any] = np.asarray

    def samplers(self, entries: np.ndarray, clock: Clock) -> Any:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *map(self.build, entries))

    def knowledge(self, entries: np.ndarray, deadline: float = math.inf) -> Knowledge:
        return self.known if self.solve is None else self.solve(entries)


@dataclass(frozen=True)
class SplittingPlan(DirectPlan):
    """`sampler` is crude, and `importance` says how near one of its states is to a hit.

    With a `guide`, the importance is the value function that it learns or holds.
    """

    importance: Any = None
    guide: LearnedPlan | None = None


Plan = TablePlan | DirectPlan


def knowledge_of(log_value: float | None, log_second_moment: float | None) -> Knowledge:
    if log_value is None or log_second_moment is None or log_value == -math.inf:
        return Knowledge(log_value)
    return Knowledge(log_value, exp(float(log_abs_expm1(np.array(log_second_moment - 2 * log_value))) / 2))


def proposal_in(plan: Plan, entries: np.ndarray) -> Any:
    """What a user can save and sample again; None if the plan has no such thing."""
    if isinstance(plan, TablePlan):
        return None if plan.problem.timing is not None else as_matrix(plan.problem, entries)
    return plan.as_proposal(entries) if isinstance(plan, LearnedPlan) else None


def counts_hits(plan: Plan) -> bool:
    """Whether every weight is 0 or 1."""
    return plan.method == "crude" and plan.is_probability


def _values(rules: Rules, state: Any) -> list[Any]:
    variables = variables_in(state)
    return [variables[name] for name in variables_of(rules)]


@contextmanager
def explaining(plan: Plan) -> Iterator[None]:
    """Turn an invalid path of a rule-based model into the command and the state that are at fault."""
    try:
        yield
    except InvalidPathError as error:
        if isinstance(plan, LearnedPlan) and plan.rules is None:
            raise InputError(plan.fault) from None
        if not isinstance(plan, DirectPlan) or plan.rules is None:
            raise
        raise fault_in(plan.rules, _values(plan.rules, error.state), plan.fault) from None
