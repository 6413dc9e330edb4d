"""A model's rules as operations on arrays, in NumPy or JAX.

A state has a row for each variable, and one for the clock if the question needs it. Further axes hold paths. They come
last, so that every operation runs along them.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxrare.families.markov.expressions.expression import BOOL, Expr, any_of, apply, constant
from jaxrare.families.markov.expressions.stacked import Stacked, Values, stack_up
from jaxrare.families.markov.models.chain import Reach
from jaxrare.families.markov.models.rules import Rules, actions_of, variables_of
from jaxrare.families.markov.models.transitions import Branch, change_of, fault_of, multiplied_out
from jaxrare.families.markov.questions.events import CLOCK, ending, ranges_of, without_value
from jaxrare.numerics.rows import RowSums, column

# Every transition is computed at every step, so the form has a limit of its own.
MOST_TRANSITIONS = 20_000
# From this many transitions on, arrays beat straight-line code in a kernel.
_WIDE = 32
# Added to any variable, this leaves its range.
_OUT_OF_RANGE = 2**31 - 1


class _Structure(NamedTuple):
    """A write is one transition's change to one variable. `writers` has its transition, and `written` its variable."""

    names: tuple[str, ...]
    program: Stacked
    ending: Stacked
    transitions: int
    writers: RowSums
    written: RowSums


@dataclass(frozen=True)
class ArrayRules:
    """`ranges` has the lowest, highest and initial values."""

    ranges: Any
    constants: Any
    end_constants: Any
    structure: _Structure = field(metadata={"static": True})

    @property
    def start(self) -> Any:
        return self.ranges[2]

    def values(self, xp: ModuleType, state: Any) -> Values:
        """Their groups are "weights", "rises", "faulty", "moving" and "changes", and those that the maker added."""
        return Values(xp, self.structure.program, self.constants, state)

    def after(self, values: Values, chosen: Any) -> tuple[Any, Any]:
        """The states after the transitions with these numbers, and whether they are out of range.

        A number beyond the last transition changes only the clock.
        """
        xp, state, structure = values.xp, values.state, self.structure
        taken = column(structure.writers.owner, state) == chosen
        after = state + structure.written(xp, xp.where(taken, values.rows("changes", "int32"), 0))
        low, high = column(self.ranges[0], state), column(self.ranges[1], state)
        if structure.names[-1] == CLOCK:
            is_clock = column(np.arange(len(state)) == len(state) - 1, state)
            after = xp.where(is_clock, xp.minimum(after + 1, high), after)
        return after, xp.any((after < low) | (after > high), axis=0)

    def ending(self, xp: ModuleType, state: Any) -> list[Any]:
        """The parts of the question's `Ending`, and whether it has no value."""
        values = Values(xp, self.structure.ending, self.end_constants, state)
        return list(values.rows("ending", "bool"))


def transition_count(rules: Rules) -> int:
    """With synchronised commands multiplied out."""
    return sum(
        math.prod(sum(len(command.branches) for command in commands) for commands in modules.values())
        for modules in actions_of(rules).values()
    )


def fits_arrays(rules: Rules) -> bool:
    return 0 < transition_count(rules) <= MOST_TRANSITIONS


def is_wide(rules: Rules, least: int = _WIDE) -> bool:
    """Whether it has many transitions, and not just because a few synchronised commands multiply out to many."""
    commands = (itertools.chain(*modules.values()) for modules in actions_of(rules).values())
    branches = sum(len(command.branches) for command in itertools.chain(*commands))
    return least <= transition_count(rules) <= min(2 * branches, MOST_TRANSITIONS)


def _whole_change(old: Expr, new: Expr) -> Expr:
    """One that fits an int32."""
    change = change_of(old, new)
    if old.type == BOOL or change.dtype == "int32":
        return change
    return ((abs(change) < _OUT_OF_RANGE) & (apply("floor", change) == change)).where(change, _OUT_OF_RANGE)


def array_rules(
    rules: Rules,
    reach: Reach | None = None,
    transitions: Sequence[Branch] | None = None,
    more: Mapping[str, Sequence[Expr]] | None = None,
    readings: Sequence[Expr] = (),
) -> ArrayRules:
    """`reach` holds expressions. `transitions` are the model's, `multiplied_out`.

    `more` has further groups of values, whose numbers are right only to rounding. Any `readings` are an exact one.
    """
    reach = reach or Reach(constant(False), constant(False))
    transitions = multiplied_out(rules) if transitions is None else transitions
    ranges, variables = ranges_of(rules, reach), variables_of(rules)
    row = {name: index for index, name in enumerate(ranges)}
    writes = [(number, name, new) for number, each in enumerate(transitions) for name, new in each.updates.items()]
    groups = {
        "weights": [each.weight for each in transitions],
        "rises": [each.rise > 0 for each in transitions],
        "faulty": [fault_of(rules)],
        "moving": [any_of((each.weight > 0) & each.moves for each in transitions)],
        "changes": [_whole_change(variables[name].node, new) for _, name, new in writes],
    }
    groups |= {"readings": list(readings)} if readings else {}
    program, constants = stack_up(groups, list(ranges), more)
    end_program, end_constants = stack_up({"ending": [*ending(reach), without_value(reach)]}, list(ranges))
    writers = RowSums([number for number, _, _ in writes], len(transitions))
    written = RowSums([row[name] for _, name, _ in writes], len(ranges))
    structure = _Structure(tuple(ranges), program, end_program, len(transitions), writers, written)
    return ArrayRules(np.array(list(ranges.values()), np.int32).T, constants, end_constants, structure)
