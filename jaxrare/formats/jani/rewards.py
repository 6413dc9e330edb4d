"""JANI's rewards: an expression that is accumulated over time, on leaving a state, or on each transition."""

import itertools
import operator
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce

from jaxrare.formats.properties.rewards import Rewards
from jaxrare.formats.scope import Node, Scope
from jaxrare.models.expressions import REAL, Expr, constant, names_in, variable
from jaxrare.models.rules.rules import Command, Rules, actions_of
from jaxrare.models.rules.transitions import exit_rate
from jaxrare.runtime.errors import InputError, shown

# The transient variables that a destination assigns, and their values.
Assigned = dict[str, Node]
# In a long-run reward that does not say what it accumulates: the transitions that assign what it reads.
ASSIGNING_STEPS = "assigning steps"


@dataclass
class Transients:
    """The `initial` value of each transient variable, and what each branch of a command has `assigned`."""

    initial: dict[str, Node] = field(default_factory=dict)
    assigned: dict[Command, list[Assigned]] = field(default_factory=dict)

    def rewards(self, node: Node, accumulate: Collection[str], scope: Scope, rules: Rules) -> Rewards:
        if "time" in accumulate and rules.type == "dtmc" and ASSIGNING_STEPS not in accumulate:
            raise InputError('a DTMC has no time to accumulate. For the rewards of its states, accumulate "exit".')
        in_state = scope.resolve(node, REAL, "a reward")
        of_states = in_state if "time" in accumulate or not accumulate else constant(0.0)
        of_transitions = [in_state * exit_rate(rules)] if "exit" in accumulate and rules.type == "ctmc" else []
        if "exit" in accumulate and rules.type == "dtmc":
            of_states = in_state
        if "steps" in accumulate or ASSIGNING_STEPS in accumulate:
            of_transitions += self._of_transitions(node, scope, rules, "steps" not in accumulate)
        return Rewards(of_states, reduce(operator.add, of_transitions, constant(0.0)))

    def _of_transitions(self, node: Node, scope: Scope, rules: Rules, only_assigning: bool) -> Iterator[Expr]:
        stand_ins = {name: variable(name, scope.definitions[name].type or REAL) for name in self.initial}
        read = names_in(_with_values(node, scope, stand_ins))
        if not only_assigning and (others := sorted(read - self.initial.keys())):
            raise InputError(
                f"a reward on steps that reads the variable {shown(others[0])} is not supported, since tools differ on "
                "whether that is its value before or after the step. Assign a transient variable on the edges."
            )
        unassigned = {name: self.initial[name] for name in read & self.initial.keys()}
        for modules in actions_of(rules).values():
            for choice in itertools.product(*(self._choices(commands, read) for commands in modules.values())):
                names = [name for _, assigned in choice for name in assigned]
                if len(set(names)) < len(names):
                    raise InputError(f"two synchronised edges both assign {shown(max(names, key=names.count))}.")
                if names or not only_assigning:
                    nodes = reduce(operator.or_, (assigned for _, assigned in choice), unassigned)
                    earned = _with_values(node, scope, {name: scope.resolve(each) for name, each in nodes.items()})
                    if not (earned.is_constant and earned.value == 0):
                        weight = reduce(operator.mul, (weight for weight, _ in choice))
                        yield (weight == 0).where(0.0, weight * earned)

    def _choices(self, commands: Sequence[Command], read: Collection[str]) -> list[tuple[Expr, Assigned]]:
        """One automaton's branches, with their weights. Those that assign nothing that is `read` count as one."""
        choices, others = list[tuple[Expr, Assigned]](), list[Expr]()
        for command in commands:
            every = self.assigned.get(command, [{}] * len(command.branches))
            for (chance, _), assigned in zip(command.branches, every, strict=True):
                weight = command.guard.where(chance if command.rate is None else command.rate * chance, 0.0)
                if relevant := {name: value for name, value in assigned.items() if name in read}:
                    choices.append((weight, relevant))
                else:
                    others.append(weight)
        return choices + ([(reduce(operator.add, others), {})] if others else [])


def _with_values(node: Node, scope: Scope, values: Mapping[str, Expr]) -> Expr:
    changed = scope.joined(Scope(values=dict(values)))
    return changed.resolve(node, REAL, "a reward")
