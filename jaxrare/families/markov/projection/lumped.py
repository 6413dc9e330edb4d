"""The small chain whose states are one disjunct's levels: its chance of a hit, discounted or over time."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxrare.families.markov.models.problem import reachable

# A table's rows are 1/32 of the bound wide, and narrower toward its end: four to each halving of the time left.
_TICKS = 2**15
_EDGE_TICKS = np.array(
    [0, *(k << shift for shift in range(10) for k in (4, 5, 6, 7)), *range(2**12, _TICKS + 1, 2**10)]
)
_SMALLEST, _UNSEEN_STEP = 1e-305, 0.01
# A row that is scaled loses this much, so that rounding cannot make it gain.
_LEAST_LOSS = 1e-9


def time_edges(horizon: float, in_steps: bool) -> np.ndarray:
    """The bounds of a table's rows, from 0 to the `horizon`."""
    edges = _EDGE_TICKS * (horizon / _TICKS)
    return np.ceil(edges) if in_steps else edges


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
        ticks = time_edges(horizon, True).astype(np.int64) if in_steps else _EDGE_TICKS
        powers = [step if in_steps else _exponential(step, np.append(self.takes, np.inf), horizon / _TICKS)]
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
