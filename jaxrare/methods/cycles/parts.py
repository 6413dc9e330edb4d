"""The plans for the parts of a ratio."""

import copy
from dataclasses import replace
from functools import partial
from typing import TypeVar, cast

import numpy as np

from jaxrare.learning.spaces import LeavingSpace, RuleSpace, TableSpace
from jaxrare.methods.chains.auto import ChainAuto
from jaxrare.methods.chains.fixed import Crude
from jaxrare.methods.chains.planner import ChainJob, ChainPlanner
from jaxrare.methods.chains.projection import Projection
from jaxrare.methods.chains.unlisted import decided_at_start, rule_plan
from jaxrare.methods.cycles.ratio import Form, Ratio
from jaxrare.methods.plan import OutOfTime, Plan
from jaxrare.methods.planner import Job
from jaxrare.methods.searching import searched_in, searched_plan
from jaxrare.methods.table import AUTO
from jaxrare.models.chains.chain import Chain, Reach, state_name
from jaxrare.models.long_run import CycleTotal, LongRun, closed_classes, cycle_problem, in_two_phases, started_at
from jaxrare.models.regeneration import Walker, regeneration_state
from jaxrare.models.rules.arrays import fits_arrays
from jaxrare.models.rules.recurrence import recurrent_set
from jaxrare.models.rules.rules import Rules, condition_of
from jaxrare.models.rules.transitions import describe_state
from jaxrare.models.totals import Total, event_of
from jaxrare.proposals.binding import bind
from jaxrare.proposals.proposal import Proposal, as_matrix, entries_of, table_for
from jaxrare.proposals.schemes import CRUDE
from jaxrare.proposals.summing import Summing
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError, LimitError
from jaxrare.runtime.peers import passed
from jaxrare.runtime.progress import announce

_NOT_REGENERATIVE = (
    "The chain does not regenerate: trial paths found no state that they all keep returning to. It may be "
    "absorbed, drift away, or be too spread out. Use `exact`, or a question with a time bound."
)
_TRY_A_SET = " If it is only spread out, the methods 'auto' and 'projection' can do with a set that recurs."
# In rough nanoseconds.
_MIXING_WORK = 2e10
AQuestion = TypeVar("AQuestion")


def until_plan(planner: ChainPlanner, job: Job[Chain | Rules, Total]) -> Plan:
    """A sum until some states: that of a cycle, over a cycle's chance of ending there."""
    job = _listed(planner, job, event_of(job.question))
    model, total = job.model, job.question
    ends = model.mask(total.until) if isinstance(model, Chain) else total.until
    if isinstance(model, Chain):
        bind(model, total, CRUDE)  # Refuses an infinite expectation.
    walker = Walker(model, ends, job.words)
    if (state := regeneration_state(walker, job.deadline)) is None:
        return searched_plan(planner, job)
    moved, home = started_at(model, state)
    rare = searched_plan(planner, job.about(moved, Reach(ends, home)))
    ordinary = {
        "a cycle": _ordinary(planner, job.about(moved, CycleTotal(total.reward, until=ends | home, over=total.over)))
    }
    starts_at_home = model.start[state[0]] == 1 if isinstance(model, Chain) else np.all(walker.start == state)
    if not starts_at_home:
        lead, arriving = (
            Total(total.reward, until=ends | home, over=total.over),
            Reach(home, ends, ignore_at_start="nothing"),
        )
        ordinary["the way to the first cycle"] = _ordinary(planner, job.about(model, lead))
        ordinary["reaching the first cycle"] = _ordinary(planner, job.about(model, arriving))
    return Ratio(method=rare.method, form=Form.MEAN_TIME, cycles=_cycles(model, state), rare=rare, ordinary=ordinary)


