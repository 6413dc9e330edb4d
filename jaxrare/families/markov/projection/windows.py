"""Following a guide with weight windows: an unbiased estimate, however poor the guide is.

Paths follow p·v. If v were exact, a path's weight times v would never change. Where it has drifted out of a window
around the mean, the path is split, or ended at random. So this is importance sampling where v is good, and splitting
where it is not. Each disjunct has its own paths and its own window.

v cannot know what a step is worth that learning never saw. So a defensive mixture sends a few paths there, and the
weight that this costs them is no reason to end them.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxrare.families.markov.projection.guide import Particles
from jaxrare.families.markov.projection.population import Propagator, copies_of, joined
from jaxrare.numerics.logs import ZERO, log, log_group_sum, log_sum
from jaxrare.paths.status import HIT, RUNNING
from jaxrare.runtime.peers import passed

# The window reaches this factor to either side.
_WIDTH = 2.0
# A path that outgrows the middle of the window by this factor waits to be split. Segments suit the bulk, and within one
# a rare path could gain so much that a sample seldom holds it.
_CEILING = 4.0
# Paths get fewer as their weight turns into hits. Hits count for less here, in case v is too low for the rest.
_TRUST_IN_V = 0.25
# Segments are lengthened until the log of weight times v has about this variance over one.
_DRIFT, _LONGEST_SEGMENT = 0.25, 128
_LEAST_SURVIVAL = 1e-4
# After a hit: the share of the paths that is spared for those which took a defensive step; and the defensive steps
# that a path takes within the target, on average, in a first segment.
_SPARED, _DEFENSIVE_STEPS_WITHIN = 0.5, 0.2


class Climb(NamedTuple):
    """`hits` have their disjunct's share in their weights. The estimate is unbiased unless some paths were
    `unfinished`.
    """

    hits: Particles
    unfinished: int


def climb(move: Propagator, paths: Particles, shares: np.ndarray, max_steps: int, deadline: float) -> Climb:
    """Each disjunct keeps up to about its share of paths."""
    disjuncts, hits, gained = len(shares), list[Particles](), np.full(len(shares), ZERO)
    steps, segment, worth = 0, 1, None
    while paths.size and steps < max_steps and not passed(deadline):
        segment = min(segment, max_steps - steps)
        (paths, where), steps = move(paths, segment), steps + segment
        hit = np.flatnonzero((paths.status == HIT) & (where.credit > 0))
        hits.append(paths.take(hit)._replace(log_weight=paths.log_weight[hit] + np.log(where.credit[hit])))
        # At the target, v is the payoff of a hit at that time.
        gained = np.logaddexp(
            gained, log_group_sum(hits[-1].log_weight + where.log_value[hit], hits[-1].disjunct, disjuncts)
        )

        alive = np.flatnonzero((paths.status == RUNNING) & (paths.log_weight > ZERO))
        disjunct, before = paths.disjunct[alive], worth
        worth = (paths.log_weight + where.log_value)[alive]
        if before is not None and len(alive):
            drift = np.var(np.maximum(worth - before[alive], -3))
            segment = (
                min(2 * segment, _LONGEST_SEGMENT)
                if drift < _DRIFT / 2
                else max(segment // 2, 1)
                if drift > 2 * _DRIFT
                else segment
            )
        held = np.logaddexp(log_group_sum(worth, disjunct, disjuncts), gained + math.log(_TRUST_IN_V))
        wanted = np.exp(worth - held[disjunct]) * shares[disjunct]
        spared = np.exp(np.minimum(worth + paths.log_boost[alive] - held[disjunct], 0)) * shares[disjunct]
        wanted = np.maximum(wanted, np.minimum(spared, 1))
        wanted = np.where((wanted > 1 / _WIDTH) & (wanted < _WIDTH), 1.0, wanted)
        kept = copies_of(wanted, move.random)
        paths, worth = paths.take(alive[kept]), worth[kept] - np.log(wanted[kept])
        ceiling = (held + np.log(_CEILING / shares))[paths.disjunct]
        paths = paths._replace(log_weight=paths.log_weight - np.log(wanted[kept]), ceiling=ceiling)
    return Climb(joined(hits) if hits else paths.take(np.zeros(0, int)), paths.size)


def to_their_ends(move: Propagator, paths: Particles, max_steps: int, deadline: float) -> Particles:
    """In any order. Those that a limit stopped are still running."""
    ended, steps = [paths.take(np.zeros(0, int))], 0
    while paths.size and steps < max_steps and not passed(deadline):
        segment = min(_LONGEST_SEGMENT, max_steps - steps)
        paths, steps = move(paths, segment)[0], steps + segment
        ended.append(paths.take(np.flatnonzero(paths.status != RUNNING)))
        paths = paths.take(np.flatnonzero(paths.status == RUNNING))
    return joined([*ended, paths])


def sojourn(move: Propagator, hits: Particles, most: int, max_steps: int, deadline: float) -> tuple[float, int]:
    """The log of the hits' weights times what they earn until they stop; and how many were unfinished.

    About the `most` are followed.
    """
    if not hits.size:
        return ZERO, 0
    log_payoff = np.zeros(hits.size) if move.guide.schedule is None else _values_of(move, hits)
    # A hit that came by a rare step has little weight, but may stay far longer than the others.
    worth = hits.log_weight + log_payoff
    by_worth, as_sampled = (np.exp(each - log_sum(each)) for each in (worth, worth + hits.log_boost))
    wanted = np.maximum(by_worth, _SPARED * as_sampled) * most
    kept = copies_of(wanted, move.random)
    paths = hits.take(kept)._replace(log_weight=hits.log_weight[kept] - np.log(wanted[kept]))
    logs, unfinished = earnings(move, paths, log_payoff[kept], max_steps, deadline)
    return float(log_sum(logs)), unfinished


def _values_of(move: Propagator, paths: Particles) -> np.ndarray:
    return move(paths, 0)[1].log_value.astype(np.float64)


def earnings(
    move: Propagator, paths: Particles, log_payoff: np.ndarray | float, max_steps: int, deadline: float
) -> tuple[np.ndarray, int]:
    """For each hit, the log of its weight times what it earns; and how many were unfinished.

    As v falls below the payoff of the hit, so does the hope of earning more, and ever more paths are ended at random.
    """
    paths.status[:], paths.inside[:], paths.ceiling[:] = RUNNING, True, np.inf
    totals, number, survived = np.full(paths.size, ZERO), np.arange(paths.size), np.ones(paths.size)
    steps, log_payoff = 0, np.broadcast_to(log_payoff, paths.size)
    while paths.size and steps < max_steps and not passed(deadline):
        segment = min(max(steps // 2, 16), _LONGEST_SEGMENT, max_steps - steps)
        move.set_defensive_share(_DEFENSIVE_STEPS_WITHIN / (steps + segment))
        (paths, where), steps = move(paths._replace(earned=np.zeros(paths.size)), segment), steps + segment
        totals[number] = np.logaddexp(totals[number], paths.log_weight + log(paths.earned))
        # The root allows for a v that is far too low.
        hope = np.exp(np.minimum(where.log_value - log_payoff[number], 0) / 2)
        wanted = np.minimum(np.maximum(hope * _WIDTH, _LEAST_SURVIVAL) / survived, 1) * (paths.status == RUNNING)
        kept = copies_of(wanted, move.random)
        paths = paths.take(kept)._replace(log_weight=paths.log_weight[kept] - np.log(wanted[kept]))
        number, survived = number[kept], (survived * wanted)[kept]
    return totals, paths.size
