"""Markov chains given by guarded commands: the one form of PRISM, JANI and Python models."""

import copy
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np

from jaxrare.families.markov.expressions.expression import (
    BOOL,
    INT,
    LARGEST_INT,
    REAL,
    Expr,
    all_of,
    any_of,
    constant,
    expression,
    variable,
)
from jaxrare.families.markov.expressions.program import evaluate
from jaxrare.families.markov.models.origin import MarkovModel, origin_of, several_starts, with_starts
from jaxrare.runtime.errors import InputError, shown, unknown, whole_number

TYPES = ("dtmc", "ctmc")


@dataclass(frozen=True, eq=False)
class Variable:
    """A boolean has the range 0 to 1. `control` marks one that counts nothing, such as a location."""

    node: Expr
    low: int
    high: int
    initial: int
    control: bool = False

    @property
    def bounded(self) -> bool:
        return self.low > -LARGEST_INT and self.high < LARGEST_INT


@dataclass(frozen=True, eq=False)
class Command:
    """Each branch has a weight and the new values of variables. With a `rate`, weights are probabilities."""

    guard: Expr
    branches: Sequence[tuple[Expr, Mapping[str, Expr]]]
    where: str
    rate: Expr | None = None


class Rules(MarkovModel):
    """A Markov chain given by variables and guarded commands, simulated without listing its states.

    Args:
        type: "dtmc", where weights are probabilities and enabled commands are equally likely, or "ctmc",
            where weights are rates. A state with no enabled command, or whose rates are all 0, is a deadlock and
            has a self-loop.
        question: what is asked when no question is given.
    """

    def __init__(self, type: str, *, question: object = None) -> None:
        if type not in TYPES:
            raise unknown("model type", str(type), TYPES)
        self.type, self.question = type, question
        self._variables: dict[str, Variable] = {}
        self._labels: dict[str, Expr] = {}
        # For each action, the commands of each module that takes part. An unlabelled command is its own action.
        self._actions: dict[object, dict[object, list[Command]]] = {}

    def variable(self, name: str, low: int | None = None, high: int | None = None, *, initial: Any = None) -> Expr:
        """Add an integer, unbounded where a bound is None, or a boolean if `initial` is one.

        It starts at `initial`, or else at `low`, or else at 0.
        """
        if name in self._variables:
            raise InputError(f"The variable {shown(name)} is declared twice.")
        kind = BOOL if isinstance(initial, bool) else INT
        if kind == BOOL:
            low, high, initial = 0, 1, int(initial)
        initial = (low or 0) if initial is None else initial
        low = whole_number(
            f"The lower bound of {name}", -LARGEST_INT if low is None else low, -LARGEST_INT, LARGEST_INT
        )
        high = whole_number(f"The upper bound of {name}", LARGEST_INT if high is None else high, low, LARGEST_INT)
        initial = whole_number(f"The initial value of {name}", initial, low, high)
        self._variables[name] = Variable(variable(name, kind, max(-low, high), low < 0), low, high, initial)
        return self._variables[name].node

    def command(
        self,
        guard: object,
        *branches: tuple[Any, Mapping[Any, Any]],
        action: str | None = None,
        module: str | None = None,
    ) -> None:
        """Add a command whose `branches` are pairs of a weight and {variable: new value}.

        Commands with one `action` fire together, one from each `module` that has the action, and their
        weights multiply.
        """
        number = 1 + sum(len(commands) for modules in self._actions.values() for commands in modules.values())
        add_command(self, guard, branches, f"command {number}", action, module)

    def label(self, name: str, condition: object) -> None:
        """Name a set of states, for use in properties."""
        if name in self._labels:
            raise InputError(f"The label {shown(name)} is declared twice.")
        self._labels[name] = expression(condition, BOOL, "a label")

    @property
    def _rules(self) -> Self:
        return self

    @property
    def _is_bounded(self) -> bool:
        return all(variable.bounded for variable in self._variables.values())

    def _subset(self, states: object) -> Expr:
        return condition_of(self, states)

    def _likeliest_start(self) -> tuple[np.ndarray, float]:
        return np.array([each.initial for each in self._variables.values()]), 1.0

    def _with_users_start(self, start: object) -> Self:
        return cast(Self, _with_picked_start(self, start))

    def _only(self, state: np.ndarray) -> Expr:
        pairs = zip(self._variables.values(), state.tolist(), strict=True)
        return all_of(x.node == (bool(value) if x.node.type == BOOL else value) for x, value in pairs)

    def _started(self, starts: np.ndarray) -> Self:
        """Its variables hold the first."""
        return cast(Self, started_in(self, starts[0].tolist()))

    def _at_starts(self, node: Expr) -> np.ndarray:
        starts = self._origin.starts
        rows = np.array([[each.initial for each in self._variables.values()]]) if starts is None else starts
        return evaluate(node, dict(zip(self._variables, rows.T, strict=True)), len(rows))

    def _state_text(self, state: Sequence[Any]) -> str:
        pairs = zip(self._variables.items(), state, strict=False)
        return "(" + ", ".join(f"{n}={str(bool(x)).lower() if v.node.type == BOOL else x}" for (n, v), x in pairs) + ")"

    @property
    def _start_example(self) -> str:
        return ",".join(f"{name}=..." for name in list(self._variables)[:2])

    def __repr__(self) -> str:
        return f"Rules({self.type}, {len(self._variables)} variables, labels {list(self._labels)})"