def share_plan(planner: ChainPlanner, job: Job[Chain | Rules, LongRun]) -> Plan:
    """A long-run share: a cycle's time in the set, over its whole time."""
    job = _listed(planner, job, None)
    model, states = job.model, job.question.states
    if not planner.takes_share(model):
        raise InputError(f"The method {planner.name!r} cannot estimate this long-run share. Use 'auto' or 'bfb'.")
    walked = model
    if isinstance(model, Chain):
        states, label = model.mask(states), closed_classes(model)
        closed = label >= 0
        if not len(np.intersect1d(label[closed & states], label[closed & ~states])):
            # Each closed class lies wholly in or out, so the share is the chance of ending in the former.
            return searched_plan(planner, job.about(model, Reach(closed & states)))
        if np.ptp(label[closed]):
            raise InputError("The chain has several closed classes, so no state regenerates it. Use `exact`.")
        if not model.start[closed].any():
            walked = copy.copy(model)
            walked.start = closed / closed.sum()
    has_choice = planner.takes_recurrent_set and isinstance(model, Rules) and fits_arrays(model)
    announce("looking for a state that recurs")
    state = regeneration_state(Walker(walked, None, job.words), job.last_moment, patient=not has_choice)
    if state is None and passed(job.last_moment):
        return OutOfTime(method=planner.name, step="looking for a state that recurs")
    if state is None and has_choice and isinstance(model, Rules):
        return _from_a_set(planner, job.about(model, job.question))
    if state is None or (isinstance(model, Chain) and not closed[state[0]]):
        raise InputError(_NOT_REGENERATIVE + _TRY_A_SET * (isinstance(model, Rules) and not has_choice))
    moved, home = started_at(model, state)
    # The rare set is the one that the cycles do not start in.
    usual = bool(states[state[0]] if isinstance(moved, Chain) else decided_at_start(moved, Reach(states, home)))
    states = ~states if usual else states
    if isinstance(moved, Chain):
        rare = _listed_phases(planner, job.about(moved, Reach(states, home)))
    else:
        rare = _rule_phases(planner, job.about(moved, Reach(states, home)))
    ordinary = {"a cycle": _ordinary(planner, job.about(moved, CycleTotal(~states, until=home, over="time")))}
    form = Form.USUAL_SHARE if usual else Form.RARE_SHARE
    return Ratio(method=rare.method, form=form, cycles=_cycles(model, state), rare=rare, ordinary=ordinary)


def _from_a_set(planner: ChainPlanner, job: Job[Rules, LongRun]) -> Plan:
    announce("looking for a set that recurs")
    try:
        asked = condition_of(job.model, job.question.states)
        recurrent = recurrent_set(job.model, asked, job.words, Budget(_MIXING_WORK, job.last_moment))
    except LimitError as error:
        if passed(job.last_moment):
            return OutOfTime(
                method=planner.name, step="waiting for the chain to forget its start, which it may never do"
            )
        raise LimitError(f"{error} {_NOT_REGENERATIVE}") from None
    projection = planner if isinstance(planner, Projection) else Projection()
    rare = searched_in(partial(LeavingSpace, recurrent), projection.from_set(recurrent), job)
    form = Form.COMPLEMENT if recurrent.is_usual else Form.ITSELF
    cycles = "No state recurs often, so cycles start on leaving a set of usual states."
    return Ratio(method=rare.method, form=form, cycles=cycles, rare=rare, ordinary={})


def _listed(
    planner: ChainPlanner, job: Job[Chain | Rules, AQuestion], reach: Reach | None
) -> Job[Chain | Rules, AQuestion]:
    """About the listed chain if there is one to be had, and else with no leave to try listing it again."""
    sampling = planner.sampling(job)
    found = planner.listed_if_cheap(job, reach, sampling) if planner.lists_states else job.model
    if isinstance(found, str):
        # `auto` still lists the states of the dominant paths.
        return job if planner.name == AUTO else replace(job, max_states=0)
    return job.about(found, job.question)


def _ordinary(planner: ChainPlanner, job: ChainJob) -> Plan:
    """For a part that is not rare."""
    is_listed = isinstance(job.model, Chain)
    job = replace(job, proposal=None, max_states=job.max_states if is_listed else 0)
    return searched_plan(ChainAuto() if is_listed and planner.solves_cycles else Crude(), job)


def _cycles(model: Chain | Rules, state: np.ndarray) -> str:
    name = state_name(model, state[0]) if isinstance(model, Chain) else describe_state(model, state.tolist())
    return f"Cycles start and end in the state {name}."


def _listed_phases(planner: ChainPlanner, job: Job[Chain, Reach]) -> Plan:
    """The method's proposal until the rare set is entered, and the chain's own after."""
    chain, reach = job.model, job.question
    problem, before = cycle_problem(chain, reach.target), as_matrix(*bind(chain, reach, planner.sampling(job))).matrix
    entries = entries_of(problem, table_for(problem.chain, Proposal(in_two_phases(before, chain.matrix, reach.target))))
    # The second copy of the states is bookkeeping, and does not count against the limit.
    plan = planner.on_table(replace(job, max_states=2 * job.max_states), problem, entries)
    return searched_in(partial(TableSpace, problem), replace(plan, states_enumerated=plan.states_enumerated // 2), job)


def _rule_phases(planner: ChainPlanner, job: Job[Rules, Reach]) -> Plan:
    before = planner.on_rules(job, "The states are not listed.")
    inside = CycleTotal(job.question.target, until=job.question.avoid, over="time")
    after = rule_plan(Crude.name, job.model, inside, CRUDE)
    if (phased := before.in_phases(cast(Summing, after.sampler), after.fault)) is None:
        raise InputError("Without a table, nothing can be learned for a long-run share. Use 'auto' or 'bfb'.")
    return searched_in(lambda: RuleSpace(job.model, job.question).time_inside(), phased, job)
