"""Limits on a run and on its steps.

Work is counted in rough nanoseconds of one fast core, from the size of the model and the steps that were taken. Plans
rest on such counts alone, so one call gives one answer whatever the load, the devices or the cache. The clock can only
stop a run, and the result then says so.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxrare.runtime.errors import LimitError
from jaxrare.runtime.peers import interrupted, passed

# Listing and solving are side jobs of an estimate, so each gets about five seconds' work.
SIDE_WORK = 5e9
# The most of a time limit that one such job may take.
SOLVING_SHARE = 0.5
_BETWEEN_LOOKS = 2e7


class Unsolved(NamedTuple):
    """Why a solver gave up on a question. `listing` is the model's states or else why there are none, if it tried."""

    measure: object
    reason: str
    listing: Any


@dataclass
class Budget:
    """The work that a step may still do. At the `deadline`, a monotonic time, it stops whatever is left."""

    work: float = 3e11
    deadline: float = math.inf
    # A look at the time may involve every process.
    _until_look: float = 0.0

    def spend(self, work: float, on: str = "Solving the chain") -> None:
        self.work -= work
        if self.work < 0:
            raise LimitError(f"{on} would take too long: it is too large, too deep or mixes too slowly.")
        self._until_look -= work
        if self._until_look <= 0:
            self._until_look = _BETWEEN_LOOKS
            if passed(self.deadline):
                raise LimitError(f"{on} {'was interrupted' if interrupted() else 'ran out of time'}.")

    @property
    def is_spent(self) -> bool:
        """For a step that can stop with what it has."""
        return self.work <= 0 or passed(self.deadline)


class TimeLimit(NamedTuple):
    """The `seconds` that were asked for, and the moment at which they end."""

    seconds: float = math.inf
    deadline: float = math.inf

    def work(self, share: float, most: float = math.inf) -> float:
        return min(share * self.seconds * 1e9, most)

    def budget(self, share: float, most: float = math.inf) -> Budget:
        return Budget(self.work(share, most), self.deadline)


NO_LIMIT = TimeLimit()
