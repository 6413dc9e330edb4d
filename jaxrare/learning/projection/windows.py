"""Following a guide with weight windows: an unbiased estimate, however poor the guide is.

Paths follow p·v. If v were exact, a path's weight times v would never change. Where it has drifted out of a window
around the mean, the path is split, or ended at random. So this is importance sampling where v is good, and splitting
where it is not. Each way has its own paths and its own window.

v cannot know what a step is worth that learning never saw. So a few paths stray into such steps, and the weight that
this costs them is no reason to end them.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxrare.learning.projection.population import Mover, copies_of, joined
from jaxrare.models.status import HIT, RUNNING
from jaxrare.numerics.logs import ZERO, log, log_group_sum, log_sum
from jaxrare.proposals.rules.guide import Particles
from jaxrare.runtime.peers import passed

# The window reaches this factor to either side.
_WIDTH = 2.0
# A path that outgrows the middle of the window by this factor waits to be split. Legs suit the bulk, and within one a
# rare path could gain so much that a sample seldom holds it.
_CEILING = 4.0
# Paths get fewer as their weight turns into hits. Hits count for less here, in case v is too low for the rest.
_TRUST_IN_V = 0.25
# Legs are lengthened until the log of weight times v has about this variance over one.
_DRIFT, _LONGEST_LEG = 0.25, 128
_LEAST_SURVIVAL = 1e-4


class Climb(NamedTuple):
    """`hits` have their way's share in their weights. The estimate is unbiased unless some paths were `unfinished`."""

    hits: Particles
    unfinished: int


def climb(move: Mover, paths: Particles, shares: np.ndarray, max_steps: int, deadline: float) -> Climb:
    """Each way keeps up to about its share of paths."""
    ways, hits, gained = len(shares), list[Particles](), np.full(len(shares), ZERO)
    steps, leg, worth = 0, 1, None
    while paths.size and steps < max_steps and not passed(deadline):
        leg = min(leg, max_steps - steps)
        (paths, where), steps = move(paths, leg), steps + leg
        hit = np.flatnonzero((paths.status == HIT) & (where.credit > 0))
        hits.append(paths.take(hit)._replace(log_weight=paths.log_weight[hit] + np.log(where.credit[hit])))
        gained = np.logaddexp(gained, log_group_sum(hits[-1].log_weight, hits[-1].way, ways))

        alive = np.flatnonzero((paths.status == RUNNING) & (paths.log_weight > ZERO))
        way, before = paths.way[alive], worth
        worth = (paths.log_weight + where.log_value)[alive]
        if before is not None and len(alive):
            drift = np.var(np.maximum(worth - before[alive], -3))
            leg = min(2 * leg, _LONGEST_LEG) if drift < _DRIFT / 2 else max(leg // 2, 1) if drift > 2 * _DRIFT else leg
        held = np.logaddexp(log_group_sum(worth, way, ways), gained + math.log(_TRUST_IN_V))
        wanted = np.exp(worth - held[way]) * shares[way]
        spared = np.exp(np.minimum(worth + paths.log_boost[alive] - held[way], 0)) * shares[way]
        wanted = np.maximum(wanted, np.minimum(spared, 1))
        wanted = np.where((wanted > 1 / _WIDTH) & (wanted < _WIDTH), 1.0, wanted)
        kept = copies_of(wanted, move.random)
        paths, worth = paths.take(alive[kept]), worth[kept] - np.log(wanted[kept])
        ceiling = (held + np.log(_CEILING / shares))[paths.way]
        paths = paths._replace(log_weight=paths.log_weight - np.log(wanted[kept]), ceiling=ceiling)
    return Climb(joined(hits) if hits else paths.take(np.zeros(0, int)), paths.size)


def to_their_ends(move: Mover, paths: Particles, max_steps: int, deadline: float) -> Particles:
    """In any order. Those that a limit stopped are still running."""
    ended, steps = [paths.take(np.zeros(0, int))], 0
    while paths.size and steps < max_steps and not passed(deadline):
        leg = min(_LONGEST_LEG, max_steps - steps)
        paths, steps = move(paths, leg)[0], steps + leg
        ended.append(paths.take(np.flatnonzero(paths.status != RUNNING)))
        paths = paths.take(np.flatnonzero(paths.status == RUNNING))
    return joined([*ended, paths])


def sojourn(move: Mover, hits: Particles, most: int, max_steps: int, deadline: float) -> tuple[float, int]:
    """The log of the hits' weights times their time in the target until they stop; and how many were unfinished.

    About the `most` are followed. As their chance of coming back to the target falls, ever more are ended at random.
    """
    if not hits.size:
        return ZERO, 0
    wanted = np.exp(hits.log_weight - log_sum(hits.log_weight)) * most
    kept = copies_of(wanted, move.random)
    paths = hits.take(kept)._replace(log_weight=hits.log_weight[kept] - np.log(wanted[kept]))
    paths.status[:], paths.inside[:], paths.ceiling[:] = RUNNING, True, np.inf
    total, steps, survived = ZERO, 0, np.ones(paths.size)
    while paths.size and steps < max_steps and not passed(deadline):
        leg = min(max(steps // 2, 16), _LONGEST_LEG, max_steps - steps)
        (paths, where), steps = move(paths._replace(earned=np.zeros(paths.size)), leg), steps + leg
        total = np.logaddexp(total, log_sum(paths.log_weight + log(paths.earned)))
        # The root allows for a v that is far too low.
        worthy = np.maximum(np.exp(np.minimum(where.log_value, 0) / 2) * _WIDTH, _LEAST_SURVIVAL)
        wanted = np.minimum(worthy / survived, 1) * (paths.status == RUNNING)
        kept = copies_of(wanted, move.random)
        paths = paths.take(kept)._replace(log_weight=paths.log_weight[kept] - np.log(wanted[kept]))
        survived = (survived * wanted)[kept]
    return float(total), paths.size
