"""The plan of a method for any question."""

from typing import Any

from jaxrare.families.fault_trees.questions import check_can_be_sampled
from jaxrare.families.markov.cycles.long_run import long_run_plan
from jaxrare.families.markov.cycles.parts import until_plan
from jaxrare.families.markov.methods.planner import ChainPlanner
from jaxrare.families.markov.methods.searching import Timed, course_plan, searched_plan
from jaxrare.families.markov.questions.long_run import LongRun
from jaxrare.families.markov.questions.measures import LongRunReward
from jaxrare.families.markov.questions.totals import Total
from jaxrare.families.markov.readers.questions import markov_chain
from jaxrare.families.table import methods_for, planner_at
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job, Planner
from jaxrare.runtime.errors import InputError


def given_planner(job: Job[object, object]) -> Planner[Any]:
    """The one that samples the job's proposal as it is."""
    if (home := methods_for(job.model).given) is None:
        raise InputError("A walk or a network takes a method, not a proposal.")
    return planner_at(home)


def needs_cycles(planner: Planner[Any], job: Job[object, object]) -> bool:
    """Whether the answer is a ratio over regenerative cycles, and not the mean of one sample."""
    if not isinstance(planner, ChainPlanner):
        return False
    endless_sum = isinstance(job.question, Total) and job.question.steps is None
    return isinstance(job.question, LongRun) or (endless_sum and planner.sums_by_cycles)


def plan_for(planner: Planner[Any], job: Job[object, object]) -> Plan:
    check_can_be_sampled(job.model, job.question)
    if isinstance(job.question, Timed | LongRunReward):
        if not isinstance(planner, ChainPlanner) or (job.proposal is not None and isinstance(job.question, Timed)):
            raise InputError("A method or a proposal of your own cannot take this question. Use 'auto'.")
        model = markov_chain(job.model)
        if isinstance(job.question, LongRunReward):
            return long_run_plan(planner, job.about(model, job.question))
        return course_plan(planner, job.about(model, job.question))
    if isinstance(planner, ChainPlanner) and needs_cycles(planner, job):
        model = markov_chain(job.model)
        if isinstance(job.question, LongRun):
            return long_run_plan(planner, job.about(model, job.question))
        if isinstance(job.question, Total):
            return until_plan(planner, job.about(model, job.question))
    return searched_plan(planner, job)
