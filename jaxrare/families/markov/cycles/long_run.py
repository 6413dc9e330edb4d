"""The plans for a long-run share, a long-run reward, and a sum until some states."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np

from jaxrare.families.markov.analysis.arrays import fits_arrays
from jaxrare.families.markov.analysis.traps import refuse_traps
from jaxrare.families.markov.coverage.rule_spaces import LeavingSpace, cycle_space
from jaxrare.families.markov.coverage.table_spaces import table_space
from jaxrare.families.markov.cycles.ratio import Form, Ratio
from jaxrare.families.markov.expressions.expression import Expr
from jaxrare.families.markov.methods.auto import ChainAuto, rescued
from jaxrare.families.markov.methods.ensemble import WeightedEnsemble
from jaxrare.families.markov.methods.fixed import Crude
from jaxrare.families.markov.methods.planner import ChainJob, ChainPlanner, decided_at_start, rule_plan
from jaxrare.families.markov.methods.projection import Projection
from jaxrare.families.markov.methods.searching import searched_functional, searched_in, searched_plan
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.origin import (
    always_starts_in,
    describe_state,
    listing_of,
    rules_of,
    started_at,
    subset_of,
    with_starts,
)
from jaxrare.families.markov.models.rules import Rules, condition_of, started_in
from jaxrare.families.markov.proposals.proposal import Proposal, as_matrix, bind, entries_of, table_for
from jaxrare.families.markov.proposals.schemes import CRUDE
from jaxrare.families.markov.questions.events import holds_at_start
from jaxrare.families.markov.questions.functional import functional_of, support_of
from jaxrare.families.markov.questions.measures import LongRunReward, RewardUpTo
from jaxrare.families.markov.questions.totals import (
    CycleTotal,
    LongRun,
    Total,
    checked_rewards,
    closed_classes,
    cycle_problem,
    event_of,
    in_two_phases,
)
from jaxrare.families.markov.recurrence import Mixed, Walker, mixed_states, recurrent_set, regeneration_state
from jaxrare.families.markov.samplers.summing import Inside, Summing
from jaxrare.families.table import AUTO
from jaxrare.methods.plan import OutOfTime, Plan
from jaxrare.methods.planner import Job
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError, LimitError
from jaxrare.runtime.peers import passed
from jaxrare.runtime.progress import announce
from jaxrare.trust.verdict import ExactReference

# The plan for a sum until some states, and the parts that every ratio over cycles has.

AQuestion = TypeVar("AQuestion")


def until_plan(planner: ChainPlanner, job: Job[Chain | Rules, Total]) -> Plan:
    """A sum until some states: that of a cycle, over a cycle's chance of ending there."""
    job = listed_job(planner, job, event_of(job.question))
    model, total = job.model, job.question
    ends = subset_of(model, total.until)
    if (chain := listing_of(model)) is not None:
        bind(chain, total, CRUDE)  # Refuses an infinite expectation.
    elif holds_at_start(rules_of(model), ends)[0]:
        return searched_plan(planner, job)
    if (state := regeneration_state(Walker(model, ends, job.key_data), job.limit.deadline)) is None:
        return searched_plan(planner, job)
    moved, home = started_at(model, state)
    rare = searched_plan(planner, job.about(moved, Reach(ends, home)))
    ordinary = {
        "a cycle": ordinary_plan(
            planner, job.about(moved, CycleTotal(total.reward, until=ends | home, over=total.over))
        )
    }
    if not always_starts_in(model, state):
        lead = Total(total.reward, until=ends | home, over=total.over)
        arriving = Reach(home, ends, ignore_at_start="nothing")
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
    is_listed = listing_of(job.model) is not None
    job = replace(job, proposal=None, max_states=job.max_states if is_listed else 0)
    return searched_plan(ChainAuto() if is_listed and planner.solves_cycles else Crude(), job)


def cycles_from(model: Chain | Rules, state: np.ndarray) -> str:
    return f"Cycles start and end in the state {describe_state(model, state.tolist())}."


# The plans for a long-run share, and for a long-run reward.

_NOT_REGENERATIVE = (
    "The chain does not regenerate: trial paths found no state that they all keep returning to. It may be "
    "absorbed, drift away, or be too spread out. Use `exact`, or a question with a time bound."
)
_LOOKING = "looking for a state that recurs"
_TRY_A_SET = " If it is only spread out, the methods 'auto' and 'projection' can do with a set that recurs."
# In rough nanoseconds.
_MIXING_WORK = 2e10
# A reward that is earned for this share of the time needs no steering. It is averaged along crude paths, after twice
# the time in which the chain was seen to mix.
_COMMON = 0.02
# The steps of a DTMC over which it is averaged are a multiple of this, which most periods divide.
_PERIODS = 60

