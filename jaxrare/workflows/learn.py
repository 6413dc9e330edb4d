"""Learning a proposal for one model, with the history of every iteration."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxrare._budget import Budget
from jaxrare._errors import InputError, number_between, unknown
from jaxrare.analysis.samples import sample_of
from jaxrare.engine.chunk import DEFAULT_MAX_STEPS
from jaxrare.engine.clock import Clock
from jaxrare.engine.runner import Settings, member
from jaxrare.learning.driver import iterate
from jaxrare.models.problem import Problem, layers_of
from jaxrare.models.rules import Rules
from jaxrare.numerics.logs import LN10
from jaxrare.numerics.streams import Key, fold_in, key_words
from jaxrare.proposals.binding import Question, event_of, question_of, require_paths
from jaxrare.proposals.proposal import Proposal, as_matrix
from jaxrare.proposals.table_sampler import table_of
from jaxrare.workflows.enumeration import DEFAULT_MAX_STATES, ENUMERATION_WORK, listed
from jaxrare.workflows.load import Constants, Model, load, load_proposal
from jaxrare.workflows.methods import CE, Choice, Options
from jaxrare.workflows.planning import make_plan
from jaxrare.workflows.plans import Plan, TablePlan
from jaxrare.workflows.progress import Show, progress_bar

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
    _problem: Problem = field(repr=False)
    _entries: np.ndarray = field(repr=False)

    @cached_property
    def proposal(self) -> Proposal:
        return as_matrix(self._problem, self._entries)


@dataclass(frozen=True, eq=False)
class Learned:
    proposal: Proposal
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
    """Learn a proposal by cross-entropy: the one that `estimate` learns from the same key.

    The arguments are those of `estimate`. `proposal` is where the learning starts; uniform if None.
    """
    if method != CE:
        raise unknown("learning method", str(method), [CE])
    clock = Clock(None if time_limit is None else number_between("time_limit", time_limit))
    settings, words = Settings(max_steps, chunk_size, devices), np.asarray(key_words(key))
    loaded = load(model, const=const)
    reach = question_of(loaded, question)
    if layers_of(event_of(reach)) > 1:
        raise InputError("Under a step bound the proposal changes with time, so it is no matrix. Use estimate.")
    if isinstance(loaded, Rules):
        loaded = listed(loaded, event_of(reach), max_states, Budget(ENUMERATION_WORK, clock.deadline))
    plan = make_plan(loaded, reach, Choice(method, options, load_proposal(proposal, loaded), 0, clock.deadline))
    assert isinstance(plan, TablePlan)
    problem = plan.problem
    require_paths(problem, "learn")
    with jax.enable_x64(), progress_bar(progress) as show:
        entries, history = run_learning(plan, words, settings, clock, clock.deadline, show)
    return Learned(as_matrix(problem, entries), history)


def run_learning(
    plan: Plan, words: np.ndarray, settings: Settings, clock: Clock, deadline: float, show: Show
) -> tuple[np.ndarray, list[Iteration]]:
    if not isinstance(plan, TablePlan) or plan.learning is None:
        return plan.entries, []
    problem, entries, history = plan.problem, plan.entries, []
    keys = fold_in(words[None], LEARNING)
    for step in iterate(table_of(problem), entries, keys, plan.learning, settings, clock, deadline, np.ones(1, bool)):
        info, entries = member(step.info, 0), step.probabilities[0]
        sample = sample_of(info, info.moments)
        counts = sample.paths, sample.hits, sample.truncated, sample.steps
        quality = sample.log_mean / LN10, sample.rel_error, sample.effective_size, bool(info.support_lost)
        history.append(Iteration(*counts, *quality, problem, entries))
        show(f"learning: iteration {len(history)}, effective sample size {sample.effective_size:,.0f}", None)
    return entries, history
