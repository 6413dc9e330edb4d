"""The plan for a sum until some states, and the parts that every ratio over cycles has."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxrare.families.markov.analysis.regeneration import Walker, regeneration_state
from jaxrare.families.markov.cycles.ratio import Form, Ratio
from jaxrare.families.markov.methods.auto import ChainAuto
from jaxrare.families.markov.methods.fixed import Crude
from jaxrare.families.markov.methods.planner import ChainJob, ChainPlanner
from jaxrare.families.markov.methods.searching import searched_plan
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.origin import describe_state, started_at, subset_of
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.proposals.binding import bind
from jaxrare.families.markov.proposals.schemes import CRUDE
from jaxrare.families.markov.questions.long_run import CycleTotal
from jaxrare.families.markov.questions.totals import Total, event_of
from jaxrare.families.table import AUTO
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job

AQuestion = TypeVar("AQuestion")


def until_plan(planner: ChainPlanner, job: Job[Chain | Rules, Total]) -> Plan:
    """A sum until some states: that of a cycle, over a cycle's chance of ending there."""
    job = listed_job(planner, job, event_of(job.question))
    model, total = job.model, job.question
    ends = subset_of(model, total.until)
    if isinstance(model, Chain):
        bind(model, total, CRUDE)  # Refuses an infinite expectation.
    walker = Walker(model, ends, job.key_data)
    if (state := regeneration_state(walker, job.limit.deadline)) is None:
        return searched_plan(planner, job)
    moved, home = started_at(model, state)
    rare = searched_plan(planner, job.about(moved, Reach(ends, home)))
    ordinary = {
        "a cycle": ordinary_plan(
            planner, job.about(moved, CycleTotal(total.reward, until=ends | home, over=total.over))
        )
    }
    if not walker.always_starts_in(state):
        lead, arriving = (
            Total(total.reward, until=ends | home, over=total.over),
            Reach(home, ends, ignore_at_start="nothing"),
        )
        ordinary["the way to the first cycle"] = ordinary_plan(planner, job.about(model, lead))
        ordinary["reaching the first cycle"] = ordinary_plan(planner, job.about(model, arriving))
    return Ratio(
        method=rare.method, form=Form.MEAN_TIME, cycles=cycles_from(model, state), rare=rare, ordinary=ordinary
    )


def listed_job(
    planner: ChainPlanner, job: Job[Chain | Rules, AQuestion], reach: Reach | None
) -> Job[Chain | Rules, AQuestion]:
    """About the listed chain if there is one to be had, and else with no leave to try listing it again."""
    sampling = planner.sampling(job)
    found = planner.listed_if_cheap(job, reach, sampling) if planner.lists_states else job.model
    if isinstance(found, str):
        # `auto` still lists the states of the dominant paths.
        return job if planner.name == AUTO else replace(job, max_states=0)
    return job.about(found, job.question)


def ordinary_plan(planner: ChainPlanner, job: ChainJob) -> Plan:
    """For a part that is not rare."""
    is_listed = isinstance(job.model, Chain)
    job = replace(job, proposal=None, max_states=job.max_states if is_listed else 0)
    return searched_plan(ChainAuto() if is_listed and planner.solves_cycles else Crude(), job)


def cycles_from(model: Chain | Rules, state: np.ndarray) -> str:
    return f"Cycles start and end in the state {describe_state(model, state.tolist())}."
