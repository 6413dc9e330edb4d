"""The plans for a question that follows a path through time: a late interval, or a reward at or up to a time."""

import math
from dataclasses import replace
from functools import partial

from jaxrare.coverage.chains.rule_spaces import rule_course_space
from jaxrare.coverage.chains.table_spaces import chain_course_space
from jaxrare.methods.chains.planner import ChainPlanner, CourseJob
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job
from jaxrare.methods.searching import searched_in
from jaxrare.models.chains.chain import Chain
from jaxrare.models.questions.course import NEVER_STOPS, course_of
from jaxrare.models.questions.measures import Later, RewardAt, RewardUpTo
from jaxrare.models.rules.rules import Rules
from jaxrare.models.totals import EndlessError
from jaxrare.numerics.logs import ZERO
from jaxrare.runtime.budget import SIDE_WORK
from jaxrare.runtime.errors import LimitError
from jaxrare.solvers.answers import BEFORE_SAMPLING, Solution, Solver
from jaxrare.trust.verdict import Knowledge

Timed = Later | RewardAt | RewardUpTo


def course_plan(planner: ChainPlanner, job: Job[Chain | Rules, Timed]) -> Plan:
    course = course_of(job.question, job.model if isinstance(job.model, Chain) else None)
    asked, solution = job.about(job.model, course), _solved_if_cheap(job)
    if solution is None:
        return searched_course(planner.on_course(asked, Knowledge()), asked)
    if (log_value := float(solution.log_values[0])) == math.inf:
        raise EndlessError(NEVER_STOPS)
    plan = planner.on_course(asked, Knowledge(log_value))
    certain = 0.0 if log_value == ZERO else None
    return searched_course(replace(plan, states_enumerated=solution.states, certain=certain), asked)


def _solved_if_cheap(job: Job[Chain | Rules, Timed]) -> Solution | None:
    solver = Solver(job.max_states, BEFORE_SAMPLING._replace(solving_over_time=SIDE_WORK), job.deadline)
    try:
        return None if job.is_unsolved else solver.solve(job.model, job.question)
    except LimitError:
        return None


def searched_course(plan: Plan, job: CourseJob) -> Plan:
    if isinstance(job.model, Rules):
        return searched_in(partial(rule_course_space, job.model, job.question), plan, job)
    return searched_in(partial(chain_course_space, job.model, job.question), plan, job)
