"""From a user's arguments to a method, its plan and its run."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeGuard

import numpy as np

from jaxrare.api.load import load_proposal
from jaxrare.api.own.interface import Method
from jaxrare.api.own.planner import own_planner
from jaxrare.families.family import Model, family_of, methods_for
from jaxrare.families.markov.learning.cross_entropy import UpdateRule
from jaxrare.families.markov.questions.totals import LongRun
from jaxrare.families.table import AUTO
from jaxrare.methods.plan import Plan, Run
from jaxrare.methods.planner import AnyJob, Job, Planner
from jaxrare.runtime.budget import TimeLimit
from jaxrare.runtime.errors import whole_number
from jaxrare.runtime.options import Options
from jaxrare.runtime.peers import interrupted
from jaxrare.runtime.user_code import is_in_file
from jaxrare.trust.checks import OK, TIME_LIMIT
from jaxrare.trust.request import Request
from jaxrare.trust.stopping import unfinished

# A name in the table, `file.py:name`, or a user's own method or update rule.
MethodChoice = str | Method | type[Method] | UpdateRule | type[UpdateRule] | Callable[..., object]


def job_for(
    model: Model,
    question: object,
    proposal: object,
    max_states: int,
    limit: TimeLimit,
    key_data: np.ndarray,
) -> AnyJob:
    limits = load_proposal(proposal, model), whole_number("max_states", max_states, 0), limit, key_data
    model, question = family_of(model).asked(model, question)
    return Job(model, question, *limits)


def is_built_in(method: MethodChoice) -> TypeGuard[str]:
    return isinstance(method, str) and not is_in_file(method)


def planner_for(job: AnyJob, method: MethodChoice, options: Options) -> Planner[AnyJob]:
    if not is_built_in(method):
        return own_planner(method, options, job)
    if job.proposal is not None:
        # This refuses a model that takes no proposal, whatever the method.
        given = methods_for(job.model).given_planner()
        if method == AUTO:
            return given.configured(options, job.proposal)
    return methods_for(job.model).planner(method).configured(options, job.proposal)


def method_to_study(job: AnyJob, method: MethodChoice) -> MethodChoice:
    """A study is about learning, so there `auto` is the model's usual learner, if the question has one."""
    learners = methods_for(job.model).learners
    return learners[0] if method == AUTO and learners and not isinstance(job.question, LongRun) else method


def method_with_weights(job: AnyJob, method: MethodChoice) -> MethodChoice:
    return methods_for(job.model).weighted if method == AUTO and job.proposal is None else method


def answer(plan: Plan, question: object, key_data: np.ndarray, request: Request) -> Run:
    run = plan.run(key_data, request)
    if request.clock.has_stopped_run and plan.certain is None:
        run = replace(run, outcome=replace(run.outcome, stopped_by=TIME_LIMIT))
    outcome = run.outcome
    advice = unfinished(request.rule, outcome.width, outcome.stopped_by)
    is_named = any("--time-limit" in warning for warning in outcome.warnings + advice)
    if outcome.stopped_by == TIME_LIMIT and outcome.verdict != OK and not is_named and not interrupted():
        advice = ["The time limit stopped the run, which may be why it is in doubt. Raise --time-limit."]
    return run.warned(plan.why_certain(question) + advice)
