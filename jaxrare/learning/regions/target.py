"""What a search looks for, and the samples that weigh it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrare.engine.clock import Clock
from jaxrare.models.static import Static, form_of
from jaxrare.numerics.logs import ZERO, log, log_sum
from jaxrare.proposals.mixtures.inputs import Inputs
from jaxrare.proposals.mixtures.mixture import Mixture
from jaxrare.proposals.static_sampler import StaticSampler, static_sampler

# The function is compiled for this many points at a time, and for no other number.
BLOCK = 128


@jax.jit
@partial(jax.vmap, in_axes=(None, 0))
def _scores_and_values(sampler: StaticSampler, statistics: Array) -> tuple[Array, Array]:
    """A kernel for the values alone would take as long to compile."""
    return sampler.score(statistics), sampler.inputs(statistics)


class Weighed(NamedTuple):
    """Points from a mixture's `components`. A payoff is NaN where the function is not valid, and gives no weight."""

    components: np.ndarray
    points: np.ndarray
    log_ratios: np.ndarray
    log_payoffs: np.ndarray

    @property
    def log_weights(self) -> np.ndarray:
        return np.where(self.log_payoffs > ZERO, self.log_ratios + self.log_payoffs, ZERO)

    @property
    def log_mean(self) -> float:
        return float(log_sum(self.log_weights)) - math.log(len(self.points))


@dataclass(frozen=True, eq=False)
class Target:
    """The model's law times a payoff, which for a probability is 1 on the event. `values` are the inputs at points.

    A point is *explained* if its weight under the mixture `known` is at most exp(`log_limit`), and then pays nothing.
    A target of the `invalid` pays where the function is not valid, and nowhere else.
    """

    inputs: Inputs
    scores: Callable[[np.ndarray], np.ndarray]
    values: Callable[[np.ndarray], np.ndarray]
    level: float | None
    known: Mixture | None = None
    log_limit: float = ZERO
    invalid: bool = False

    def beyond(self, known: Mixture | None, log_limit: float) -> "Target":
        return replace(self, known=known, log_limit=log_limit)

    def log_payoffs(self, points: np.ndarray, scores: np.ndarray | None = None) -> np.ndarray:
        scores = self.scores(points) if scores is None else scores
        if self.level is None:
            payoffs = np.where((scores >= 0) & (scores < np.inf), log(np.abs(scores)), np.nan)
        else:
            payoffs = np.where(scores >= self.level, 0.0, np.where(scores < self.level, ZERO, np.nan))
        if self.invalid:
            return np.where(np.isnan(payoffs), 0.0, ZERO)
        if self.known is not None:
            paying = np.flatnonzero(payoffs > ZERO)
            payoffs[paying[payoffs[paying] + self.known.log_ratios(points[paying]) <= self.log_limit]] = ZERO
        return payoffs

    def weigh(self, mixture: Mixture, random: np.random.Generator, count: int) -> Weighed:
        components = mixture.components(random, count)
        points = mixture.draw(random, components)
        return Weighed(components, points, mixture.log_ratios(points), self.log_payoffs(points))


def target_of(model: Static, clock: Clock) -> Target:
    """Needs float64, as does its use."""
    inputs = Inputs(model.inputs)
    sampler = jax.device_put(static_sampler(model, np.zeros(inputs.size)))
    compiled = clock.compile(_scores_and_values, sampler, np.zeros((BLOCK, inputs.size)))

    def in_blocks(points: np.ndarray) -> Iterator[tuple[Array, Array]]:
        statistics = np.empty((-(-len(points) // BLOCK), BLOCK, inputs.size))
        rows = statistics.reshape(-1, inputs.size)
        rows[: len(points)], rows[len(points) :] = inputs.origins + inputs.units * points, points[:1].sum(axis=0)
        return (compiled(sampler, block) for block in statistics)

    def scores(points: np.ndarray) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(scores for scores, _ in in_blocks(points))])[: len(points)]

    def values(points: np.ndarray) -> np.ndarray:
        return np.concatenate([values for _, values in in_blocks(points)])[: len(points)]

    return Target(inputs, scores, values, form_of(model).level)
