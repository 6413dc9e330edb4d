"""The operators of a property, as either syntax gives them, and the meaning of a path formula."""

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any, Literal, NamedTuple

from jaxrare.families.markov.expressions.expression import BOOL, INT, REAL, Expr, constant
from jaxrare.families.markov.expressions.scope import Node, Scope, error_at
from jaxrare.families.markov.models.chain import MOST_STEPS, Chain, Reach
from jaxrare.families.markov.models.origin import rules_of
from jaxrare.families.markov.models.rules import Rules, actions_of
from jaxrare.families.markov.models.transitions import action_weight, exit_rate
from jaxrare.families.markov.questions.measures import Later, LongRunReward, Measure, RewardAt, RewardUpTo, complement
from jaxrare.families.markov.questions.totals import Total
from jaxrare.families.markov.readers.explicit import RewardFiles
from jaxrare.families.markov.readers.prism_syntax import name_of
from jaxrare.runtime.errors import InputError, unknown, whole_number

LTL = "a path formula inside another, or under &, | or =>, is LTL, which is not supported."


class Bound(NamedTuple):
    node: Node
    strict: bool = False


class Temporal(NamedTuple):
    """Of the op "temporal", whose arguments are the operands. `timed` is None where the model's type decides."""

    letter: str
    lower: Bound | None = None
    upper: Bound | None = None
    timed: bool | None = None


class Reward(NamedTuple):
    """The `structure` is a name, a position, None for the first, or a function that makes it. Its `kind` is PRISM's
    letter, and `end` is the time of I or C, or the goal of F.
    """

    structure: "str | Node | Callable[[Scope, Rules], Rewards] | None"
    kind: Literal["I", "C", "S", "F"]
    end: Node | None = None
    timed: bool | None = None


class Result(NamedTuple):
    """Of the op "result": P of a path formula, S of a set or of a number, T of a goal, or R."""

    letter: str
    body: Node | Reward
    text: str


class Rewards(NamedTuple):
    """For each state: its own reward, and the sum of its transitions' rewards times their weights.

    They are expressions, or for a matrix arrays.
    """

    states: Any
    transitions: Any


def has_path_formula(node: Node) -> bool:
    waiting = [node]
    while waiting and waiting[-1].op != "temporal":
        waiting += waiting.pop().args
    return bool(waiting)


def path_event(node: Node, scope: Scope, continuous: bool) -> Measure:
    is_negated = False
    while node.op == "!" and has_path_formula(node):
        node, is_negated = node.args[0], not is_negated
    if node.op != "temporal":
        plain = "P without a temporal operator (X, F, G, U, W or R) is not supported."
        raise error_at(node.where, LTL if has_path_formula(node) else plain)
    event = _after_one_step(node, scope, continuous) if node.value.letter == "X" else _event(node, scope, continuous)
    if (asked := complement(event) if is_negated else event) is None:
        raise error_at(node.where, LTL)
    return asked


def _after_one_step(node: Node, scope: Scope, continuous: bool) -> Reach:
    (inner,) = node.args
    if node.value != Temporal("X"):
        raise error_at(node.where, "a bound on X is not supported.")
    if inner.op != "temporal":
        return Reach(_states(inner, scope), constant(True), ignore_at_start="both")
    if inner.value.letter == "X":
        raise error_at(node.where, "X inside X is LTL, which is not supported.")
    event = _event(inner, scope, continuous)
    if not isinstance(event, Reach):
        raise error_at(node.where, "X before this bounded formula is LTL, which is not supported.")
    return replace(event, ignore_at_start="both")


def _states(node: Node, scope: Scope) -> Expr:
    return scope.resolve(node, BOOL, "a state formula")


def _event(node: Node, scope: Scope, continuous: bool) -> Reach | Later:
    temporal: Temporal = node.value
    letter, first_operand = temporal.letter, node.args[0]
    if len(node.args) == 2 and first_operand.op == "temporal" and first_operand.value.letter == "X":
        raise error_at(
            node.where,
            f"X a {letter} b means (X a) {letter} b, which is LTL and is not supported. "
            f"To start from the second state, write X (a {letter} b).",
        )
    operands = [_states(each, scope) for each in node.args]
    a, b = operands[0], operands[-1]
    # The path must `hold` until the `goal`. Before the interval begins it must be `waiting`.
    hold, goal, waiting = {
        "F": (constant(True), b, constant(True)),
        "G": (a, constant(False), constant(True)),
        "U": (a, b, a),
        "W": (a, b, a & ~b),
        "R": (b, a & b, ~a),
    }[letter]
    event = Reach(goal, ~hold, ignore_at_start="nothing", weak=letter in "GWR")
    first, last = _interval(temporal, scope)
    if first is None and last is None:
        return event
    if continuous and temporal.timed is not False:
        then = replace(event, time=None if last is None else last - (first or 0))
        return Later(first, waiting, then, escapes=letter in "WR") if first else then

    if any(end % 1 for end in (first, last) if end is not None):
        raise InputError("a bound on the steps must be a whole number.")
    least = 0 if temporal.lower is None else int(first or 0) + temporal.lower.strict
    most = None if temporal.upper is None else int(last or 0) - temporal.upper.strict
    bounded = replace(event, steps=(least, most))
    if not least or letter in "FGU":
        return bounded
    if continuous:
        raise InputError(f"a least number of steps on {letter} is not supported in a CTMC.")
    return Later(least, waiting, replace(event, steps=None if most is None else most - least), escapes=True)


def _interval(temporal: Temporal, scope: Scope) -> tuple[float | None, float | None]:
    first, last = (None if end is None else _time(end, scope) for end in (temporal.lower, temporal.upper))
    if last is not None and temporal.upper is not None:
        is_open = temporal.upper.strict or (temporal.lower is not None and temporal.lower.strict)
        if last < (first or 0) or (last == (first or 0) and is_open):
            raise InputError("the bounds leave no step or time.")
    return first, last


def _time(bound: Bound, scope: Scope) -> float:
    value = scope.fixed(bound.node, REAL, "a bound")
    if not 0 <= value < math.inf:
        raise InputError("a bound must be finite and not negative.")
    return value


def time_of(node: Node, scope: Scope, in_steps: bool) -> float:
    value = _time(Bound(node), scope)
    return whole_number("a bound on the steps", value, 0, MOST_STEPS) if in_steps else value


# Reward structures, and the questions about them.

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
