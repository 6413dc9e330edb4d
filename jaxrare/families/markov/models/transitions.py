"""The transitions that a model's rules offer, as one program that NumPy and JAX both run.

A transition takes one branch from each part of an action. Its probability is the product of their weights
over the total of all such products. That is a CTMC's jump chain, and also a DTMC's uniform choice between
enabled commands, since each command's probabilities sum to 1.
"""

import itertools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxrare.families.markov.expressions.expression import (
    BOOL,
    NO_VALUE,
    Expr,
    any_of,
    constant,
    names_in,
    roughly,
    where_undefined,
)
from jaxrare.families.markov.expressions.program import Program, compile_program, evaluate
from jaxrare.families.markov.models.chain import SHORT_OF_ONE
from jaxrare.families.markov.models.origin import describe_state
from jaxrare.families.markov.models.rules import Command, Rules, actions_of, enabled, variables_of
from jaxrare.runtime.errors import InputError, LimitError

MAX_BRANCHES = 20_000
MAX_TRANSITIONS = 100_000
# PRISM's tolerance, and the rounding of a probability like 1 - 0.9 - 0.1.
_SUM_TOLERANCE, _ROUNDING = 1e-5, 1e-14
# An action with no more transitions than this is written out as one part.
_WRITTEN_OUT = 16

Shape = tuple[tuple[tuple[tuple[str, ...], ...], ...], ...]


class Branch(NamedTuple):
    """As expressions, or as their values. `weight` is 0 unless enabled; `rise` is the change in level."""

    weight: Any
    moves: Any
    rise: Any
    updates: dict[str, Any]


class Layout(NamedTuple):
    """The static structure: for each action, part and branch, the variables that it writes."""

    program: Program
    actions: Shape

    def run(self, xp: ModuleType, constants: Any, variables: Mapping[str, Any]) -> tuple[Any, list[list[list[Branch]]]]:
        """Whether the state breaks a rule, and its branches."""
        values = iter(self.program.run(xp, constants, variables))

        def branch(written: tuple[str, ...]) -> Branch:
            return Branch(next(values), next(values), next(values), {name: next(values) for name in written})

        return next(values), [[list(map(branch, part)) for part in action] for action in self.actions]


def _faults(command: Command) -> Iterator[tuple[Expr, Expr, str]]:
    """For each check: when it fails, the number to show, and the message."""
    live = command.guard
    if command.rate is not None:
        rate = roughly(command.rate)
        yield live & ~((rate >= 0) & (rate < math.inf)), rate, "its rate is {}"
        live = live & (rate != 0)
    kind, least = ("rate", 0) if command.rate is None else ("probability", -_ROUNDING)
    for weight in (roughly(weight) for weight, _ in command.branches):
        yield live & ~((weight >= least) & (weight < math.inf)), weight, f"a {kind} is {{}}"
    if command.rate is not None:
        total = roughly(reduce(operator.add, (weight for weight, _ in command.branches)))
        yield live & (abs(total - 1) > _SUM_TOLERANCE), total, "its probabilities sum to {}, not to 1"


def _shortfalls(command: Command) -> Iterator[tuple[Expr, Expr, str]]:
    if command.rate is not None and len(command.branches) > 1:
        weights = [roughly(weight) for weight, _ in command.branches]
        total = reduce(operator.add, weights)
        is_short = any_of((weight > 0) & (1 - total > weight + _ROUNDING) for weight in weights)
        yield (
            command.guard & (roughly(command.rate) != 0) & is_short,
            total,
            f"its probabilities sum to {{}}. {SHORT_OF_ONE}",
        )


def _reads(command: Command) -> Iterator[tuple[Expr, Expr | None, str]]:
    """Each expression, the weight of the branch if only that reads it, and its name."""
    yield command.guard, None, "its guard"
    if command.rate is not None:
        yield command.rate, None, "its rate"
    for weight, updates in command.branches:
        yield weight, None, "a rate" if command.rate is None else "a probability"
        yield from ((new, weight, f"the new value of {name}") for name, new in updates.items())


