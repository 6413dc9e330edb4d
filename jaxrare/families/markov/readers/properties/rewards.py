"""Reward structures, and the questions about them."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

from jaxrare.families.markov.expressions.expression import BOOL, INT, REAL, Expr, constant
from jaxrare.families.markov.expressions.scope import Node, Scope
from jaxrare.families.markov.models.chain import Chain
from jaxrare.families.markov.models.origin import rules_of
from jaxrare.families.markov.models.rules import Rules, actions_of
from jaxrare.families.markov.models.transitions import action_weight, exit_rate
from jaxrare.families.markov.questions.measures import LongRunReward, Measure, RewardAt, RewardUpTo
from jaxrare.families.markov.questions.totals import Total
from jaxrare.families.markov.readers.explicit import RewardFiles
from jaxrare.families.markov.readers.prism_syntax import name_of
from jaxrare.families.markov.readers.properties.forms import Reward, Rewards, time_of
from jaxrare.runtime.errors import InputError, unknown

_NONE = "the model has no rewards ... endrewards. For the mean time to reach b, ask T=? [ F b ]."


def reward_measure(asked: Reward, scope: Scope, model: Chain | Rules) -> Measure:
    rules = rules_of(model)
    rewards, in_steps = _structure(asked.structure, scope, model, rules), model.type == "dtmc" or asked.timed is False
    if asked.timed and model.type == "dtmc":
        raise InputError("a DTMC has steps and no time.")
    if asked.kind == "I":
        assert asked.end is not None
        if in_steps and model.type == "ctmc":
            raise InputError("a reward at a step is not supported in a CTMC.")
        return RewardAt(rewards.states, time_of(asked.end, scope, in_steps))
    if asked.end is None:
        return (LongRunReward if asked.kind == "S" else RewardUpTo)(_in_a_unit_of_time(rewards, rules))
    if asked.kind == "C" and not in_steps:
        return RewardUpTo(_in_a_unit_of_time(rewards, rules), time_of(asked.end, scope, in_steps))
    reward = _in_a_unit_of_time(rewards, rules) if rules is None else _in_a_step(rewards, rules)
    if asked.kind == "C":
        return Total(reward, steps=int(time_of(asked.end, scope, in_steps)))
    until = scope.resolve(asked.end, BOOL, "a state formula")
    return Total(reward, until=until, over="time" if rules is None else "states left")


def _in_a_step(rewards: Rewards, rules: Rules) -> Expr:
    """A transition's reward, and the time spent in a state, are replaced by their means given the state. That keeps
    the expectation of the sum.
    """
    of_state, of_action = rewards
    if rules.type == "ctmc":
        of_state, of_action = constant(0.0), of_state + of_action
    return of_state + (of_action == 0).where(0.0, of_action / exit_rate(rules))


def _in_a_unit_of_time(rewards: Rewards, rules: Rules | None) -> Any:
    return (
        _in_a_step(rewards, rules)
        if rules is not None and rules.type == "dtmc"
        else rewards.states + rewards.transitions
    )


def _structure(
    chosen: str | Node | Callable[[Scope, Rules], Rewards] | None,
    scope: Scope,
    model: Chain | Rules,
    rules: Rules | None,
) -> Rewards:
    if callable(chosen):
        assert rules is not None
        return chosen(scope, rules)
    structures = scope.rewards
    if isinstance(files := structures.get(RewardFiles.KEY), RewardFiles):
        structures = files.structures()
    if not structures:
        raise InputError(
            _NONE if rules is not None else "the model has no rewards: no .srew or .trew file lies beside it."
        )
    name = str(scope.fixed(chosen, INT, "a reward structure's position")) if isinstance(chosen, Node) else chosen
    by_position = {str(position): items for position, items in enumerate(structures.values(), 1)}
    if (found := (by_position | structures).get(name or "1")) is None:
        raise unknown("reward structure", str(name), structures)
    if isinstance(found, Node):
        return Rewards(scope.resolve(found, REAL, "a reward"), constant(0.0))
    return Rewards(*found(model)) if rules is None else _of_items(found, scope, rules)


def _of_items(items: list[Any], scope: Scope, rules: Rules) -> Rewards:
    """Those between PRISM's `rewards` and `endrewards`."""
    of_states, of_actions = [constant(0.0)], [constant(0.0)]
    for item in items:
        *action, guard, value = item.children
        earned = scope.resolve(guard, BOOL, "a reward's guard").where(scope.resolve(value, REAL, "a reward"), 0.0)
        if action:
            of_actions.append(earned * _weight(rules, action[0] and str(action[0])))
        else:
            of_states.append(earned)
    return Rewards(*(reduce(operator.add, terms) for terms in (of_states, of_actions)))


def _weight(rules: Rules, action: str | None) -> Expr:
    named = [name for key in actions_of(rules) if (name := name_of(key)) is not None]
    if action is not None and action not in named:
        raise unknown("action", action, dict.fromkeys(named))
    weights = (action_weight(modules) for key, modules in actions_of(rules).items() if name_of(key) == action)
    return reduce(operator.add, weights, constant(0.0))
