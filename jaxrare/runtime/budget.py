"""A limit on the work of an exact step."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxrare.runtime.errors import LimitError
from jaxrare.runtime.peers import interrupted, passed

# Listing and solving are side jobs of an estimate, so each gets about five seconds' work.
SIDE_WORK = 5e9
_BETWEEN_LOOKS = 2e7


class Unsolved(NamedTuple):
    """Why a solver gave up on a question. `listing` is the model's states or else why there are none, if it tried."""

    measure: object
    reason: str
    listing: Any


@dataclass
class Budget:
    """Work is counted in rough nanoseconds, so that a refusal does not depend on the machine's load."""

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
