"""Where the paths of projection start: in the model's first state, or on leaving a recurrent set."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from jaxrare.learning.projection.population import Mover, started
from jaxrare.learning.projection.windows import to_their_ends
from jaxrare.models.rules.recurrence import Exits
from jaxrare.models.status import RUNNING
from jaxrare.numerics.logs import log
from jaxrare.proposals.rules.guide import DRIFT, Particles

# A repetition has a chain for every few paths, and at least this many. Each is seen this many times.
_FEWEST_CHAINS, _PATHS_FOR_A_CHAIN, _SNAPSHOTS = 256, 8, 24
# In units of the time in which the chain was seen to mix, from states that have already had that long.
_BURN_IN, _WATCHED = 0.4, 0.6
_NO_LIMIT = 2**62


class Starts(Protocol):
    """Each gives every way its share of paths, whose weights sum to 1, or to a rate of leaving."""

    # A repetition with fewer paths would spend most of its time on starting them, or on empty lanes.
    fewest_paths: ClassVar[int]

    def rough(self, shares: np.ndarray, random: np.random.Generator) -> Particles:
        """Good enough to learn from."""

    def fresh(self, move: Mover, shares: np.ndarray, deadline: float) -> Particles | None:
        """Independent of any others. None if the time ran out."""


@dataclass(frozen=True)
class FromState:
    state: np.ndarray
    horizon: float
    fewest_paths: ClassVar[int] = 256

    def rough(self, shares: np.ndarray, random: np.random.Generator) -> Particles:
        way = np.repeat(np.arange(len(shares)), shares)
        return started(np.repeat(self.state[:, None], len(way), axis=1), way, self.horizon, -np.log(shares[way]))

    def fresh(self, move: Mover, shares: np.ndarray, deadline: float) -> Particles | None:
        return self.rough(shares, move.random)


@dataclass(frozen=True)
class FromSet:
    """Each repetition draws its own states from the long-run law, so that their noise shows in the interval."""

    exits: Exits
    fewest_paths: ClassVar[int] = 1024

    def rough(self, shares: np.ndarray, random: np.random.Generator) -> Particles:
        return self._leaving(self.exits.recurrent.states, shares, random)

    def fresh(self, move: Mover, shares: np.ndarray, deadline: float) -> Particles | None:
        known, mixing = self.exits.recurrent.states, self.exits.recurrent.mixing
        chains = _FEWEST_CHAINS * max(int(shares.sum()) // _PATHS_FOR_A_CHAIN // _FEWEST_CHAINS, 1)
        snapshots = [known[:, move.random.integers(known.shape[1], size=chains)]]
        with move.at_task(DRIFT):
            for time in (_BURN_IN * mixing, *[_WATCHED * mixing / _SNAPSHOTS] * (_SNAPSHOTS - 1)):
                paths = to_their_ends(
                    move, started(snapshots[-1], np.zeros(chains), time, np.zeros(1)), _NO_LIMIT, deadline
                )
                if np.any(paths.status == RUNNING):
                    return None
                snapshots.append(paths.state)
        return self._leaving(np.hstack(snapshots[1:]), shares, move.random)

    def _leaving(self, states: np.ndarray, shares: np.ndarray, random: np.random.Generator) -> Particles:
        way = np.repeat(np.arange(len(shares)), shares)
        picked, weights = self.exits.draw(states, len(way), random)
        return started(picked, way, 1.0, log(weights / shares[way]))