def _undefined_faults(command: Command, undefined: Mapping[int, Expr]) -> Iterator[tuple[Expr, Expr, str]]:
    for node, weight, name in _reads(command):
        if id(node) in undefined:
            read = constant(True) if node is command.guard else command.guard
            read = read if weight is None else read & (roughly(weight) > 0)
            yield read & undefined[id(node)], constant(0), f"{name} {NO_VALUE}"


def change_of(old: Expr, new: Expr) -> Expr:
    if new is old:
        return constant(0)
    if old.type == BOOL:
        return new.where(1, 0) - old.where(1, 0)
    if new.op in ("+", "-") and new.args[0] is old:
        return new.args[1] if new.op == "+" else -new.args[1]
    return new - old


def _branches(rules: Rules, command: Command, directions: Mapping[str, int]) -> Iterator[Branch]:
    for weight, updates in command.branches:
        weight = weight if command.rate is None else command.rate * weight
        changes = {name: change_of(variables_of(rules)[name].node, new) for name, new in updates.items()}
        rises = (directions[name] * change for name, change in changes.items() if directions.get(name))
        usable = command.guard & (roughly(weight) > 0) & (roughly(weight) < math.inf)
        moves = any_of(change != 0 for change in changes.values())
        yield Branch(usable.where(weight, 0.0), moves, reduce(operator.add, rises, constant(0)), dict(updates))


def _joined(a: Branch, b: Branch) -> Branch:
    return Branch(a.weight * b.weight, a.moves | b.moves, a.rise + b.rise, a.updates | b.updates)


def _parts(rules: Rules, modules: Sequence[Sequence[Command]], directions: Mapping[str, int]) -> list[list[Branch]]:
    parts = [
        [branch for command in commands for branch in _branches(rules, command, directions)] for commands in modules
    ]
    written: set[str] = set()
    for commands, part in zip(modules, parts, strict=True):
        names = {name for branch in part for name in branch.updates}
        for name in sorted(names & written):
            raise InputError(f"{commands[0].where}: two synchronised modules both write {name}.")
        written |= names
    if math.prod(map(len, parts)) <= _WRITTEN_OUT:
        return [[reduce(_joined, branches) for branches in itertools.product(*parts)]]
    return parts


def action_weight(modules: Mapping[object, Sequence[Command]]) -> Expr:
    """The total weight of an action's transitions."""

    def weight_of(command: Command) -> Expr:
        total = reduce(operator.add, (weight for weight, _ in command.branches))
        if command.rate is not None:
            total = (roughly(command.rate) == 0).where(0.0, command.rate * total)
        return command.guard.where(total, 0.0)

    totals = [reduce(operator.add, map(weight_of, commands)) for commands in modules.values()]
    return totals[0] if len(totals) == 1 else enabled(modules).where(reduce(operator.mul, totals), 0.0)


def exit_rate(rules: Rules) -> Expr:
    """Self-loops count."""
    return reduce(operator.add, map(action_weight, actions_of(rules).values()), constant(0.0))


def check_size(rules: Rules) -> None:
    branches = transitions = 0
    for modules in actions_of(rules).values():
        sizes = [sum(len(command.branches) for command in commands) for commands in modules.values()]
        branches, transitions = branches + sum(sizes), transitions + math.prod(sizes)
        if branches > MAX_BRANCHES or transitions > MAX_TRANSITIONS:
            raise LimitError(
                f"{next(iter(modules.values()))[0].where}: the model passes the limit of {MAX_BRANCHES:,} branches, or "
                f"of {MAX_TRANSITIONS:,} transitions once its synchronised commands are multiplied out."
            )


def _actions(rules: Rules, directions: Mapping[str, int] | None) -> list[list[list[Branch]]]:
    check_size(rules)
    if not variables_of(rules):
        raise InputError("The model has no variable.")
    return [_parts(rules, list(modules.values()), directions or {}) for modules in actions_of(rules).values()]


