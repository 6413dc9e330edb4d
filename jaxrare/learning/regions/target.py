"""A static model's payoff at points on the host, and the samples that weigh it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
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

# The function is compiled for one number of points, which have about this many inputs in all.
_BLOCK_SIZE = 2**16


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
    """The model's law times a payoff, which for a probability is 1 on the event.

    `evaluate` gives the function's scores at points, and the inputs' values there.
    """

    inputs: Inputs
    evaluate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    level: float | None

    def log_payoffs(self, points: np.ndarray) -> np.ndarray:
        scores, _ = self.evaluate(points)
        if self.level is None:
            return np.where((scores >= 0) & (scores < np.inf), log(np.abs(scores)), np.nan)
        return np.where(scores >= self.level, 0.0, np.where(scores < self.level, ZERO, np.nan))

    def weigh(self, mixture: Mixture, random: np.random.Generator, count: int) -> Weighed:
        components = mixture.components(random, count)
        points = mixture.draw(random, components)
        return Weighed(components, points, mixture.log_ratios(points), self.log_payoffs(points))


def target_of(model: Static, clock: Clock) -> Target:
    """Needs float64, as does its use."""
    inputs = Inputs(model.inputs)
    sampler = jax.device_put(static_sampler(model, np.zeros(inputs.size)))
    block = max(_BLOCK_SIZE // (inputs.size + 8), 128)
    compiled = clock.compile(_scores_and_values, sampler, np.zeros((block, inputs.size)))

    def evaluate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        statistics = np.resize(inputs.origins + inputs.units * points, (-(-len(points) // block), block, inputs.size))
        scores, values = zip(*(compiled(sampler, each) for each in statistics), strict=True)
        return np.concatenate(scores)[: len(points)], np.concatenate(values)[: len(points)]

    return Target(inputs, evaluate, form_of(model).level)
