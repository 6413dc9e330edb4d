"""What `auto` tries on a rule-based model that has no table, in an order that its structure suggests."""

from dataclasses import replace
from functools import reduce

import numpy as np

from jaxrare.models.chains.chain import Reach
from jaxrare.models.program import evaluate
from jaxrare.models.rules.distance import progress_distance
from jaxrare.models.rules.events import clock_limit
from jaxrare.models.rules.exploration import Successors
from jaxrare.models.rules.rules import Rules
from jaxrare.models.rules.transitions import exit_rate
from jaxrare.proposals.biasing import BFB, biasing_of
from jaxrare.runtime.errors import InputError
from jaxrare.workflows.learned_plans import MULTIPLIERS, VALUE_FUNCTION, learned_plan
from jaxrare.workflows.methods import CE, VALUE, Choice
from jaxrare.workflows.plans import DirectPlan
from jaxrare.workflows.rule_plans import rule_plan, splitting_plan

_RARE, _WALK = 0.003, 8
# In operations of one step, and in units of distance.
_SMALL, _FAR = 200, 10


def _has_rare_steps(rules: Rules, reach: Reach, successors: Successors) -> bool:
    """On a short walk from the start. Splitting is slow to cross such a step, and biasing is made for it."""
    state, random = successors.initial, np.random.default_rng(0)
    if reach.time is not None and evaluate(exit_rate(rules), successors.columns(state), 1)[0] * reach.time < _RARE:
        return True
    for _ in range(_WALK):
        try:
            _, after, probability = successors(state)
        except InputError:
            return False  # A run reports it, if its paths get there.
        if probability.min() < _RARE:
            return True
        state = after[random.integers(len(after), size=1)]
    return False


def first_candidate(rules: Rules, reach: Reach, choice: Choice, obstacle: str) -> DirectPlan:
    """The others follow as its fallbacks."""
    successors, biased = Successors(rules), rule_plan(rules, reach, BFB, biasing_of(rules, BFB, None), None)
    small = successors.operations <= _SMALL
    far = evaluate(progress_distance(rules, reach.target), successors.columns(successors.initial), 1)[0] >= _FAR
    plans: list[DirectPlan] = [splitting_plan(rules, reach)]
    plans.append(learned_plan(rules, reach, replace(choice, method=CE), MULTIPLIERS))
    if small and far and reach.time is None and not clock_limit(reach):
        plans.insert(0, learned_plan(rules, reach, replace(choice, method=VALUE), VALUE_FUNCTION))
    early = _has_rare_steps(rules, reach, successors) or (small and reach.time is None)
    plans.insert(0 if early else len(plans), biased)
    return replace(reduce(lambda later, plan: replace(plan, fallback=later), reversed(plans)), reason=obstacle)
