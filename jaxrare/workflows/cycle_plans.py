"""Long-run measures as ratios over regenerative cycles: the plans for their parts."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxrare.models.chains.chain import Chain, Reach, state_name
from jaxrare.models.long_run import CycleTotal, LongRun, closed_classes, cycle_problem, in_two_phases, started_at
from jaxrare.models.regeneration import Walker, regeneration_state
from jaxrare.models.rules.rules import Rules
from jaxrare.models.rules.transitions import describe_state
from jaxrare.models.totals import Total, event_of
from jaxrare.proposals.binding import ZERO_VARIANCE, bind
from jaxrare.proposals.parameters import kind_of
from jaxrare.proposals.proposal import Proposal, as_matrix, entries_of, table_for
from jaxrare.proposals.rules.phases import Phases, UntilEntered, Weighed
from jaxrare.runtime.errors import InputError
from jaxrare.workflows.methods import AUTO, SPLITTING, VALUE, ZVA, Choice
from jaxrare.workflows.planning import listed_if_cheap, make_plan, plan_from_rules, scheme_of
from jaxrare.workflows.plans import DirectPlan, LearnedPlan, Plan, SplittingPlan
from jaxrare.workflows.rule_plans import decided_at_start, rule_plan
from jaxrare.workflows.table_plans import table_plan

MEAN_TIME, RARE_SHARE, USUAL_SHARE = "mean time", "rare share", "usual share"


@dataclass(frozen=True)
class Ratio:
    """A mean time is `cycle` over `rare`. A long-run share is one of them over their sum: the two times in a cycle.

    A start other than the regeneration state `home` adds `lead`, and multiplies by the chance of `arriving`.
    """

    rare: Plan
    cycle: Plan
    form: str
    home: str
    lead: Plan | None = None
    arriving: Plan | None = None


def plan_any(
    model: Chain | Rules, question: Reach | Total | LongRun, choice: Choice, words: np.ndarray
) -> Plan | Ratio:
    if isinstance(question, LongRun):
        return _long_run(*_prepared(model, None, choice), question.states, words)
    if (
        isinstance(question, Reach)
        or question.steps is not None
        or choice.proposal is not None
        or choice.method == "crude"
    ):
        return make_plan(model, question, choice)
    return _until(*_prepared(model, event_of(question), choice), question, words)


def _prepared(model: Chain | Rules, reach: Reach | None, choice: Choice) -> tuple[Chain | Rules, Choice]:
    """The listed chain if there is one to be had, and a choice that does not try to list it again."""
    if kind_of(choice.proposal):
        raise InputError("Learned parameters are for a probability, not for a long-run measure.")
    settled, scheme = scheme_of(model, choice)
    from_rules = choice.method in (ZVA, VALUE, SPLITTING) or (choice.options or {}).get("per") == "command"
    found = model if from_rules else listed_if_cheap(model, reach, settled, scheme)
    if isinstance(found, str):
        return model, choice if choice.method == AUTO else replace(choice, max_states=0)
    return found, choice


def _ordinary(choice: Choice, model: Chain | Rules) -> Choice:
    """For the parts that are not rare."""
    listed = isinstance(model, Chain)
    method = AUTO if listed and choice.method in (AUTO, ZERO_VARIANCE) else "crude"
    return Choice(method, None, None, choice.max_states * listed, choice.deadline)


def _name(model: Chain | Rules, state: np.ndarray) -> str:
    return state_name(model, state[0]) if isinstance(model, Chain) else describe_state(model, state.tolist())


def _until(model: Chain | Rules, choice: Choice, total: Total, words: np.ndarray) -> Plan | Ratio:
    ends = model.mask(total.until) if isinstance(model, Chain) else total.until
    if isinstance(model, Chain):
        bind(model, total, "crude")  # Refuses an infinite expectation.
    walker = Walker(model, ends, words)
    if (state := regeneration_state(walker)) is None:
        return make_plan(model, total, choice)
    (moved, home), ordinary = started_at(model, state), _ordinary(choice, model)
    summed: dict[str, Any] = {"until": ends | home, "over": total.over}
    rare, cycle = (
        make_plan(moved, Reach(ends, home), choice),
        make_plan(moved, CycleTotal(total.reward, **summed), ordinary),
    )
    ratio = Ratio(rare, cycle, MEAN_TIME, _name(model, state))
    if model.start[state[0]] == 1 if isinstance(model, Chain) else np.all(walker.start == state):
        return ratio
    lead, arriving = (
        make_plan(model, part, ordinary)
        for part in (Total(total.reward, **summed), Reach(home, ends, ignore_at_start="nothing"))
    )
    return replace(ratio, lead=lead, arriving=arriving)


def _long_run(model: Chain | Rules, choice: Choice, states: Any, words: np.ndarray) -> Plan | Ratio:
    learns = choice.method == VALUE or bool({VALUE, "command"} & set((choice.options or {}).values()))
    if learns or (choice.method == SPLITTING and isinstance(model, Chain)):
        raise InputError(f"The method {choice.method!r} cannot estimate this long-run share. Use 'zva' or 'bfb'.")
    walked = model
    if isinstance(model, Chain):
        states, label = model.mask(states), closed_classes(model)
        closed = label >= 0
        if not len(np.intersect1d(label[closed & states], label[closed & ~states])):
            # Each closed class lies wholly in or out, so the share is the chance of ending in the former.
            return make_plan(model, Reach(closed & states), choice)
        if np.ptp(label[closed]):
            raise InputError("The chain has several closed classes, so no state regenerates it. Use `exact`.")
        if not model.start[closed].any():
            walked = copy.copy(model)
            walked.start = closed / closed.sum()
    state = regeneration_state(Walker(walked, None, words))
    if state is None or (isinstance(model, Chain) and not closed[state[0]]):
        raise InputError(
            "The chain does not regenerate: trial paths found no state that they all keep returning to. It may be "
            "absorbed, drift away, or be too spread out. Use `exact`, or a question with a time bound."
        )
    (moved, home), ordinary = started_at(model, state), _ordinary(choice, model)
    # The rare set is the one that the cycles do not start in.
    usual = bool(states[state[0]] if isinstance(moved, Chain) else decided_at_start(moved, Reach(states, home)))
    states = ~states if usual else states
    if isinstance(moved, Chain):
        rare = _listed_phases(moved, Reach(states, home), choice)
    else:
        rare = _rule_phases(moved, Reach(states, home), CycleTotal(states, until=home, over="time"), choice)
    rest = make_plan(moved, CycleTotal(~states, until=home, over="time"), ordinary)
    return Ratio(rare, rest, USUAL_SHARE if usual else RARE_SHARE, _name(model, state))


def _listed_phases(chain: Chain, reach: Reach, choice: Choice) -> Plan:
    choice, scheme = scheme_of(chain, choice)
    problem, before = cycle_problem(chain, reach.target), as_matrix(*bind(chain, reach, scheme)).matrix
    entries = entries_of(problem, table_for(problem.chain, Proposal(in_two_phases(before, chain.matrix, reach.target))))
    method = ZERO_VARIANCE if choice.method == ZVA else choice.method
    # The second copy of the states is bookkeeping, and does not count against the limit.
    plan = table_plan(problem, entries, replace(choice, method=method, max_states=2 * choice.max_states))
    return replace(plan, states_enumerated=plan.states_enumerated // 2)


def _rule_phases(rules: Rules, reach: Reach, inside: CycleTotal, choice: Choice) -> Plan:
    if choice.method in (AUTO, SPLITTING):
        before = plan_from_rules(rules, reach, choice, None, "The states are not listed.")
    else:
        before = make_plan(rules, reach, choice)
    if isinstance(before, LearnedPlan) and before.fallback is None:
        raise InputError("Without a table, nothing can be learned for a long-run share. Use 'auto', 'zva' or 'bfb'.")
    assert isinstance(before, DirectPlan)
    reason = before.reason and before.reason.replace("the probability", "a cycle's chance of entering the set")
    phased = _phased(before, rule_plan(rules, inside, "crude", "crude", None))
    assert phased is not None
    return replace(phased, reason=reason)


def _phased(before: DirectPlan | None, after: DirectPlan) -> DirectPlan | None:
    """With its fallbacks, but for those that learn."""
    if before is None or isinstance(before, LearnedPlan):
        return before and _phased(before.fallback, after)
    plan = replace(
        before,
        sampler=Phases(before.sampler, after.sampler),
        log_weight_bound=np.inf,
        is_probability=False,
        fallback=_phased(before.fallback, after),
        fault=after.fault,
    )
    if isinstance(plan, SplittingPlan):
        return replace(plan, sampler=Weighed(plan.sampler), importance=UntilEntered(plan.importance))
    return plan
