"""Repetitions of a weighted ensemble as a method. It samples what the search of the model's conditions has found."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from jaxrare.families.markov.coverage.check import CoverageCheck, repetition_of
from jaxrare.families.markov.coverage.runner import EnsembleRepetition, EnsembleRunner, Limits
from jaxrare.families.markov.coverage.search import FOCUSING, LONGEST_REPETITION, ChainSearch
from jaxrare.families.markov.methods.planner import ChainJob, ChainPlanner, FunctionalJob, certain_at_start
from jaxrare.families.markov.methods.table_plan import solved_if_cheap, states_enumerated, table_plan
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.problem import Problem
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.proposals.proposal import Sampling
from jaxrare.families.markov.proposals.schemes import CRUDE
from jaxrare.families.markov.questions.totals import Total
from jaxrare.families.markov.samplers.summing import Inside
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job
from jaxrare.methods.repetitions import Design, Repetition, particles_for, sample_from
from jaxrare.methods.sources import Populations
from jaxrare.methods.splitting_plan import SplittingPlan
from jaxrare.runtime.options import option, whole
from jaxrare.trust.request import Request
from jaxrare.trust.stopping import DEFAULT_REL_ERROR, Traits
from jaxrare.trust.verdict import ExactReference

# A repetition averages over many paths, so few of them make an interval.
_FEWEST_REPETITIONS = 16
# Repetitions that differ by more than this share are made this many times larger.
_STEADY, _GROWTH = 0.45, 4


@dataclass(frozen=True)
class WeightedEnsemble(ChainPlanner):
    """About size paths at a time are split and ended by the margins of the model's conditions and by a learned value,
    and copies of them are sent through every unlikely step.
    """

    name = "ensemble"
    lists_states = False
    size: int | None = option(None, whole(16, 10**6))

    def sampling(self, job: Job[Chain | Rules, object]) -> Sampling:
        return CRUDE

    def on_table(self, job: ChainJob, problem: Problem, entries: np.ndarray) -> Plan:
        log_values = solved_if_cheap(job, problem)
        if problem.certain is not None:
            return table_plan(self.name, problem, entries, log_values)
        known = ExactReference(None if log_values is None else float(log_values[0]))
        plan = self.of_the_search(problem.reward is None, known)
        return replace(plan, states_enumerated=states_enumerated(problem, log_values))

    def on_rules(self, job: Job[Rules, Reach | Total], obstacle: str) -> Plan:
        plan = self.of_the_search(isinstance(job.question, Reach), ExactReference())
        return replace(plan, certain=certain_at_start(job.model, job.question))

    def on_functional(self, job: FunctionalJob, known: ExactReference) -> "EnsemblePlan":
        return self.of_the_search(job.question.is_probability, known)

    def of_the_search(self, is_probability: bool, known: ExactReference) -> "EnsemblePlan":
        traits = Traits(is_probability, better="a larger option size", enough=9, is_ensemble=True)
        return EnsemblePlan(method=self.name, traits=traits, known=known, size=self.size)


@dataclass(frozen=True, kw_only=True)
class EnsemblePlan(SplittingPlan):
    """The request's search has the model and the question, and learns where the repetitions need their particles."""

    size: int | None
    fewest_repetitions = _FEWEST_REPETITIONS
    erratic = 0.7
    tolerated_need = 3.0
    remedy = "a larger option size, or another method"

    def design(self, key_data: np.ndarray, request: Request) -> Design:
        search, settings, clock = cast(CoverageCheck, request.search), request.settings, request.clock
        request.show("searching the model's conditions", None)
        if not search.explore_for(request):
            return Design(None, 0, 0)
        while not _is_precise(search, request) and search.focus(settings, clock, clock.deadline):
            request.show("learning the value", None)
        # The latest round, which had learned the most.
        repetitions = search.focused[FOCUSING[0] : sum(FOCUSING)] or search.focused or search.exploring
        trial = sample_from([repetition_of(each) for each in repetitions])
        if not trial.hits:
            return Design(None, 0, 0)

        usual = search.size * (_GROWTH if _gains_by_growing(repetitions, trial.rel_error, request) else 1)
        runner = EnsembleRunner(
            search.space, self.size or particles_for(usual, request.rule), settings.local_devices, clock
        )
        model, limits = search.model(is_focused=True), Limits(settings.max_steps, 4 * LONGEST_REPETITION, np.inf)

        def repeat(keys: np.ndarray) -> list[Repetition]:
            return [repetition_of(each) for each in runner.run(model, keys, limits)]

        source = Populations(model, runner.size, runner.task, search.space.step_cost, search.space.problem)
        return Design(
            repeat, runner.size, 0, runner.width, trial, sum(each.work for each in repetitions), source=source
        )

    def in_phases(self, inside: Inside) -> "EnsemblePlan":
        return replace(self, traits=self.traits._replace(is_probability=False))

    def _summary(self, design: Design, repetitions: int) -> str:
        return f"{repetitions:,} repetitions of {design.particles:,} paths at a time."

    def _why_stuck(self, levels: int) -> str:
        return "No repetition of the ensemble both came to an end and reached the target"


def _gains_by_growing(repetitions: Sequence[EnsembleRepetition], spread: float, request: Request) -> bool:
    """Larger repetitions have lighter tails, and give as much for their work if the fewest of them are needed
    anyway.
    """
    if spread > _STEADY and len(repetitions) > FOCUSING[0]:
        return True
    fewest = _GROWTH * _FEWEST_REPETITIONS
    work = fewest * float(np.mean([each.work for each in repetitions]))
    return _repetitions_needed(spread, request) > fewest and work < request.clock.limit.work(0.5)


def _repetitions_needed(spread: float, request: Request) -> float:
    return (2 * spread / (request.rule.rel_error or DEFAULT_REL_ERROR)) ** 2


def _is_precise(search: ChainSearch, request: Request) -> bool:
    """Whether the first focused repetitions would reach the goal with so few more that learning on cannot pay."""
    if not search.focused:
        return False
    spread = sample_from([repetition_of(each) for each in search.focused[: FOCUSING[0]]]).rel_error
    return _repetitions_needed(spread, request) < 3 * _FEWEST_REPETITIONS
