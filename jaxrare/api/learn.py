"""Learning a proposal for one model, with the history of every iteration."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxrare.engine.chunk import DEFAULT_MAX_STEPS
from jaxrare.engine.clock import Clock
from jaxrare.engine.runner import Settings, member
from jaxrare.formats.load import Constants, Model, load, load_proposal
from jaxrare.formats.questions import Question, question_of, with_own_question
from jaxrare.learning.driver import iterate
from jaxrare.models.chains.problem import layers_of
from jaxrare.models.family import Family
from jaxrare.models.rules.listing import DEFAULT_MAX_STATES
from jaxrare.models.totals import event_of
from jaxrare.numerics.logs import LN10
from jaxrare.numerics.streams import Key, fold_in, key_words
from jaxrare.proposals.binding import require_paths
from jaxrare.proposals.tables.table_sampler import table_of
from jaxrare.runtime.errors import InputError, number_between, unknown
from jaxrare.runtime.progress import Show, progress_bar, quiet
from jaxrare.trust.samples import sample_of
from jaxrare.workflows.families import family_plan
from jaxrare.workflows.methods import CE, LEARNERS, Choice, Options
from jaxrare.workflows.planning import make_plan
from jaxrare.workflows.plans import LearnedPlan, Lesson, Plan, TablePlan, explaining, proposal_in

# A run's key is folded with these, so that the estimate never reuses the paths that it learned from.
LEARNING, SAMPLING, PROBING = 0, 1, 2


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
    _plan: Plan = field(repr=False)
    _entries: np.ndarray = field(repr=False)

    @cached_property
    def proposal(self) -> Any:
        return proposal_in(self._plan, self._entries)


@dataclass(frozen=True, eq=False)
class Learned:
    """`proposal` is a `Proposal` for a table, and else `Parameters`."""

    proposal: Any
    history: list[Iteration]


def learn(
    model: Model,
    question: Question = None,
    *,
    key: Key,
    const: Constants = None,
    method: str = CE,
    options: Options = None,
    proposal: Any = None,
    time_limit: float | None = None,
    max_states: int = DEFAULT_MAX_STATES,
    max_steps: int = DEFAULT_MAX_STEPS,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> Learned:
    """Learn a proposal: the one that `estimate` learns from the same key.

    The arguments are those of `estimate`. `proposal` is where the learning starts; uniform if None.
    """
    if method not in LEARNERS:
        raise unknown("learning method", str(method), LEARNERS)
    clock = Clock(None if time_limit is None else number_between("time_limit", time_limit))
    settings, words = Settings(max_steps, chunk_size, devices), np.asarray(key_words(key))
    loaded = load(model, const=const)
    choice = Choice(method, options, load_proposal(proposal, loaded), max_states, clock.deadline, solving=False)
    if isinstance(loaded, Family):
        plan = family_plan(with_own_question(loaded, question), choice)
    else:
        plan = make_plan(loaded, asked_of := question_of(loaded, question), choice)
        if isinstance(plan, TablePlan):
            require_paths(plan.problem, "learn")
            if layers_of(event_of(asked_of)) > 1 or plan.problem.timing is not None:
                raise InputError("Under a bound, a table is no matrix and cannot be kept. Use estimate.")
    if plan.certain is not None and not isinstance(plan, TablePlan):
        raise InputError(f"The answer is exactly {plan.certain:g}, so there is nothing to learn.")
    with jax.enable_x64(), progress_bar(progress) as show, explaining(plan):
        entries, history = run_learning(plan, words, settings, clock, clock.deadline, show)
    return Learned(proposal_in(plan, entries), history)


def _lessons(
    plan: Plan, words: np.ndarray, settings: Settings, clock: Clock, deadline: float
) -> Iterator[tuple[Lesson, bool]]:
    """Each with whether support was lost."""
    keys = fold_in(words[None], LEARNING)
    if isinstance(plan, LearnedPlan) and plan.learning is not None:
        yield from ((lesson, False) for lesson in plan.learning(plan.entries, keys[0], settings, clock, deadline))
    elif isinstance(plan, TablePlan) and plan.learning is not None:
        for step in iterate(
            table_of(plan.problem), plan.entries, keys, plan.learning, settings, clock, deadline, np.ones(1, bool)
        ):
            info = member(step.info, 0)
            yield Lesson(step.probabilities[0], sample_of(info, info.moments)), bool(info.support_lost)


def run_learning(
    plan: Plan, words: np.ndarray, settings: Settings, clock: Clock, deadline: float, show: Show = quiet
) -> tuple[np.ndarray, list[Iteration]]:
    entries, history = plan.entries, list[Iteration]()
    for (entries, sample, note), lost in _lessons(plan, words, settings, clock, deadline):
        counts = sample.paths, sample.hits, sample.truncated, sample.steps
        quality = sample.log_mean / LN10, sample.rel_error, sample.effective_size, lost
        history.append(Iteration(*counts, *quality, note, plan, entries))
        show(f"learning: iteration {len(history)}, effective sample size {sample.effective_size:,.0f}", None)
    return entries, history