def _check_names(rules: Rules, outputs: Sequence[Expr]) -> None:
    for name in sorted(names_in(*outputs) - variables_of(rules).keys()):
        raise InputError(f"A command reads {name}, which is a variable of another model.")


def multiplied_out(rules: Rules, directions: Mapping[str, int] | None = None) -> list[Branch]:
    """Every transition as one branch, in the order of a layout."""
    choices = itertools.chain(*(itertools.product(*parts) for parts in _actions(rules, directions)))
    transitions = [reduce(_joined, branches) for branches in choices]
    _check_names(rules, [part for each in transitions for part in (each.weight, *each.updates.values())])
    return transitions


def fault_of(rules: Rules, values: bool = True) -> Expr:
    """Where a state breaks a rule. That covers expressions without `values`, and probabilities that fall short of 1
    within the tolerance, only if asked.
    """
    return any_of(fault for _, fault, _, _ in _all_faults(rules, values=values))


def compile_rules(rules: Rules, directions: Mapping[str, int] | None = None) -> tuple[Layout, np.ndarray]:
    """The level is the sum of the variables, each times its direction."""
    outputs, shape = layout_outputs(rules, directions)
    program, constants = compile_program(outputs)
    return Layout(program, shape), constants


def layout_outputs(
    rules: Rules, directions: Mapping[str, int] | None = None, values: bool = True
) -> tuple[list[Expr], Shape]:
    """What a layout computes. Its first output is the `fault_of` the rules."""
    actions = _actions(rules, directions)
    outputs = [fault_of(rules, values)]
    for branch in (branch for action in actions for part in action for branch in part):
        outputs += [*branch[:3], *branch.updates.values()]
    _check_names(rules, outputs)
    return outputs, tuple(tuple(tuple(tuple(branch.updates) for branch in part) for part in each) for each in actions)


def _all_faults(rules: Rules, ranges: bool = False, values: bool = True) -> Iterator[tuple[Command, Expr, Expr, str]]:
    """A command that waits for a partner cannot fire, so its numbers do not matter."""
    commands = (command for modules in actions_of(rules).values() for command in itertools.chain(*modules.values()))
    undefined = where_undefined([node for command in commands for node, _, _ in _reads(command)]) if values else {}
    for modules in actions_of(rules).values():
        ready = enabled(modules) if len(modules) > 1 else constant(True)
        for command in itertools.chain(*modules.values()):
            partners = {module: others for module, others in modules.items() if undefined and command not in others}
            for fault, number, message in _undefined_faults(command, undefined):
                yield command, enabled(partners) & fault, number, message
            for fault, number, message in itertools.chain(
                _faults(command),
                _shortfalls(command) if values else (),
                _range_faults(rules, command) if ranges else (),
            ):
                yield command, ready & fault, number, message


def _range_faults(rules: Rules, command: Command) -> Iterator[tuple[Expr, Expr, str]]:
    for weight, updates in command.branches:
        for name, new in updates.items():
            if new.type != BOOL:
                low, high = variables_of(rules)[name].low, variables_of(rules)[name].high
                inside = (new >= low) & (new <= high) & (new % 1 == 0)
                yield (
                    command.guard & (weight > 0) & ~inside,
                    new,
                    f"it sets {name} to {{}}, outside its range {low}..{high}",
                )


def fault_in(rules: Rules, state: Sequence[object], otherwise: str = "its rates overflow") -> InputError:
    """Why `state` has no valid step."""
    variables = {name: np.asarray(value) for name, value in zip(variables_of(rules), state, strict=False)}
    for command, fault, number, message in _all_faults(rules, ranges=True):
        if evaluate(fault, variables, 1)[0]:
            value = evaluate(number, variables, 1)[0]
            text = message.replace(
                "{}", f"{value:.12g}" + (" (negative)" if value < 0 and "range" not in message else "")
            )
            return InputError(f"{command.where}: in the state {describe_state(rules, state)}, {text}.")
    return InputError(f"The state {describe_state(rules, state)} has no valid step: {otherwise}.")
