"""The plan of a proposal with a probability for each transition of a chain whose states are listed."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import numpy as np

from jaxrare.families.markov.learning.driver import (
    STEPS_PER_ITERATION,
    CEOptions,
    Schedule,
    batch_samplers,
    in_one_call,
    iterate,
)
from jaxrare.families.markov.models.chain import Reach
from jaxrare.families.markov.models.origin import rules_of
from jaxrare.families.markov.models.problem import Problem
from jaxrare.families.markov.proposals.proposal import Proposal, as_matrix, require_paths
from jaxrare.families.markov.samplers.leap_trees import COMPILING, Branching, TreeShape, branching_of, trees_for
from jaxrare.families.markov.samplers.table import table_of
from jaxrare.families.markov.samplers.table_sampler import probeable_table
from jaxrare.families.markov.solvers.moments import (
    log_largest_weight,
    log_moment,
    log_relative_errors,
    log_zero_variance,
    lost_support,
    total_relative_error,
)
from jaxrare.families.markov.solvers.values import log_values_of, why_zero
from jaxrare.hardware.clock import Clock
from jaxrare.methods.path_plan import Batch, Drawn, IterationInfo, PathDetails, PathPlan, Replay
from jaxrare.methods.plan import Details, Iteration
from jaxrare.methods.planner import Job
from jaxrare.numerics.logs import exp, log
from jaxrare.numerics.seeds import LEARNING, SAMPLING
from jaxrare.numerics.streams import fold_in
from jaxrare.paths.runner import Settings, member
from jaxrare.paths.sampler import Sampler, Step
from jaxrare.runtime.budget import SIDE_WORK, Budget
from jaxrare.runtime.errors import InputError, LimitError
from jaxrare.runtime.peers import interrupted, peers
from jaxrare.trust.checks import Search
from jaxrare.trust.intervals import sample_of
from jaxrare.trust.probing import PROBES, Prober
from jaxrare.trust.request import Request
from jaxrare.trust.stopping import Traits
from jaxrare.trust.verdict import ExactReference
from jaxrare.updates.info import CEInfo

_BOUNDING_WORK = 10**7
# The paths that a run is taken to have: with only a time limit, and with a relative error but no exact variance.
_MANY_PATHS, _SOME_PATHS = 10**9, 10**6
_batch_probeable = jax.jit(jax.vmap(probeable_table, in_axes=(None, 0)))

# Without a solution `zva` cannot run on a table.
_SOLVED = "a better proposal (the method 'zva', or 'ce' with more iterations or paths)"
_UNSOLVED = "the method 'ensemble', or 'ce' with more iterations or paths"


@dataclass(frozen=True, kw_only=True)
class TablePlan(PathPlan):
    """`log_values` has the exact answer from each row, if the problem was solved."""

    problem: Problem
    log_values: np.ndarray | None
    learning: CEOptions | None = None

    @property
    def entries_held(self) -> int:
        return len(self.entries)

    def samplers(self, entries: np.ndarray, clock: Clock) -> Sampler:
        return clock.call(batch_samplers, table_of(self.problem), entries)

    @cached_property
    def _branching(self) -> Branching | None:
        return branching_of(self.problem)

    @cached_property
    def log_best(self) -> np.ndarray:
        """The zero-variance probabilities of the useful entries, for a problem that was solved."""
        assert self.log_values is not None
        return log_zero_variance(self.problem, self.log_values)[self.problem.useful]

    def samplers_for(self, entries: np.ndarray, request: Request, known: ExactReference) -> Sampler:
        trees = self._trees_to_estimate(request, known.rel_error)
        return request.clock.call(batch_samplers, table_of(self.problem), entries, trees=trees)

    def _trees_to_estimate(self, request: Request, rel_error: float | None) -> TreeShape | None:
        if request.scores is not None:
            return None  # Scores are added up step by step.
        rule, paths = request.rule, float(request.rule.paths or _MANY_PATHS)
        if rule.rel_error is not None:
            paths = min(paths, _SOME_PATHS if rel_error is None else min(2 * rel_error / rule.rel_error, 1e9) ** 2)
        return trees_for(self._branching, paths, COMPILING)

    def updates(
        self, key_data: np.ndarray, count: int, settings: Settings, clock: Clock
    ) -> Iterator[tuple[int, IterationInfo]]:
        if self.learning is None:
            return
        start, wanted = (table_of(self.problem), self._branching, self.entries), np.arange(len(key_data)) < count
        for step in iterate(*start, key_data, self.learning, settings, clock, wanted):
            for index in np.flatnonzero(step.active).tolist():
                yield index, self._iteration_info(step.probabilities[index], member(step.info, index))

    def _iteration_info(self, entries: np.ndarray, info: CEInfo) -> IterationInfo:
        if (faulty := np.isnan(entries)).any():
            raise InputError(
                f"The update rule {self.method!r} gave {self.problem.describe(int(faulty.argmax()))} a value that is "
                "negative, infinite or NaN. A row that no hit visited has no weight, so do not divide by its total: "
                "rows are scaled for you, and a row of zeros stays as it was."
            )
        return IterationInfo(entries, sample_of(info, info.moments), support_lost=bool(info.support_lost))

    def in_one_call(self, key_data: np.ndarray, count: int, request: Request) -> Batch | None:
        """For a study's batch on one device. It keeps no proposal but the last, and cannot be interrupted."""
        learning, rule, alone = self.learning, request.rule, len(request.settings.local_devices) == peers().size == 1
        if learning is None or request.detailed or not alone or self._branching is None:
            return None
        if rule.paths is None or rule.rel_error is not None or request.clock.deadline < math.inf:
            return None
        table, keys = table_of(self.problem), (fold_in(key_data, LEARNING), fold_in(key_data, SAMPLING))
        paths, final_trees = learning.paths_on(table), self._trees_to_estimate(request, None)
        settles, trees = learning.iterations is None, self._branching.trees(paths)
        schedule = Schedule(learning.most_iterations, settles, paths, trees, rule.paths, final_trees)
        start, length = (table, self.entries, learning.update), self._branching.length
        done = in_one_call(start, schedule, keys, count, length, request.settings, request.clock)
        # Left to choose, the learning takes fewer paths where they are dear.
        if done is None or (learning.paths is None and done.infos.steps.max() > STEPS_PER_ITERATION / 2):
            return None
        cells = ((index, number) for index in range(count) for number in range(done.iterations[index]))
        updates = (
            (cell[0], self._iteration_info(done.probabilities[cell[0]], member(done.infos, cell))) for cell in cells
        )
        return Batch(updates, Drawn(rule.paths, done.tally, done.profile, keys[1]))

    def learning_warnings(self, history: list[Iteration]) -> list[str]:
        if interrupted() or self.learning is None or len(history) >= (self.learning.iterations or 1):
            return []
        return [f"The time limit ended the learning after {len(history)} iterations. Raise --time-limit."]

    def reference(self, entries: np.ndarray, budget: Budget) -> ExactReference:
        return self.reference_of_each(entries[None], budget)[0]

    def reference_of_each(self, entries: np.ndarray, budget: Budget) -> list[ExactReference]:
        problem = self.problem
        lost = [next(map(problem.describe, lost_support(problem, each)), None) for each in entries]
        if self.log_values is None:
            return [ExactReference(lost=each) for each in lost]
        errors: Sequence[float | None] = [None] * len(entries)
        if problem.timing is None and self.traits.is_probability:
            logs = log_relative_errors(problem, entries, self.log_values, replace(budget))
            errors = [None if each is None else exp(each) for each in logs]
        elif problem.timing is None:
            errors = [self._error_of_sum(each, self.log_values[0], budget) for each in entries]
        return [ExactReference(float(self.log_values[0]), *each) for each in zip(errors, lost, strict=True)]

    def _error_of_sum(self, entries: np.ndarray, log_value: float, budget: Budget) -> float | None:
        if lost_support(self.problem, entries).size:
            return math.inf
        try:
            return total_relative_error(self.problem, entries, log_value, replace(budget))
        except LimitError:
            return None

    def searches(self, entries: np.ndarray, key_data: np.ndarray, request: Request) -> list[Search]:
        if self.traits.counts_hits:
            return []
        probeable = request.clock.call(_batch_probeable, table_of(self.problem), entries)
        return [Search(PROBES, Prober(probeable, key_data, request, self._describe, self.traits.better))]

    def _describe(self, before: object, step: Step) -> str:
        return self.problem.describe(int(step.transition))

    def log_bound(self, entries: np.ndarray, thorough: bool) -> float:
        timing = self.problem.timing
        if not self.traits.is_probability or (timing is not None and timing.weak):
            return super().log_bound(entries, thorough)
        rounds = (100 if thorough else self.log_values is not None) * _BOUNDING_WORK // len(entries)
        return log_largest_weight(self.problem, entries, rounds)

    @property
    def may_have_proposal(self) -> bool:
        """Under a step bound a state has a row for each step."""
        problem = self.problem
        return problem.timing is None and len(np.unique(problem.states)) == len(problem.states)

    def proposal(self, entries: np.ndarray) -> Proposal | None:
        return None if self.problem.timing is not None else as_matrix(self.problem, entries)

    def details(self, entries: np.ndarray, replay: Replay) -> Details:
        return _TableDetails(self, entries, replay)

    def why_certain(self, question: object) -> list[str]:
        return why_zero(self.problem.chain, question) if self.certain == 0 and isinstance(question, Reach) else []

    def _check_learnable(self) -> None:
        require_paths(self.problem, "learn")


