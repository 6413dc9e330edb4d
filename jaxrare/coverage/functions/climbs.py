"""Running populations of subset simulation, and what comes of each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrare.coverage.functions.function import Function
from jaxrare.coverage.functions.subset import MOST_STAGES, Subset, Task
from jaxrare.engine.clock import Clock
from jaxrare.engine.hardware.devices import Device
from jaxrare.engine.hardware.memory import is_cpu
from jaxrare.numerics.logs import ZERO
from jaxrare.runtime.peers import passed
from jaxrare.smc.runner import Runner, each_of

# The stages between two looks from the host.
_STAGES = 24
# The populations that a GPU runs side by side.
_SIDE_BY_SIDE = 64


class Climb(NamedTuple):
    """How a population of a `task`, whose schedule it has filled, came to its `end`. `scores` has a row for each of its
    last particles, which share the probability exp(`log_estimate`) if it has arrived.
    """

    task: Task
    end: int
    log_estimate: float
    scores: np.ndarray
    evaluations: int
    was_invalid: bool


class Climber:
    """Runs populations of `size` particles, with so many `moves` at each stage. Needs float64."""

    def __init__(self, size: int, moves: int, devices: Sequence[Device], clock: Clock) -> None:
        self._moves = moves
        self.runner = Runner(size, devices, clock, 1 if is_cpu(devices[0]) else _SIDE_BY_SIDE, is_large=True)

    def run(
        self, function: Function, tasks: Sequence[Task], keys: np.ndarray, log_floor: float, deadline: float
    ) -> list[Climb]:
        """One that the time cuts short is still running."""
        model, runner, climbs = Subset(function, np.float64(log_floor), self._moves), self.runner, list[Climb]()
        for first in range(0, len(tasks), runner.width):
            batch = slice(first, first + runner.width)
            states = runner.start(model, keys[batch], tasks[batch])
            for stages in range(2 * _STAGES, MOST_STAGES + _STAGES, _STAGES):
                states = runner.advance(model, states, stages)
                if np.all(np.asarray(states.population.log_weights) == ZERO) or passed(deadline):
                    break
            for state in each_of(states, len(tasks[batch])):
                task, _, _, _, end, last, was_invalid = state.population.shared
                evaluations = int(state.steps) * self._moves * runner.size
                climbs.append(Climb(task, int(end), float(state.log_estimate), last.T, evaluations, bool(was_invalid)))
        return climbs
