"""Adding the search of the model's conditions to a method's plan, for one sample's mean or a path functional."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from jaxrare.families.markov.coverage.check import CoverageCheck
from jaxrare.families.markov.coverage.rule_spaces import rule_functional_space, rule_space
from jaxrare.families.markov.coverage.space import Space
from jaxrare.families.markov.coverage.table_spaces import chain_functional_space, chain_space
from jaxrare.families.markov.methods.planner import ChainPlanner, FunctionalJob
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.origin import check_can_be_sampled, listing_of
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.questions.functional import NEVER_STOPS, PathFunctional, functional_of
from jaxrare.families.markov.questions.measures import Later, RewardAt, RewardUpTo
from jaxrare.families.markov.questions.totals import EndlessError, Total
from jaxrare.families.markov.solvers.answers import BEFORE_SAMPLING, Solution, Solver
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job, Planner
from jaxrare.numerics.logs import ZERO
from jaxrare.numerics.seeds import COVERAGE
from jaxrare.numerics.streams import fold_in
from jaxrare.runtime.budget import SIDE_WORK
from jaxrare.runtime.errors import LimitError
from jaxrare.trust.verdict import ExactReference

Timed = Later | RewardAt | RewardUpTo


def searched_plan(planner: Planner[Any], job: Job[Chain | Rules, object]) -> Plan:
    """The method's plan for a question that is the mean of one sample."""
    check_can_be_sampled(job.model, job.question)
    plan = planner.plan(job)
    if isinstance(job.question, Reach | Total):
        return searched_in(partial(space_of, job.model, job.question), plan, job)
    return plan


def searched_in(make_space: Callable[[], Space], plan: Plan, job: Job[object, object]) -> Plan:
    return replace(plan, search=CoverageCheck(make_space, fold_in(job.key_data, COVERAGE)))


def space_of(model: Chain | Rules, question: Reach | Total | PathFunctional) -> Space:
    if isinstance(model, Rules):
        if isinstance(question, PathFunctional):
            return rule_functional_space(model, question)
        return rule_space(model, question)
    if isinstance(question, PathFunctional):
        return chain_functional_space(model, question)
    return chain_space(model, question)


def functional_plan(planner: ChainPlanner, job: Job[Chain | Rules, Timed]) -> Plan:
    functional = functional_of(job.question, listing_of(job.model))
    asked, solution = job.about(job.model, functional), _solved_if_cheap(job)
    if solution is None:
        return searched_functional(planner.on_functional(asked, ExactReference()), asked)
    if (log_value := float(solution.log_values[0])) == math.inf:
        raise EndlessError(NEVER_STOPS)
    plan = planner.on_functional(asked, ExactReference(log_value))
    certain = 0.0 if log_value == ZERO else None
    return searched_functional(replace(plan, states_enumerated=solution.states, certain=certain), asked)


def _solved_if_cheap(job: Job[Chain | Rules, Timed]) -> Solution | None:
    solver = Solver(job.max_states, BEFORE_SAMPLING._replace(solving_over_time=SIDE_WORK), job.limit)
    try:
        return None if job.is_unsolved else solver.solve(job.model, job.question)
    except LimitError:
        return None


def searched_functional(plan: Plan, job: FunctionalJob) -> Plan:
    return searched_in(partial(space_of, job.model, job.question), plan, job)
