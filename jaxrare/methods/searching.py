"""Giving a Markov chain's plan the search of its conditions."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from jaxrare.coverage.chains.rule_spaces import rule_space
from jaxrare.coverage.chains.search import ChainSearch
from jaxrare.coverage.chains.space import Space
from jaxrare.coverage.chains.table_spaces import table_space
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job, Planner
from jaxrare.models.chains.chain import Chain, Reach
from jaxrare.models.chains.problem import reduce_chain
from jaxrare.models.rules.rules import Rules
from jaxrare.models.totals import Total, reduce_total
from jaxrare.models.trees.questions import check_can_be_sampled
from jaxrare.numerics.streams import fold_in
from jaxrare.trust.keys import COVERAGE


def searched_plan(planner: Planner[Any], job: Job[object, object]) -> Plan:
    """The method's plan for a question that is the mean of one sample."""
    check_can_be_sampled(job.model, job.question)
    plan = planner.plan(job)
    if isinstance(job.model, Chain | Rules) and isinstance(job.question, Reach | Total):
        return searched_in(partial(space_of, job.model, job.question), plan, job)
    return plan


def searched_in(make_space: Callable[[], Space], plan: Plan, job: Job[object, object]) -> Plan:
    return replace(plan, search=ChainSearch(make_space, fold_in(job.words, COVERAGE)))


def space_of(model: Chain | Rules, question: Reach | Total) -> Space:
    if isinstance(model, Rules):
        return rule_space(model, question)
    return table_space(reduce_total(model, question) if isinstance(question, Total) else reduce_chain(model, question))
