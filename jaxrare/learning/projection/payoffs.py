"""What a hit goes on to earn, by the time that is left at the hit.

A target that is soon left again counts at a fixed time only if it was entered just before. The guide takes that from
these payoffs, and steers its paths to arrive then.
"""

from typing import NamedTuple

import numpy as np

from jaxrare.learning.projection.population import Mover, joined
from jaxrare.learning.projection.starts import Starts
from jaxrare.learning.projection.windows import climb, earnings
from jaxrare.numerics.logs import ZERO, log, log_sum
from jaxrare.proposals.rules.guide import FOLLOW

_CLIMBERS, _FOLLOWED, _MOST_STEPS = 512, 4096, 10**6
# Beside the payoffs that were seen, this share of their mean goes to all times.
_DEFENSIVE = 0.25


class Payoffs(NamedTuple):
    """A hit's is its row's, which is at most 1, times its way's."""

    of_rows: np.ndarray
    log_of_ways: np.ndarray


def learn_payoffs(move: Mover, starts: Starts, horizon: float, deadline: float) -> Payoffs | None:
    """None if too little was seen in time."""
    guide, random, ways = move.guide, move.random, move.guide.ahead.ways
    shares = np.full(ways, max(_CLIMBERS // ways, 32))
    hits = climb(move, starts.rough(shares, random), shares, _MOST_STEPS, deadline).hits
    if not hits.size:
        return None
    edges, rows = np.append(guide.edges, horizon), len(guide.edges)
    reached = np.unique(hits.way)
    count, parts = max(_FOLLOWED // (rows * len(reached)), 4), []
    for way in reached:
        own = hits.take(np.flatnonzero(hits.way == way))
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
    of_ways = np.full(ways, of_reached[of_reached > 0].min())
    of_ways[reached] = np.maximum(of_reached, of_ways[reached])
    return Payoffs((of_rows + _DEFENSIVE) / (of_rows.max() + _DEFENSIVE), log(of_ways))
