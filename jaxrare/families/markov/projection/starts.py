"""Where the paths of projection start, and what a hit goes on to earn.

A target that is soon left again counts at a fixed time only if it was entered just before. The guide takes that from
the hits' `Payoffs`, and steers its paths to arrive then.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from jaxrare.families.markov.analysis.recurrence import Exits
from jaxrare.families.markov.projection.guide import DRIFT, FOLLOW, Particles
from jaxrare.families.markov.projection.population import Propagator, joined, started
from jaxrare.families.markov.projection.windows import climb, earnings, to_their_ends
from jaxrare.numerics.logs import ZERO, log, log_sum
from jaxrare.paths.status import RUNNING

# A repetition has a chain for every few paths, and at least this many. Each is seen this many times.
_FEWEST_CHAINS, _PATHS_FOR_A_CHAIN, _SNAPSHOTS = 256, 8, 24
# In units of the time in which the chain was seen to mix, from states that have already had that long.
_BURN_IN, _WATCHED = 0.4, 0.6
_NO_LIMIT = 2**62

_CLIMBERS, _FOLLOWED, _MOST_STEPS = 512, 4096, 10**6
# Beside the payoffs that were seen, this share of their mean goes to all times.
_DEFENSIVE = 0.25


class Starts(Protocol):
    """Each gives every disjunct its share of paths, whose weights sum to 1, or to a rate of leaving."""

    # A repetition with fewer paths would spend most of its time on starting them, or on empty lanes.
    fewest_paths: ClassVar[int]

    def rough(self, shares: np.ndarray, random: np.random.Generator) -> Particles:
        """Good enough to learn from."""

    def fresh(self, move: Propagator, shares: np.ndarray, deadline: float) -> Particles | None:
        """Independent of any others. None if the time ran out."""


@dataclass(frozen=True)
class FromState:
    state: np.ndarray
    horizon: float
    fewest_paths: ClassVar[int] = 256

    def rough(self, shares: np.ndarray, random: np.random.Generator) -> Particles:
        disjunct = np.repeat(np.arange(len(shares)), shares)
        return started(
            np.repeat(self.state[:, None], len(disjunct), axis=1), disjunct, self.horizon, -np.log(shares[disjunct])
        )

    def fresh(self, move: Propagator, shares: np.ndarray, deadline: float) -> Particles | None:
        return self.rough(shares, move.random)


@dataclass(frozen=True)
class FromSet:
    """Each repetition draws its own states from the long-run law, so that their noise shows in the interval."""

    exits: Exits
    fewest_paths: ClassVar[int] = 1024

    def rough(self, shares: np.ndarray, random: np.random.Generator) -> Particles:
        return self._leaving(self.exits.recurrent.states, shares, random)

    def fresh(self, move: Propagator, shares: np.ndarray, deadline: float) -> Particles | None:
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
        disjunct = np.repeat(np.arange(len(shares)), shares)
        picked, weights = self.exits.draw(states, len(disjunct), random)
        return started(picked, disjunct, 1.0, log(weights / shares[disjunct]))


class Payoffs(NamedTuple):
    """A hit's is its row's, which is at most 1, times its disjunct's."""

    of_rows: np.ndarray
    log_of_disjuncts: np.ndarray


def learn_payoffs(move: Propagator, starts: Starts, horizon: float, deadline: float) -> Payoffs | None:
    """None if too little was seen in time."""
    guide, random, disjuncts = move.guide, move.random, move.guide.ahead.disjuncts
    shares = np.full(disjuncts, max(_CLIMBERS // disjuncts, 32))
    hits = climb(move, starts.rough(shares, random), shares, _MOST_STEPS, deadline).hits
    if not hits.size:
        return None
    edges, rows = np.append(guide.edges, horizon), len(guide.edges)
    reached = np.unique(hits.disjunct)
    count, parts = max(_FOLLOWED // (rows * len(reached)), 4), []
    for disjunct in reached:
        own = hits.take(np.flatnonzero(hits.disjunct == disjunct))
        picked = own.take(random.choice(own.size, rows * count, p=np.exp(own.log_weight - log_sum(own.log_weight))))
        left = random.uniform(np.repeat(edges[:-1], count), np.repeat(edges[1:], count))
        parts.append(picked._replace(left=np.floor(left) if guide.in_steps else left, log_weight=np.zeros(len(left))))
    with move.at_task(FOLLOW):
        logs, unfinished = earnings(move, joined(parts), 0.0, _MOST_STEPS, deadline)
    if unfinished or logs.max() == ZERO:
        return None

    earned, widths = np.exp(logs - logs.max()).reshape(len(reached), rows, count).mean(axis=2), np.diff(edges) / horizon
    # A few paths seldom show a small payoff, so each row takes the largest of its neighbours'.
    padded = np.pad(earned, [(0, 0), (1, 1)])
    earned = np.maximum.reduce([padded[:, :-2], earned, padded[:, 2:]])
    of_reached = earned @ widths
    if not of_reached.any():
        return None
    of_rows = (earned / np.where(of_reached > 0, of_reached, 1)[:, None]).sum(axis=0) / np.count_nonzero(of_reached)
    of_disjuncts = np.full(disjuncts, of_reached[of_reached > 0].min())
    of_disjuncts[reached] = np.maximum(of_reached, of_disjuncts[reached])
    return Payoffs((of_rows + _DEFENSIVE) / (of_rows.max() + _DEFENSIVE), log(of_disjuncts))
