"""Short simulations in NumPy, which tell something of a model before anything is compiled."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrare.models.chains.chain import Reach
from jaxrare.models.rules.arrays import array_rules
from jaxrare.models.rules.rules import Rules
from jaxrare.models.rules.transitions import fault_in

# The spread of the logs of a walker's likings for the transitions.
_WILFULNESS = 1.0


class Move(NamedTuple):
    """`rate` is that of leaving the state before, and 1 in a DTMC. An `invalid` walker has stayed where it was."""

    after: np.ndarray
    rate: np.ndarray
    moving: np.ndarray
    invalid: np.ndarray
    weights: np.ndarray


def _running_sums(rows: np.ndarray) -> np.ndarray:
    """`cumsum` is slow along the first axis of an array with long rows."""
    if rows.shape[1] < 128:
        return np.cumsum(rows, axis=0)
    sums = np.array(rows)
    for row in range(1, len(sums)):
        sums[row] += sums[row - 1]
    return sums


class Stage(NamedTuple):
    """The walkers that go on, their `numbers`, and how many have just hit."""

    states: np.ndarray
    numbers: np.ndarray
    hits: int


class Walkers:
    """States have a column for each walker. `reach` holds expressions."""

    def __init__(self, rules: Rules, reach: Reach | None, random: np.random.Generator) -> None:
        self.rules, self.reach, self.random, self.arrays = rules, reach, random, array_rules(rules, reach)

    def start(self, count: int) -> np.ndarray:
        return np.repeat(self.arrays.start[:, None], count, axis=1)

    def work(self, count: int) -> float:
        """Of one step, in rough nanoseconds."""
        program = self.arrays.structure.program
        return 100_000 + 10_000 * len(program.stacks) + count * (80 + program.lines / 2)

    def likings(self, count: int) -> np.ndarray:
        """Walkers that choose by these, and not by the model's weights, take rare steps and spread far apart."""
        return np.exp(_WILFULNESS * self.random.standard_normal((self.arrays.structure.transitions, count)))

    def move(self, states: np.ndarray, likings: np.ndarray | None = None) -> Move:
        values = self.arrays.values(np, states)
        weights = values.rows("weights", "float64")
        through = _running_sums(weights if likings is None else likings * (weights > 0))
        chosen = np.sum(through <= self.random.random(states.shape[1]) * through[-1], axis=0)
        after, outside = self.arrays.after(values, chosen)
        invalid = outside | values.rows("faulty", "bool")[0] | ~np.isfinite(through[-1])
        rate = through[-1] if self.rules.type == "ctmc" else np.ones(len(chosen))
        return Move(np.where(invalid, states, after), rate, values.rows("moving", "bool")[0], invalid, weights)

    def checked_move(self, states: np.ndarray) -> Move:
        """As in the model, whose faults are raised."""
        move = self.move(states)
        for walker in np.flatnonzero(move.invalid)[:1]:
            raise fault_in(self.rules, states[:, walker].tolist())
        return move

    def delays(self, move: Move) -> np.ndarray:
        return self.random.exponential(size=len(move.rate)) / np.maximum(move.rate, 1e-300)

    def paths(self, count: int) -> Iterator[Stage]:
        """A stage for each step, until all have ended as the question has it. One that breaks a rule just ends."""
        assert self.reach is not None
        horizon = math.inf if self.reach.time is None else self.reach.time
        states, numbers, left = self.start(count), np.arange(count), np.full(count, horizon)
        while len(numbers):
            move = self.move(states)
            hit, stop, settled, _ = self.arrays.ending(np, move.after)
            left = left - self.delays(move) if horizon < math.inf else left
            hit = np.where(left > 0, np.where(move.moving, hit, settled), self.reach.weak) & ~move.invalid
            going = (left > 0) & move.moving & ~(hit | stop | move.invalid)
            states = move.after
            if not going.all():
                states, numbers, left = states[:, going], numbers[going], left[going]
            yield Stage(states, numbers, int(hit.sum()))
