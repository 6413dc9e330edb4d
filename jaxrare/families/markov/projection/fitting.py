"""Fitting the value function of one disjunct of the target to the states that were visited.

All transitions of the visited states are known exactly. Averaged within each level, they make a small chain, whose
solution is v as a function of the level. What the level does not tell is left in the residual of v = P v, and the
correction is fitted to that by least-squares temporal differences (Bradtke and Barto, 1996).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxrare.families.markov.projection.exploring import Visits
from jaxrare.families.markov.projection.guide import SHAPES, Guide, shapes_at
from jaxrare.families.markov.projection.lumped import Lumped
from jaxrare.numerics.logs import log_group_sum


@dataclass(frozen=True)
class _Tuning:
    # The ridge has a part in proportion to how much a feature changes, and a fixed one for a whole path.
    ridge: float = 1e-3
    prior: float = 0.2
    # This share of a level's weight goes to its visits equally.
    evenly: float = 0.3
    # A dead end has a residual of minus infinity.
    largest_residual: float = 4.0


_TUNING = _Tuning()


class Solution(NamedTuple):
    """For one value of the slopes. `offsets` has each level's mean correction, which `log_values` leave out.

    `within` is each visit's share of its level, and `share` that of the steps of a path that hits. `terms` has
    p·v(y)/v(x) for each transition.
    """

    chain: Lumped
    log_values: np.ndarray
    offsets: np.ndarray
    within: np.ndarray
    share: np.ndarray
    terms: np.ndarray
    residuals: np.ndarray
    steps: float

    @property
    def roughness(self) -> float:
        """The variance that the residuals would give the log-weight of a whole path, if they were independent."""
        return self.steps * float(self.share @ self.residuals**2)


class DisjunctData:
    """One disjunct's visits, and all their transitions that can go on to a hit. `levels` are those that were
    visited.
    """

    def __init__(self, guide: Guide, visits: Visits, disjunct: int) -> None:
        ahead, values = guide.ahead, guide.ahead.rules.values(np, visits.state)
        weights = values.rows("weights", "float64")
        total = weights.sum(axis=0)
        usable = (weights > 0) & ~np.asarray(ahead.is_blocked(values)) & values.rows("moving", "bool")
        if guide.in_steps or ahead.structure.is_discrete:
            self._takes = np.ones(len(total))
        else:
            self._takes = 1 / np.where(total > 0, total, max(total.max(), 1e-300))
        transition, self._source = np.nonzero(usable)
        self._log_chance = np.log(weights[transition, self._source] / total[self._source])
        with np.errstate(all="ignore"):
            self._level_after = guide.level_of(np, ahead.own_gap(values, visits.disjunct)[1][transition, self._source])
        self._level, self._log_visits = visits.level, visits.log_visits
        self.levels, self._lump = np.unique(visits.level, return_inverse=True)
        self.reaches_target = bool(np.any(self._level_after == 0))
        self._lump_after = self._lumps_of(self._level_after)
        self.start = int(np.argmin(np.abs(self.levels - ahead.first_gaps[disjunct])))
        self.basin = int(np.argmax(log_group_sum(self._log_visits, self._lump, len(self.levels))))

        self._features, pairs = ahead.features(values).T.astype(np.float64), ahead.structure.features
        changes = ahead.feature_changes(values)
        pair, visit = np.nonzero(usable[pairs.by_transition.owner] & (changes != 0))
        row = (np.cumsum(usable).reshape(usable.shape) - 1)[pairs.by_transition.owner[pair], visit]
        cells, shape = (row, pairs.by_number.owner[pair]), (len(transition), ahead.feature_count)
        self._changes = sparse.csr_array((changes[pair, visit].astype(np.float64), cells), shape)
        self.set_shapes(guide.climbing[disjunct], guide.basin[disjunct])

    def set_shapes(self, climbing: np.ndarray, basin: float) -> None:
        table = np.stack(shapes_at(np, np.arange(len(climbing)), climbing, basin), axis=1).astype(np.float64)
        self._shapes, self._shapes_after = table[self._level], table[self._level_after]

    def _lumps_of(self, levels: np.ndarray) -> np.ndarray:
        """The nearest level that was visited. The last lump is the target, and whatever lies beyond the visits."""
        middles = (self.levels[1:] + self.levels[:-1]) / 2
        is_beyond = levels == 0 if self.reaches_target else levels < self.levels[0]
        return np.where(is_beyond, len(self.levels), np.searchsorted(middles, levels))

    def _corrections(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In each visited state, and after each transition."""
        sums = self._features @ slopes.T
        after = np.einsum("ij,ij->i", self._shapes_after, sums[self._source] + self._changes @ slopes.T)
        return np.einsum("ij,ij->i", self._shapes, sums), after

    def solve(self, slopes: np.ndarray, rate: float) -> Solution:
        """With a discount at this `rate`."""
        lump, source, size = self._lump, self._source, len(self.levels)
        before, after = self._corrections(slopes)
        log_importance = self._log_visits + before
        within = np.exp(log_importance - log_group_sum(log_importance, lump, size)[lump])
        offsets = np.bincount(lump, within * before, size)
        before = before - offsets[lump]
        after = np.where(self._lump_after < size, after - np.append(offsets, 0)[self._lump_after], 0)
        log_ratios = self._log_chance + np.clip(after - before[source], -30, 30)
        cells = lump[source], self._lump_after
        flows = sparse.csr_array((within[source] * np.exp(log_ratios), cells), (size, size + 1))
        hits = flows[:, [size]].toarray()[:, 0]
        chain = Lumped(flows[:, :size], hits, np.bincount(lump, within * self._takes, size))
        chain = chain.bridged(self.start).damped(rate)

        log_values = chain.log_values(rate)
        terms = np.exp(np.minimum(log_ratios + np.append(log_values, 0)[self._lump_after] - log_values[cells[0]], 300))
        ratios = np.bincount(source, terms, len(lump)) / (1 + rate * self._takes)
        residuals = np.clip(np.log(np.maximum(ratios, 1e-300)), -_TUNING.largest_residual, _TUNING.largest_residual)
        stays = chain.visits(log_values, rate, self.start)
        # A state whose v is too low would count for nothing, and so never be put right. So each also counts for itself.
        within = (1 - _TUNING.evenly) * within + _TUNING.evenly / np.bincount(lump)[lump]
        share = within * (stays / stays.sum())[lump]
        return Solution(chain, log_values, offsets, within, share, terms, residuals, float(stays.sum()))

    def newton_step(self, slopes: np.ndarray, solved: Solution) -> tuple[np.ndarray, float]:
        """A change to the slopes, and how much it would change log v between the states of one level."""
        source, lump, size, count = self._source, self._lump, len(self.levels), len(self._lump)
        chance = solved.terms / np.maximum(np.bincount(source, solved.terms, count), 1e-300)[source]
        here = (self._shapes[:, :, None] * self._features[:, None]).reshape(count, -1)
        expected, spread = [], []
        for shape in self._shapes_after.T:
            by_source = sparse.csr_array((chance * shape, (source, np.arange(len(source)))), (count, len(source)))
            expected.append(by_source.sum(axis=1)[:, None] * self._features + (by_source @ self._changes).toarray())
            spread.append((solved.share[source] * chance * shape**2) @ self._changes.power(2))
        # Each level's own value is left to the small chain, so only what varies within a level is fitted.
        mean = sparse.csr_array((solved.within, (lump, np.arange(count))), (size, count))
        means = mean @ here
        onward = sparse.csr_array((chance, (source, self._lump_after)), (count, size + 1))[:, :size]
        centred = here - means[lump]
        sides = np.column_stack([centred - np.hstack(expected) + onward @ means, solved.residuals])
        system = (centred * solved.share[:, None]).T @ sides
        prior = _TUNING.prior / solved.steps
        ridge = np.diag(_TUNING.ridge * np.concatenate(spread) + prior)
        change = np.linalg.solve(system[:, :-1] + ridge, system[:, -1] - prior * slopes.ravel())
        return change.reshape(SHAPES, -1), float(np.sqrt(np.mean(mean @ (centred @ change) ** 2)))

    def table_row(self, log_values: np.ndarray, offsets: np.ndarray, levels: int) -> np.ndarray:
        """From the visited levels to all. Between the last one and the target, v goes on rising as it did."""
        every, unseen = np.arange(levels), 0 if self.reaches_target else self.levels[0] - 1
        slope = -log_values[self.basin] / (self.levels[self.basin] - unseen)
        row = np.interp(every, np.append(0, self.levels), np.append(0, log_values - slope * unseen))
        return row - np.interp(every, self.levels, offsets) * (every > 0)
