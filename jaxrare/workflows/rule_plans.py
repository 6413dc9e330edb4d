"""Plans that run straight from a model's rules."""

import math
from typing import Any

import numpy as np

from jaxrare.models.chains.chain import Reach
from jaxrare.models.chains.problem import outcome_at
from jaxrare.models.long_run import CycleTotal
from jaxrare.models.program import evaluate
from jaxrare.models.rules.events import with_conditions
from jaxrare.models.rules.rules import Rules, variables_of
from jaxrare.models.totals import Total, event_of
from jaxrare.numerics.logs import scientific
from jaxrare.proposals.importance import rule_importance
from jaxrare.proposals.rules.dominant import explore_dominant
from jaxrare.proposals.rules.rule_sampler import rule_sampler
from jaxrare.proposals.summing import Summing, rule_reward
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError
from jaxrare.workflows.methods import SPLITTING, ZVA
from jaxrare.workflows.plans import DirectPlan, SplittingPlan

_ABSORBED = "the chain is absorbed there and does not regenerate, or a reward is negative or infinite"
_UNENDING = "a reward is negative or infinite, or the path can never reach the states that end the sum"


def decided_at_start(rules: Rules, reach: Reach) -> float | None:
    start = {name: np.array([variable.initial]) for name, variable in variables_of(rules).items()}
    hit, stop = outcome_at(reach, 0, *(evaluate(condition, start, 1) for condition in (reach.target, reach.avoid)))
    return 1.0 if hit[0] else 0.0 if stop[0] else None


def rule_plan(rules: Rules, question: Reach | Total, method: str, scheme: Any, reason: str | None) -> DirectPlan:
    reach = with_conditions(rules, event_of(question))
    sampler, certain = rule_sampler(rules, reach, scheme), decided_at_start(rules, reach)
    if isinstance(question, Reach):
        return DirectPlan(sampler, method, reason, rules, certain, 0.0 if method == "crude" else math.inf, strays=True)
    return DirectPlan(
        Summing(sampler, rule_reward(rules, question)),
        method,
        reason,
        rules,
        None if certain is None else 0.0,
        strays=True,
        is_probability=False,
        fault=_ABSORBED if isinstance(question, CycleTotal) else _UNENDING,
    )


def splitting_plan(rules: Rules, reach: Reach) -> SplittingPlan:
    sampler, certain = rule_sampler(rules, reach, "crude"), decided_at_start(rules, reach)
    return SplittingPlan(sampler, SPLITTING, None, rules, certain, importance=rule_importance(rules, reach))


def zva_plan(rules: Rules, reach: Reach, max_states: int, budget: Budget, obstacle: str | None = None) -> DirectPlan:
    """With an `obstacle` to listing, this is `auto`'s choice, and is dropped if it promises little."""
    if (certain := decided_at_start(rules, reach)) is not None:
        return DirectPlan(None, ZVA, certain=certain)
    if max_states == 0:
        raise LimitError("The method 'zva' lists the states of the dominant paths, but --max-states is 0.")
    found = explore_dominant(rules, reach, max_states, budget, tentative=bool(obstacle))
    if found.sampler is None:
        return DirectPlan(None, ZVA, certain=0.0, states_enumerated=found.states)
    reason = (
        f"{obstacle + ' ' if obstacle else ''}The {found.states:,} states explored put the probability between "
        f"{scientific(found.log_hit)} and {scientific(found.log_bound)}."
    )
    bound = found.log_bound if reach.time is None else math.inf
    return DirectPlan(found.sampler, ZVA, reason, rules, None, bound, found.states, better="a larger --max-states")