LongRunJob = Job[Chain | Rules, LongRun | LongRunReward]


def long_run_plan(planner: ChainPlanner, job: LongRunJob) -> Plan:
    """A cycle's time in the set, or its reward, over its whole time."""
    job = listed_job(planner, job, None)
    chain = listing_of(job.model)
    if not planner.takes_share(is_listed=chain is not None):
        raise InputError(f"The method {planner.name!r} cannot estimate this long-run share. Use 'auto' or 'bfb'.")
    announce(_LOOKING)
    if chain is not None:
        return _of_listed(planner, job.about(chain, job.question))
    return _of_rules(planner, job.about(rules_of(job.model), job.question))


def _of_listed(planner: ChainPlanner, job: Job[Chain, LongRun | LongRunReward]) -> Plan:
    chain, asked = job.model, job.question
    if isinstance(asked, LongRun):
        states, rewards = chain.mask(asked.states), None
    else:
        states = (rewards := checked_rewards(chain, asked.reward)) > 0
    label = closed_classes(chain)
    closed = label >= 0
    is_pure = not len(np.intersect1d(label[closed & states], label[closed & ~states]))
    if is_pure and (rewards is None or not np.any(closed & states)):
        # Each closed class lies wholly in or out, so the share is the chance of ending in the former.
        return searched_plan(planner, job.about(chain, Reach(closed & states)))
    if np.ptp(label[closed]):
        raise InputError("The chain has several closed classes, so no state regenerates it. Use `exact`.")

    walked = chain if chain.start[closed].any() else with_starts(chain, np.flatnonzero(closed))
    state = regeneration_state(Walker(walked, None, job.key_data), job.limit.deadline)
    if state is None and passed(job.limit.deadline):
        return OutOfTime(method=planner.name, step=_LOOKING, is_probability=rewards is None)
    if state is None or not closed[state[0]]:
        raise InputError(_NOT_REGENERATIVE)
    moved, home = started_at(chain, state)
    cycle = job.about(moved, Reach(states, home))
    return _from_a_state(planner, cycle, rewards, bool(states[state[0]]), _listed_phases, cycles_from(chain, state))


def _of_rules(planner: ChainPlanner, job: Job[Rules, LongRun | LongRunReward]) -> Plan:
    rules, asked = job.model, job.question
    if isinstance(asked, LongRun):
        states, reward = condition_of(rules, asked.states), None
    else:
        states, reward = support_of(asked.reward), asked.reward
    has_choice = planner.takes_recurrent_set and fits_arrays(rules)
    state = regeneration_state(Walker(rules, None, job.key_data), job.limit.deadline, patient=not has_choice)
    if state is None and passed(job.limit.deadline):
        return OutOfTime(method=planner.name, step=_LOOKING, is_probability=reward is None)
    if state is None and has_choice:
        return _from_a_set(planner, job.about(rules, states), reward)
    if state is None:
        raise InputError(_NOT_REGENERATIVE + _TRY_A_SET)
    refuse_traps(rules, state, states if reward is None else reward)

    moved, home = started_at(rules, state)
    cycle, is_usual = job.about(moved, Reach(states, home)), bool(decided_at_start(moved, Reach(states, home)))
    ratio = _from_a_state(planner, cycle, reward, is_usual, _rule_phases, cycles_from(rules, state))
    entering = Reach(~states if is_usual and reward is None else states, home)
    space = partial(cycle_space, moved, entering, reward, is_rare=False)
    return replace(ratio, ordinary={name: searched_in(space, plan, job) for name, plan in ratio.ordinary.items()})