class _TableDetails(PathDetails):
    def __init__(self, plan: TablePlan, entries: np.ndarray, replay: Replay) -> None:
        super().__init__(partial(plan.proposal, entries), replay)
        self._plan, self._problem, self._entries = plan, plan.problem, entries

    def log_moment(self, order: float) -> float | None:
        return log_moment(self._problem, self._entries, order, Budget(SIDE_WORK)) if self._problem.is_plain else None

    def max_ratios(self) -> tuple[float, float]:
        if self._plan.log_values is None or not self._problem.is_plain:
            return super().max_ratios()
        log_ratios = self._plan.log_best - log(self._entries[self._problem.useful])
        return exp(log_ratios.max()), exp(log_ratios[log_ratios < math.inf].max(initial=-math.inf))


def require_small(job: Job[object, object], problem: Problem) -> None:
    if (states := problem.chain.states) > job.max_states:
        raise LimitError(f"The model has {states:,} states, more than {job.max_states:,} (--max-states).")


def solved(job: Job[object, object], problem: Problem, budget: Budget) -> np.ndarray | None:
    """The exact answer from each row, if that is of use."""
    require_small(job, problem)
    return log_values_of(problem, budget) if problem.rows and job.estimating else None


def solved_if_cheap(job: Job[object, object], problem: Problem) -> np.ndarray | None:
    try:
        return solved(job, problem, job.budget())
    except LimitError:
        return None


def states_enumerated(problem: Problem, log_values: np.ndarray | None) -> int:
    """A user's matrix counts only if it was solved."""
    return problem.chain.states if log_values is not None or rules_of(problem.chain) is not None else 0


def table_plan(method: str, problem: Problem, entries: np.ndarray, log_values: np.ndarray | None) -> TablePlan:
    return TablePlan(
        method=method,
        states_enumerated=states_enumerated(problem, log_values),
        certain=problem.certain,
        traits=Traits(is_probability=problem.reward is None, better=_SOLVED if log_values is not None else _UNSOLVED),
        entries=entries,
        problem=problem,
        log_values=log_values,
    )
