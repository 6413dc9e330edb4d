"""PRISM's reward structures, as what a step is expected to earn in each state."""

import operator
from functools import reduce

from jaxrare.formats.scope import Scope
from jaxrare.models.expressions import BOOL, REAL, Expr, constant
from jaxrare.models.rules.rules import Rules, actions_of
from jaxrare.models.rules.transitions import action_weight, exit_rate
from jaxrare.runtime.errors import InputError, unknown


def step_reward(rules: Rules | None, scope: Scope, name: str | None) -> Expr:
    """`name` is a structure's name or position, and None is the first.

    A transition's reward, and the time spent in a state, are replaced by their means given the state. That
    keeps the expectation of the sum.
    """
    if rules is None or not scope.rewards:
        raise InputError("the model has no rewards ... endrewards. For the mean time to reach b, ask T=? [ F b ].")
    by_position = {str(position): items for position, items in enumerate(scope.rewards.values(), 1)}
    items = (by_position | scope.rewards).get(name or "1")
    if items is None:
        raise unknown("reward structure", str(name), scope.rewards)
    of_states, of_actions = [constant(0.0)], [constant(0.0)]
    for item in items:
        *action, guard, value = item.children
        earned = scope.resolve(guard, BOOL, "a reward's guard").where(scope.resolve(value, REAL, "a reward"), 0.0)
        if action:
            of_actions.append(earned * _weight(rules, action[0]))
        else:
            of_states.append(earned)
    of_state, of_action = (reduce(operator.add, terms) for terms in (of_states, of_actions))
    if rules.type == "ctmc":
        of_state, of_action = constant(0.0), of_state + of_action
    return of_state + (of_action == 0).where(0.0, of_action / exit_rate(rules))


def _weight(rules: Rules, action: str | None) -> Expr:
    named = [key for key in actions_of(rules) if isinstance(key, str)]
    if action is not None and action not in named:
        raise unknown("action", str(action), named)
    keys = [str(action)] if action is not None else [key for key in actions_of(rules) if not isinstance(key, str)]
    return reduce(operator.add, (action_weight(actions_of(rules)[key]) for key in keys), constant(0.0))