def enabled(modules: Mapping[object, Sequence[Command]]) -> Expr:
    return all_of(any_of(command.guard for command in commands) for commands in modules.values())


def _can_fire(modules: Mapping[object, Sequence[Command]]) -> Expr:
    """A rate of 0 is no transition. A negative or undefined one counts, so that it is reported."""

    def has_rate(command: Command) -> Expr:
        rates = [weight for weight, _ in command.branches] if command.rate is None else [command.rate]
        return command.guard & any_of(rate != 0 for rate in rates)

    return all_of(any_of(map(has_rate, commands)) for commands in modules.values())


# The rest of the package reads `Rules` through the functions below, which are no part of its public API.


def variables_of(rules: Rules) -> dict[str, Variable]:
    return rules._variables


def actions_of(rules: Rules) -> dict[object, dict[object, list[Command]]]:
    return rules._actions


def started_in(rules: Rules, state: Sequence[int]) -> Rules:
    """A copy with these initial values."""
    moved = copy.copy(rules)
    pairs = zip(rules._variables.items(), state, strict=True)
    moved._variables = {name: replace(variable, initial=value) for (name, variable), value in pairs}
    return moved


def with_actions(rules: Rules, kept: Container[object]) -> Rules:
    """A copy with only these actions."""
    fewer = copy.copy(rules)
    fewer._actions = {action: modules for action, modules in rules._actions.items() if action in kept}
    return fewer


def add_command(
    rules: Rules,
    guard: object,
    branches: Sequence[Any],
    where: str,
    action: object,
    module: object,
    rate: object = None,
) -> Command:
    if not branches or not all(
        isinstance(b, tuple | list) and len(b) == 2 and isinstance(b[1], Mapping) for b in branches
    ):
        raise InputError("A command needs one or more branches, each a pair (weight, {variable: new value}).")
    checked = [(expression(weight, REAL, "a probability or rate"), _updates(rules, to)) for weight, to in branches]
    rate = constant(1) if rules.type == "dtmc" else None if rate is None else expression(rate, REAL, "a rate")
    command = Command(expression(guard, BOOL, "a guard"), checked, where, rate)
    rules._actions.setdefault(command if action is None else action, {}).setdefault(module, []).append(command)
    return command


def _updates(rules: Rules, updates: Mapping[Any, Any]) -> dict[str, Expr]:
    checked = {}
    for target, value in updates.items():
        name = target.value if isinstance(target, Expr) else target
        if name not in rules._variables:
            raise unknown("variable", str(name), rules._variables)
        checked[name] = expression(value, rules._variables[name].node.type, f"the new value of {name}")
    return checked


def labels_of(rules: Rules, built_in: bool = True) -> dict[str, Expr]:
    """The user's, and PRISM's `built_in` "init" and "deadlock"."""
    if not built_in:
        return rules._labels
    initial = all_of(
        v.node == (bool(v.initial) if v.node.type == BOOL else v.initial) for v in rules._variables.values()
    )
    return {"init": initial, "deadlock": ~any_of(map(_can_fire, rules._actions.values()))} | rules._labels


def condition_of(rules: Rules, states: object) -> Expr:
    if isinstance(states, str):
        labels = labels_of(rules)
        if states not in labels:
            raise unknown("label", states, labels)
        return labels[states]
    if isinstance(states, tuple) and not states:
        return constant(False)
    return expression(states, BOOL, "a set of states of a rule-based model (a label or a condition)")


def _with_picked_start(rules: Rules, values: object) -> Rules:
    """The initial states that have these `values`; or else the one state that the values and the others make."""
    variables = variables_of(rules)
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        example = ",".join(f"{name}=..." for name in list(variables)[:2])
        raise InputError(f"A rule-based model's start gives values to its variables, as in --start {example}")
    starts = origin_of(rules).starts
    starts = np.array([[each.initial for each in variables.values()]]) if starts is None else starts
    picked = starts.copy()
    for name, value in values.items():
        if name not in variables:
            raise unknown("variable", name, variables)
        variable = variables[name]
        if isinstance(value, bool) != (variable.node.type == BOOL):
            raise InputError(f"The start's {name} must be a {variable.node.type}, not {shown(value)}.")
        number = (
            value
            if isinstance(value, bool)
            else whole_number(f"The start's {name}", value, variable.low, variable.high)
        )
        picked[:, list(variables).index(name)] = number
    if (matching := np.all(picked == starts, axis=1)).any():
        return with_starts(rules, starts[matching])
    if np.any(picked != picked[0]):
        raise InputError(f"{several_starts(rules)}. None has these values, so give those of all the variables.")
    return with_starts(rules, picked[:1])