def _from_a_state(
    planner: ChainPlanner, job: Job[Any, Reach], reward: Any, is_usual: bool, phases: Callable[..., Plan], cycles: str
) -> Ratio:
    """The job's target is the set, in which alone any `reward` is earned, and it avoids the state where cycles start.

    The set `is_usual` if it holds that state. `phases` plans a cycle that is steered into a set.
    """
    model, states, home = job.model, job.question.target, job.question.avoid
    if reward is None:
        # The rare set is the one that the cycles do not start in.
        states, form = (~states, Form.USUAL_SHARE) if is_usual else (states, Form.RARE_SHARE)
        cycle = CycleTotal(~states, until=home, over="time")
    else:
        form, cycle = Form.REWARD, CycleTotal(1, until=home, over="time")
    if reward is not None and is_usual:
        # A cycle earns from its start, so there is no set to steer it to.
        rare = ordinary_plan(planner, job.about(model, CycleTotal(reward, until=home, over="time")))
    else:
        rare = phases(planner, job.about(model, Reach(states, home)), reward)
    ordinary = {"a cycle": ordinary_plan(planner, job.about(model, cycle))}
    return Ratio(method=rare.method, form=form, cycles=cycles, rare=rare, ordinary=ordinary)


def _from_a_set(planner: ChainPlanner, job: Job[Rules, Expr], reward: Expr | None) -> Plan:
    announce("looking for a set that recurs")
    try:
        mixed = mixed_states(job.model, job.key_data, Budget(_MIXING_WORK, job.limit.deadline))
    except LimitError as error:
        if passed(job.limit.deadline):
            step = "waiting for the chain to forget its start, which it may never do"
            return OutOfTime(method=planner.name, step=step, is_probability=reward is None)
        raise LimitError(f"{error} {_NOT_REGENERATIVE}") from None
    refuse_traps(job.model, mixed.states[:, 0], job.question if reward is None else reward)
    if reward is not None and mixed.share(job.model, job.question) > _COMMON:
        return _time_average(job, reward, mixed)
    recurrent = recurrent_set(job.model, job.question, mixed)
    if isinstance(planner, Projection):
        sampled: Plan = planner.from_set(recurrent, reward)
    else:
        sampled = rescued(
            Projection().from_set(recurrent, reward), WeightedEnsemble().of_the_search(False, ExactReference())
        )
    rare = searched_in(partial(LeavingSpace, recurrent, reward), sampled, job)
    form = Form.REWARD_ITSELF if reward is not None else Form.COMPLEMENT if recurrent.is_usual else Form.ITSELF
    cycles = "No state recurs often, so cycles start on leaving a set of usual states."
    return Ratio(method=rare.method, form=form, cycles=cycles, rare=rare, ordinary={})


def _time_average(job: Job[Rules, object], reward: Expr, mixed: Mixed) -> Plan:
    """Each path starts in a usual state, and is given time to forget it."""
    time = 2 * mixed.mixing if job.model.type == "ctmc" else _PERIODS * math.ceil(2 * mixed.mixing / _PERIODS)
    functional = functional_of(RewardUpTo(reward / time, time), opens=time)
    asked = job.about(started_in(job.model, mixed.states[:, 0].tolist()), functional)
    reason = (
        f"No state recurs often, so each path averages the reward over the times from {time:.3g} to {2 * time:.3g}."
    )
    return searched_functional(replace(Crude().on_functional(asked, ExactReference()), reason=reason), asked)


def _listed_phases(planner: ChainPlanner, job: Job[Chain, Reach], rewards: np.ndarray | None) -> Plan:
    """The method's proposal until the rare set is entered, and the chain's own after."""
    chain, reach = job.model, job.question
    problem = cycle_problem(chain, reach.target.astype(float) if rewards is None else rewards)
    before = as_matrix(*bind(chain, reach, planner.sampling(job))).matrix
    entries = entries_of(problem, table_for(problem.chain, Proposal(in_two_phases(before, chain.matrix, reach.target))))
    # The second copy of the states is bookkeeping, and does not count against the limit.
    plan = planner.on_table(replace(job, max_states=2 * job.max_states), problem, entries)
    return searched_in(partial(table_space, problem), replace(plan, states_enumerated=plan.states_enumerated // 2), job)


def _rule_phases(planner: ChainPlanner, job: Job[Rules, Reach], reward: Expr | None) -> Plan:
    before = planner.on_rules(job, "The states are not listed.")
    inside = CycleTotal(job.question.target if reward is None else reward, until=job.question.avoid, over="time")
    after = rule_plan(Crude.name, job.model, inside, CRUDE)
    if (phased := before.in_phases(Inside(cast(Summing, after.sampler), after.fault, reward))) is None:
        raise InputError("Without a table, nothing can be learned for a long-run share. Use 'auto' or 'bfb'.")
    return searched_in(partial(cycle_space, job.model, job.question, reward), phased, job)
