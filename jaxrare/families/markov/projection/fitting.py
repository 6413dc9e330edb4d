"""Fitting the value function of one disjunct of the target to the states that were visited.

All transitions of the visited states are known exactly. Averaged within each level, they make a small chain, whose
solution is v as a function of the level. What the level does not tell is left in the residual of v = P v, and the
correction is fitted to that by least-squares temporal differences (Bradtke and Barto, 1996).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxrare.families.markov.models.problem import reachable
from jaxrare.families.markov.projection.exploring import Visits
from jaxrare.families.markov.projection.guide import EDGE_TICKS, SHAPES, TICKS, Guide, shapes_at, time_edges
from jaxrare.numerics.logs import log_group_sum

# The small chain whose states are one disjunct's levels: its chance of a hit, discounted or over time.

_SMALLEST, _UNSEEN_STEP = 1e-305, 0.01
# A row that is scaled loses this much, so that rounding cannot make it gain.
_LEAST_LOSS = 1e-9


@dataclass(frozen=True)
class Lumped:
    """For one step from each level: the mean of `moves` to each level and `hits`, and the time that it `takes`.

    Both are multiplied by the ratio of a correction to v, so a row need not sum to 1.
    """

    moves: sparse.csr_array
    hits: np.ndarray
    takes: np.ndarray

    def discounted(self, rate: float) -> np.ndarray | None:
        """None if noise has made the chain gain weight faster than the `rate` takes it away."""
        matrix = sparse.csc_array(sparse.diags_array(1 + 1e-13 + rate * self.takes) - self.moves)
        try:
            # Without pivoting only the diagonal has subtractions, so small values keep their digits.
            factors = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0)
        except RuntimeError:
            return None
        return np.maximum(factors.solve(self.hits), _SMALLEST) if np.all(factors.U.diagonal() > 0) else None

    def bridged(self, start: int) -> "Lumped":
        """If no visit showed a way on from some level, so that the `start` cannot hit, that level gets a usual one."""
        chain, size = self, len(self.hits)
        onward = sparse.tril(self.moves, -1).sum(axis=1) + self.hits
        usual = float(np.median(onward[onward > 0])) if onward.any() else _UNSEEN_STEP
        while not (able := chain._can_hit())[start]:
            level = int(np.argmin(able))
            bridge = sparse.csr_array(([usual], ([level], [level])), (size, size + 1))
            # Column 0 is the target, and column i the level before level i.
            moves = sparse.diags_array(1 - usual * (np.arange(size) == level) / (1 + usual)) @ chain.moves
            chain = Lumped(moves + bridge[:, 1:], chain.hits + bridge[:, [0]].toarray()[:, 0], self.takes)
        return chain

    def _can_hit(self) -> np.ndarray:
        links = self.moves.tocoo()
        is_link = links.data > 0
        return reachable(len(self.hits), links.col[is_link], links.row[is_link], np.flatnonzero(self.hits))

    def damped(self, rate: float) -> "Lumped":
        """Safe to discount at half the `rate`, or more.

        Levels are eliminated in turn. Where noise has made the paths that return to one gain weight, its row is scaled
        to keep the weight. A loss at every level would spoil the basin, where paths take thousands of steps.
        """
        if self.discounted(rate / 2) is not None:
            return self
        moves, lost, scales = self.moves.toarray(), self.hits.copy(), np.ones(len(self.hits))
        for level, discount in enumerate(1e-13 + rate / 2 * self.takes):
            row, higher = moves[level], slice(level + 1, None)
            leaving = row[higher].sum() + lost[level]
            if 1 + discount - row[level] < (leaving + discount) / 2:
                scales[level] = (1 - _LEAST_LOSS) / (row[level] + leaving)
                row *= scales[level]
                lost[level] *= scales[level]
            sources = level + 1 + np.flatnonzero(moves[higher, level])
            visits = moves[sources, level] / (1 + discount - row[level])
            moves[sources, higher] += visits[:, None] * row[higher]
            lost[sources] += visits * (lost[level] + discount)
        return Lumped(sparse.diags_array(scales) @ self.moves, scales * self.hits, self.takes)

    def log_values(self, rate: float) -> np.ndarray:
        """Of a `damped` chain."""
        values = self.discounted(rate)
        assert values is not None
        return np.log(values)

    def visits(self, log_values: np.ndarray, rate: float, start: int) -> np.ndarray:
        """To each level, on a path that hits."""
        moves = self.moves.tocoo()
        ratios = np.exp(np.minimum(log_values[moves.col] - log_values[moves.row], 700))
        chances = np.minimum(moves.data * ratios / (1 + rate * self.takes[moves.row]), 1)
        matrix = (1 + 1e-7) * np.eye(len(log_values))
        matrix[moves.col, moves.row] -= chances
        return np.maximum(np.linalg.solve(matrix, np.arange(len(matrix)) == start), 1e-12)

    def rate_for(self, horizon: float, start: int) -> float:
        """The discount that stands in best for a time bound: under it, a hit takes that long on average."""
        low, high = 0.5 / horizon, 1e4 / horizon
        while high > 1.2 * low:
            rate = math.sqrt(low * high)
            mean_time = (self.log_values(rate)[start] - self.log_values(1.05 * rate)[start]) / (0.05 * rate)
            low, high = (rate, high) if mean_time > horizon else (low, rate)
        return low

    def over_time(self, horizon: float, in_steps: bool, payoffs: np.ndarray) -> np.ndarray:
        """For each row of a table and each level, the log of the mean payoff in the time that is left.

        A hit gets the `payoffs` of its row.
        """
        size = len(self.hits)
        step = np.zeros((size + 1, size + 1))
        step[:size, :size], step[:size, size], step[size, size] = self.moves.toarray(), self.hits, 1
        ticks = time_edges(horizon, True).astype(np.int64) if in_steps else EDGE_TICKS
        powers = [step if in_steps else _exponential(step, np.append(self.takes, np.inf), horizon / TICKS)]
        values, logs = np.append(np.zeros(size), 1.0), []
        for width, payoff in zip(np.diff(ticks).tolist(), payoffs, strict=True):
            values[size] = payoff
            while len(powers) < width.bit_length():
                powers.append(_squared(powers[-1]))
            for power in (power for bit, power in enumerate(powers) if width >> bit & 1):
                values = power @ values
            logs.append(np.log(np.clip(values[:size], _SMALLEST, 1e30)))
        # A row stands for its middle, unless one end has no value yet.
        later, earlier = np.array(logs), np.array([logs[0], *logs[:-1]])
        return np.where(earlier > math.log(_SMALLEST), (earlier + later) / 2, later)


def _squared(matrix: np.ndarray) -> np.ndarray:
    product = matrix @ matrix
    return np.where(product > _SMALLEST, np.minimum(product, 1e30), 0.0)


def _exponential(step: np.ndarray, takes: np.ndarray, time: float) -> np.ndarray:
    """The transitions in a short `time`, by uniformisation and squaring. No term is negative, so none cancels."""
    rates = 1 / takes
    squarings = max(math.ceil(math.log2(4 * time * rates.max())), 3)
    jumps = time * rates.max() / 2**squarings
    uniform = sparse.csr_array(step * (rates / rates.max())[:, None] + np.diag(1 - rates / rates.max()))
    term = total = np.eye(len(step))
    for count in range(1, 13):
        term = uniform @ term * (jumps / count)
        total = total + term
    total = total * math.exp(-jumps)
    for _ in range(squarings):
        total = _squared(total)
    return total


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
