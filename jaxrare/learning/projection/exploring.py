"""Visiting every level of every way, with weights that keep the model's own law within each level.

Paths are split and ended so that each band of levels holds about as many. Progress that is too rare for that is pushed.
"""

from typing import NamedTuple

import numpy as np

from jaxrare.learning.projection.population import Mover, copies_of, joined
from jaxrare.models.status import HIT, RUNNING
from jaxrare.numerics.logs import ZERO, log_group_sum
from jaxrare.proposals.rules.guide import Particles
from jaxrare.runtime.peers import passed

_BANDS = 64
# No band gets more than this share of the paths, so that they die out when their weight has drained away.
_FULLEST_BAND = 1 / 2
# In steps. A way that has had no hit gets more `_PATIENCE`.
_FIRST_LOOK, _PATIENCE, _LONGEST_LEG = 128, 1500, 8
# The most values of variables that are kept.
_TAPE = 2 * 10**7


class Visits(NamedTuple):
    """States, with the logs of their expected numbers of visits under the model, and of v when they were met."""

    state: np.ndarray
    way: np.ndarray
    level: np.ndarray
    log_visits: np.ndarray
    log_value: np.ndarray

    def take(self, index: np.ndarray) -> "Visits":
        return Visits(*(each.take(index, axis=-1) for each in self))


def thinned(visits: Visits, count: int, random: np.random.Generator) -> Visits:
    """At most about `count`, shared equally by the levels. A state is kept by its visits times v."""
    visits = visits.take(np.flatnonzero(visits.log_visits > ZERO))
    cells, cell = np.unique(visits.way.astype(np.int64) << 16 | visits.level, return_inverse=True)
    order, worth = np.argsort(cell, kind="stable"), visits.log_visits + visits.log_value
    wanted = np.minimum(
        np.exp(worth - log_group_sum(worth, cell, len(cells))[cell]) * max(count / max(len(cells), 1), 4), 1
    )
    kept = order[copies_of(wanted[order], random)]
    return visits.take(kept)._replace(log_visits=visits.log_visits[kept] - np.log(wanted[kept]))


class _Progress:
    """Whether exploring is done: no way has lately reached a new level, and no way's rate of hits still soars."""

    def __init__(self, ways: int) -> None:
        self.lowest, self.log_hits = np.full(ways, 2**30), np.full(ways, ZERO)
        self._lowest_before, self._hits_before, self._next_look = self.lowest.copy(), self.log_hits.copy(), _FIRST_LOOK

    def is_done(self, steps: int) -> bool:
        if steps < self._next_look:
            return False
        # Half as many steps again, so a steady rate makes a factor of 1.5, and one that began late somewhat more.
        done = np.all(self.lowest == self._lowest_before) and np.all(self.log_hits <= self._hits_before + np.log(4))
        self._lowest_before, self._hits_before, self._next_look = (
            self.lowest.copy(),
            self.log_hits.copy(),
            steps * 3 // 2,
        )
        return bool(done and (steps > _PATIENCE or np.all(self.log_hits > ZERO)))


def explore(move: Mover, paths: Particles, most_steps: int, deadline: float) -> tuple[Visits, np.ndarray]:
    """From these first `paths`. Also gives the log of the weight that hit, for each way."""
    guide, random, size = move.guide, move.random, paths.size
    ways, width = guide.ahead.ways, np.ceil(guide.ahead.first_gaps / _BANDS).astype(np.int64)
    peak, progress = np.full(ways * guide.levels, ZERO), _Progress(ways)
    (paths, where), tape, steps = move(paths, 0), list[Visits](), 0
    level, log_value = where.level, where.log_value
    while paths.size and steps < most_steps and not (steps and passed(deadline)) and not progress.is_done(steps):
        # Legs of random length, so that a periodic chain is seen in all of its phases.
        longest = min(1 + steps // 16, _LONGEST_LEG)
        stands_for = np.log((longest + 1) / 2)
        tape.append(Visits(paths.state, paths.way, np.maximum(level, 1), paths.log_weight + stands_for, log_value))
        if len(tape) % 64 == 0 and sum(each.state.size for each in tape) > _TAPE:
            tape = [thinned(joined(tape), _TAPE // len(paths.state) // 4, random)]
        leg = int(random.integers(1, longest + 1))
        (paths, where), steps = move(paths, leg), steps + leg

        hits = (paths.status == HIT) & (where.credit > 0)
        progress.log_hits = np.logaddexp(
            progress.log_hits, log_group_sum(paths.log_weight[hits], paths.way[hits], ways)
        )
        alive = np.flatnonzero((paths.status == RUNNING) & (paths.log_weight > ZERO))
        np.minimum.at(progress.lowest, paths.way[alive], where.level[alive])
        band = (paths.way * guide.levels + where.level // width[paths.way])[alive]
        worth = (paths.log_weight + where.log_value)[alive]
        peak = np.maximum(peak, log_group_sum(worth, band, len(peak)))
        wanted = np.exp(worth - peak[band])
        wanted *= size * min(1 / max(wanted.sum(), 1e-9), _FULLEST_BAND)
        wanted = np.where((wanted > 0.5) & (wanted < 2), 1.0, wanted)
        order = np.argsort(band, kind="stable")
        kept = order[copies_of(wanted[order], random)]
        paths, level, log_value = paths.take(alive[kept]), where.level[alive[kept]], where.log_value[alive[kept]]
        paths = paths._replace(log_weight=paths.log_weight - np.log(wanted[kept]))
    return joined(tape), progress.log_hits
