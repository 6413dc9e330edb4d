"""Blanchet and Glynn's sampler for a heavy-tailed walk (L'Ecuyer, Blanchet, Tuffin and Glynn, 2007, section 4.5).

The increment is X + A, with X heavy. It should be drawn in proportion to its density times v = P(Z > a + distance
left), where Z has the integrated tail. Here A is drawn as it is, the range of X is cut into bins, and a bin is drawn
from a table of their integrals. Within it X keeps its own law, so the likelihood ratio is the bin's true probability
over the table's. That is exact, and errors of integration cost only variance.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxrare.families.static.laws import operations as ops
from jaxrare.families.static.laws.heavy import Weibull
from jaxrare.families.static.laws.light import Custom
from jaxrare.families.walks.model import Ruin
from jaxrare.families.walks.twists import require_negative_drift
from jaxrare.numerics.arrays import Leaf, Scalar
from jaxrare.numerics.logs import log, log_sum
from jaxrare.numerics.streams import Stream
from jaxrare.paths.sampler import Step
from jaxrare.paths.status import HIT, MISS, RUNNING
from jaxrare.runtime.errors import InputError

# The bins' edges over the jump that would hit: close together near 0 and on both sides of 1. There are 64 bins.
_NEAR = 2.0 ** -np.linspace(15, 1, 21)
_EDGES = np.concatenate([[0], _NEAR[:-1], 1 - _NEAR[::-1], [1], 1 + _NEAR, [np.inf]])
_DEPTH = 6
_ROWS, _SMALLEST, _LARGEST = 1024, 1e-3, 1e9
_LEAST_CHANCE = 2.0**-44


class Increment:
    """The increment as scale × heavy + shift + any light term, with the integrals that v needs. On the host."""

    def __init__(self, ruin: Ruin) -> None:
        terms = ops.terms(ruin.increment)
        heavy = [
            (law, scale)
            for law, scale in zip(terms.laws, terms.scales, strict=True)
            if not ops.is_light(law) and scale > 0
        ]
        others = [
            (law, scale) for law, scale in zip(terms.laws, terms.scales, strict=True) if ops.is_light(law) or scale < 0
        ]
        if len(heavy) != 1 or len(others) > 1 or any(isinstance(law, Custom) for law, _ in others):
            raise InputError(
                "A heavy-tailed increment is one heavy term, plus a number and at most one other standard law."
            )
        law: Any = heavy[0][0]
        self.heavy = law
        if isinstance(heavy[0][0], Weibull) and law.shape >= 1:
            raise InputError("A Weibull tail is heavy only for a shape below 1.")
        self.scale, self.shift, self.other = float(heavy[0][1]), float(terms.shift), others[0] if others else None
        scores = np.linspace(-6, 6, 61) if others else np.zeros(1)
        self._log_weights = -(scores**2) / 2 - log_sum(-(scores**2) / 2)
        self._rest = np.full(len(scores), self.shift)
        for law, scale in others:
            self._rest += scale * np.asarray(ops.value(law, ops.from_normal(law, scores)))
        self.mean = self.scale * math.exp(ops.log_stop_loss(self.heavy, np.zeros(())))
        self.drift = self.mean + float(np.exp(self._log_weights) @ self._rest)
        require_negative_drift(self.drift if abs(self.drift) > 1e-7 * self.mean else 0.0)
        self._grid = np.linspace(0, math.log1p(100 * _LARGEST * (1 + ruin.level / self.mean)), 8000)
        excess = self.mean * np.expm1(self._grid)[:, None] - self._rest
        stop_loss = np.logaddexp(
            ops.log_stop_loss(self.heavy, np.maximum(excess, 0) / self.scale) + math.log(self.scale),
            log(np.maximum(-excess, 0)),
        )
        self._log_z = np.minimum(log_sum(self._log_weights + stop_loss) - math.log(-self.drift), 0)

    def log_z(self, value: np.ndarray) -> np.ndarray:
        """P(Z > value)."""
        return np.where(value < 0, 0.0, np.interp(np.log1p(np.maximum(value, 0) / self.mean), self._grid, self._log_z))

    def log_tail(self, value: np.ndarray) -> np.ndarray:
        """Of the scaled heavy term."""
        return np.asarray(ops.log_tail(self.heavy, np.maximum(value, 0) / self.scale))

    def from_log_tail(self, log_tail: np.ndarray) -> np.ndarray:
        return self.scale * np.asarray(ops.from_log_tail(self.heavy, log_tail))

    def bins(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For hitting jumps of these sizes: the tails at the edges, the bins' log-chances, and in each bin the
        distances that are left after jumps at four quantiles.
        """
        sizes = sizes[:, None]
        tails = np.column_stack([self.log_tail(sizes * _EDGES[:-1]), np.full(len(sizes), -np.inf)])
        shares = -np.expm1(np.diff(tails, axis=1))
        inside = self.from_log_tail(tails[:, :-1, None] + np.log1p(-shares[..., None] * (np.arange(4) + 0.5) / 4))
        inside = np.clip(inside, (sizes * _EDGES[:-1])[..., None], (sizes * _EDGES[1:])[..., None])
        return tails, tails[:, :-1] + log(shares), sizes[..., None] - inside

    def refined(self) -> Callable[[np.ndarray], np.ndarray]:
        """log v for a v that solves v(r) = E v(r − D): P(Z > r) times a factor that is linear between nodes."""
        nodes = np.linspace(0, math.log1p(3000), 200)
        nodes = nodes[self.log_z(self.mean * np.expm1(nodes)) > -500]
        matrix, hits = np.eye(len(nodes)), np.zeros(len(nodes))
        for row, distance in enumerate(self.mean * np.expm1(nodes)):
            _, chances, left = self.bins(np.maximum(distance - self._rest, 1e-9 * self.mean))
            terms = (chances + self._log_weights[:, None])[..., None] + self.log_z(left) - self.log_z(distance)
            masses, onward = np.exp(terms) / 4, left > 0
            cell, part = np.divmod(np.minimum(np.log1p(left[onward] / self.mean) / nodes[1], len(nodes) - 1 - 1e-9), 1)
            for offset, share in enumerate((1 - part, part)):
                matrix[row] -= np.bincount(cell.astype(int) + offset, masses[onward] * share, len(nodes))
            hits[row] = masses[~onward].sum()
        # Far out, the factor is 1 by the theorem that gives Z.
        matrix[-1], hits[-1] = np.eye(len(nodes))[-1], 1
        factor = np.log(np.clip(np.linalg.solve(matrix, hits), 1e-3, 1e30))
        return lambda left: np.where(
            left <= 0, 0.0, self.log_z(left) + np.interp(np.log1p(np.maximum(left, 0) / self.mean), nodes, factor)
        )

    def best_shift(self, order: float, delta: float | None) -> tuple[float, float]:
        """The least a that meets inequality (22) with this δ, or the pair with the least bound in Theorem 4.8."""
        values = self.mean * np.geomspace(1e-2, 1e4, 150)
        values = values[self.log_z(values) > -200]
        scores = np.arange(-7, 25, 0.04)
        jumps, weights = self.from_log_tail(special.log_ndtr(-scores)), -(scores**2) / 2 - log_sum(-(scores**2) / 2)
        after = (
            self.log_z(value - jumps[:, None] - self._rest) + weights[:, None] + self._log_weights for value in values
        )
        log_w, log_v = np.array([log_sum(terms.ravel()) for terms in after]), self.log_z(values)
        log_tail = log_sum(self._log_weights + self.log_tail(values[:, None] - self._rest))
        # The least δ that serves from each value on.
        needed = np.maximum.accumulate((-np.expm1(order * (log_v - log_w)) * np.exp(log_w - log_tail))[::-1])[::-1]
        allowed = np.flatnonzero(needed < (1 if delta is None else delta))
        if not len(allowed):
            raise InputError(f"No shift was found for moment={order:g}. Give one with the option shift.")
        bounds = -np.log1p(-np.maximum(needed[allowed], 0)) - order * log_v[allowed]
        best = allowed[np.argmin(bounds) if delta is None else 0]
        return float(values[best]), max(float(needed[best]), 0.0) if delta is None else delta


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HeavySampler:
    """The state is the distance left. Row r of the tables is for a hitting jump of exp(`first` + r `spacing`)."""

    heavy: Any
    other: Any
    scales: Leaf
    shift: Scalar
    level: Scalar
    deepest: Scalar
    first: Scalar
    spacing: Scalar
    edges: Leaf
    cumulative: Leaf
    log_tails: Leaf
    # A chunk waits for its longest path, which here is far longer than the others.
    lanes = 8

    def start(self) -> Array:
        return jnp.float64(self.level)

    def position(self, distance: Array) -> Array:
        return self.level - distance

    def step(self, distance: Array, stream: Stream) -> Step:
        needed = distance - self.shift
        if self.other is not None:
            needed -= self.scales[1] * ops.value(self.other, ops.draw(self.other, stream.bits(1), 0.0))
        size = jnp.maximum(needed / self.scales[0], jnp.exp(self.first))
        row = jnp.clip((jnp.log(size) - self.first) / self.spacing, 0, _ROWS - 1).astype(jnp.int32) * len(self.edges)
        entry, uniform = row, stream.uniform()
        for level in reversed(range(_DEPTH)):
            entry = jnp.where(self.cumulative[entry + (1 << level)] <= uniform, entry + (1 << level), entry)
        # The lower bins, which take nearly every step, keep the row's own edges, or its rounding would add up.
        low, high = (
            jnp.where(
                edge < 0.5,
                self.log_tails[at],
                jnp.where(edge < jnp.inf, ops.log_tail(self.heavy, size * edge), -jnp.inf),
            )
            for at, edge in ((entry, self.edges[entry - row]), (entry + 1, self.edges[entry - row + 1]))
        )
        share = -jnp.expm1(high - low)
        distance = needed - self.scales[0] * ops.from_log_tail(self.heavy, low + jnp.log1p(-stream.uniform(2) * share))
        log_ratio = low + jnp.log(share / (self.cumulative[entry + 1] - self.cumulative[entry]))
        return Step(
            distance, log_ratio, jnp.where(distance <= 0, HIT, jnp.where(distance >= self.deepest, MISS, RUNNING))
        )


def heavy_sampler(ruin: Ruin, increment: Increment, log_v: Callable[[np.ndarray], np.ndarray]) -> HeavySampler:
    """`log_v` is a function of the distance left. If it is constant, this is crude sampling."""
    logs = np.linspace(math.log(_SMALLEST * increment.mean), math.log(_LARGEST * (increment.mean + ruin.level)), _ROWS)
    tails, masses, left = increment.bins(np.exp(logs))
    masses = masses + log_sum(log_v(left))
    chances = np.maximum(np.exp(masses - log_sum(masses)[:, None]), _LEAST_CHANCE)
    cumulative = np.cumsum(np.column_stack([np.zeros(_ROWS), chances]), axis=1)
    other, scale = increment.other or (None, 0.0)
    numbers = (
        increment.shift,
        ruin.level,
        ruin.level - ruin.floor,
        logs[0] - math.log(increment.scale),
        logs[1] - logs[0],
    )
    tables = _EDGES, (cumulative / cumulative[:, -1:]).ravel(), tails.ravel()
    leaves: list[Any] = [np.array([increment.scale, scale]), *map(np.float64, numbers), *tables]
    return HeavySampler(increment.heavy, other, *leaves)
