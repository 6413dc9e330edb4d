"""Giving a Markov chain's plan its search for missed routes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from jaxrare.learning.spaces import Space, space_of
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job, Planner
from jaxrare.models.chains.chain import Chain, Reach
from jaxrare.models.rules.rules import Rules
from jaxrare.models.totals import Total
from jaxrare.models.trees.questions import check_can_be_sampled
from jaxrare.numerics.streams import fold_in
from jaxrare.trust.keys import ROUTES
from jaxrare.trust.routes import RouteSearch


def searched_plan(planner: Planner[Any], job: Job[object, object]) -> Plan:
    """The method's plan for a question that is the mean of one sample."""
    check_can_be_sampled(job.model, job.question)
    plan = planner.plan(job)
    if isinstance(job.model, Chain | Rules) and isinstance(job.question, Reach | Total):
        return searched_in(partial(space_of, job.model, job.question), plan, job)
    return plan


def searched_in(make_space: Callable[[], Space], plan: Plan, job: Job[object, object]) -> Plan:
    return replace(plan, routes=RouteSearch(make_space, fold_in(job.words, ROUTES)))
