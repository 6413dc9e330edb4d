"""Which commands can sway a question, and the variables among them that can take a value for good."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from jaxrare.families.markov.expressions.expression import Expr, names_in
from jaxrare.families.markov.expressions.ranges import Range, ranges_of
from jaxrare.families.markov.models.problem import reachable
from jaxrare.families.markov.models.rules import Command, Rules, actions_of, variables_of, with_actions
from jaxrare.runtime.errors import InputError

# The cone of influence of some expressions: the commands that write what they read, those that write what those
# commands read, and so on (Clarke, Grumberg and Peled, Model Checking, 1999).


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


# Variables that can take a value from which they never come back, such as a part that fails for good.
#
# However seldom that happens, it decides the long run, and a sample of cycles does not show it.

# The values that are followed on each side of a variable's own.
_REACH = 200

# When a branch can be taken, and the variable's new value.
_Write = tuple[Expr, Expr]


def refuse_traps(rules: Rules, state: np.ndarray, asked: Expr) -> None:
    """`state` is one that recurs. Each variable that bears on what is `asked` is followed alone, while the others may
    have any value.
    """
    variables, writes = variables_of(rules), _writes(bearing_on(rules, [asked]))
    home = dict(zip(variables, state.tolist(), strict=False))
    box = {name: Range(each.low, each.high) for name, each in variables.items()}
    read = names_in(asked, *(node for each in writes.values() for write in each for node in write))
    trapped = [name for name in variables if name in read]
    # A variable that cannot leave its value may keep a command of another from ever being taken.
    for _ in range(2):
        found = {name: _ways(name, writes[name], box, home[name]) for name in trapped}
        box |= {name: Range(home[name], home[name]) for name, (reached, _) in found.items() if len(reached) == 1}
        trapped = [name for name, (_, lost) in found.items() if len(lost)]
    for name in trapped:
        raise InputError(
            f"The chain does not regenerate: {name} can become {found[name][1][0]}, and then never {home[name]} again. "
            "However rare that is, it decides the long run. Use `exact`, or a question with a time bound."
        )


def _writes(rules: Rules) -> dict[str, list[_Write]]:
    found: dict[str, list[_Write]] = {name: [] for name in variables_of(rules)}
    for modules in actions_of(rules).values():
        for command in itertools.chain(*modules.values()):
            for weight, updates in command.branches:
                is_taken = command.guard & (weight * (1 if command.rate is None else command.rate) > 0)
                for name, new in updates.items():
                    found[name].append((is_taken, new))
    return found


def _ways(name: str, writes: list[_Write], box: Mapping[str, Range], home: int) -> tuple[np.ndarray, np.ndarray]:
    """The values that it can reach from its `home`, and those of them from which there is no way back."""
    least, most = box[name]
    values = np.arange(max(least, home - _REACH), min(most, home + _REACH) + 1)
    ranges = ranges_of([node for write in writes for node in write], {**box, name: Range(values, values)})
    steps = np.eye(len(values), dtype=bool)
    for is_taken, new in zip(ranges[::2], ranges[1::2], strict=True):
        can, low, high = (np.broadcast_to(each, len(values))[:, None] for each in (is_taken.high > 0, *new))
        # Beyond the values that are followed, it is taken to come back.
        is_beyond = (np.maximum(low, least) < values[0]) | (np.minimum(high, most) > values[-1])
        steps |= can & (((low <= values) & (values <= high)) | (is_beyond & (values == home)))
    source, destination = np.nonzero(steps)
    start = np.flatnonzero(values == home)
    onward, back = (reachable(len(values), *edges, start) for edges in ((source, destination), (destination, source)))
    return values[onward], values[onward & ~back]
