"""The cone of influence of some expressions: the commands that write what they read, those that write what those
commands read, and so on (Clarke, Grumberg and Peled, Model Checking, 1999).
"""

import itertools
from collections.abc import Sequence

from jaxrare.families.markov.expressions.expression import Expr, names_in
from jaxrare.families.markov.models.rules import Command, Rules, actions_of, with_actions


def bearing_on(rules: Rules, formulas: Sequence[Expr]) -> Rules:
    """The rules without the other commands.

    The `formulas` take the same values in the same order, and in continuous time at the same moments. Steps are fewer.
    """
    actions = {name: list(itertools.chain(*modules.values())) for name, modules in actions_of(rules).items()}
    writers = dict[str, set[object]]()
    for action, commands in actions.items():
        for name in (name for command in commands for _, updates in command.branches for name in updates):
            writers.setdefault(name, set()).add(action)
    chosen, read = set[object](), names_in(*formulas)
    while new := {action for name in read for action in writers.pop(name, ())} - chosen:
        chosen |= new
        read = names_in(*(node for action in new for command in actions[action] for node in _read_by(command)))
    return with_actions(rules, chosen)


def _read_by(command: Command) -> list[Expr]:
    nodes = [command.guard] if command.rate is None else [command.guard, command.rate]
    return nodes + [node for weight, updates in command.branches for node in (weight, *updates.values())]
