"""Fitting a mixture to a static model's payoff by cross-entropy: expectation and maximisation on its own weighted
samples.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrare.families.static.coverage.design_points import RELATIVES, clusters_of
from jaxrare.families.static.coverage.search import Part
from jaxrare.families.static.inputs import Inputs
from jaxrare.families.static.mixture import Mixture, evenly
from jaxrare.families.static.model import Static, form_of
from jaxrare.families.static.sampler import StaticSampler, static_sampler
from jaxrare.hardware.clock import Clock
from jaxrare.numerics.logs import ZERO, log, log_sum
from jaxrare.runtime.peers import passed

MOST_COMPONENTS = 511


@dataclass(frozen=True)
class _Tuning:
    # The function is compiled for one number of points, which have about this many inputs in all.
    block_size: int = 2**16
    # Twice a log likelihood ratio that noise seldom gives one input.
    clear: float = 11.0
    # A component with fewer effective points than this makes them up with its old parameters.
    fewest_points: int = 8
    # The most points of one step.
    most_points: int = 20_000
    # Weights are raised to the highest of these at which enough are effective.
    powers: tuple[float, ...] = (1.0, 0.7, 0.5, 0.35, 0.2, 0.1)
    # Components within this symmetric divergence, beside their noise, become one.
    alike: float = 1.5


_TUNING = _Tuning()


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
    block = max(_TUNING.block_size // (inputs.size + 8), 128)
    compiled = clock.compile(_scores_and_values, sampler, np.zeros((block, inputs.size)))

    def evaluate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        statistics = np.resize(inputs.origins + inputs.units * points, (-(-len(points) // block), block, inputs.size))
        scores, values = zip(*(compiled(sampler, each) for each in statistics), strict=True)
        return np.concatenate(scores)[: len(points)], np.concatenate(values)[: len(points)]

    return Target(inputs, evaluate, form_of(model).level)


class Fit(NamedTuple):
    """The `mixture`'s shares are those of the target's mass, as the last `sample` showed them.

    A component has about `freedoms` parameters that differ from the model's, learned from `sizes` effective points.
    A fit is `steady` if hardly any weights had to be tempered.
    """

    mixture: Mixture
    freedoms: np.ndarray
    sizes: np.ndarray
    sample: Weighed
    steady: bool

    @property
    def proposal(self) -> Mixture:
        """A component whose mass is small, or seems so, still gets points to learn from."""
        needs = _points_needed(self.freedoms)
        return self.mixture.with_shares(self.mixture.shares + needs / needs.sum())


def fitted(inputs: Inputs, means: np.ndarray, squares: np.ndarray, sizes: np.ndarray) -> tuple[Mixture, np.ndarray]:
    """The components for these moments of samples of these `sizes`, and their freedoms.

    Noise in each of many inputs would multiply the variance, so a change that does not stand out is shrunk toward
    the model, by the factor of James and Stein. A spread below 1 could make the variance infinite.
    """
    variances = np.where(inputs.normal, np.maximum(squares - means**2, 1), 1)
    means = inputs.supported(means, sizes)
    moved = _kept(2 * sizes[:, None] * inputs.divergences(means), inputs.size)
    # Half of the variances are below 1 by chance, and do not count.
    evidence = sizes[:, None] * (variances - 1 - np.log(variances))
    widened = _kept(evidence, inputs.normal.sum() / 2)
    mixture = evenly(inputs, (1 - moved) * inputs.means + moved * means, np.sqrt(1 + widened * (variances - 1)))
    return mixture, (moved + widened).sum(axis=1)


def _kept(evidence: np.ndarray, expected: float) -> np.ndarray:
    """The share of each change to keep. Noise alone would make a row's `evidence` add up to about `expected`."""
    clear = evidence > _TUNING.clear
    noise = np.maximum(expected - clear.sum(axis=1, keepdims=True), 1)
    total = np.sum(evidence, axis=1, where=~clear, keepdims=True)
    return np.where(clear, 1.0, (total > noise + 3 * np.sqrt(2 * noise)) * (1 - noise / np.maximum(total, noise)))


def first_mixture(inputs: Inputs, parts: Sequence[Part]) -> Mixture:
    """A component for each group of the parts' particles. Where they are many, another for the whole part suits a
    shell, or k failures out of n.
    """
    groups, log_masses = list[np.ndarray](), list[float]()
    for subset_run in (part.subset_run for part in parts):
        points, clusters = inputs.from_normal(subset_run.scores), clusters_of(subset_run.scores)
        for places in clusters + [np.arange(len(points))] * (len(clusters) > 3):
            groups.append(points[places])
            log_masses.append(subset_run.log_estimate + math.log(len(places) / len(points)))
    kept = np.argsort(log_masses)[::-1][:MOST_COMPONENTS]
    means, squares = (np.array([np.mean(groups[each] ** power, axis=0) for each in kept]) for power in (1, 2))
    sizes = np.array([len(groups[each]) / RELATIVES for each in kept])
    mixture, _, _ = _merged(inputs, np.exp(np.array(log_masses)[kept] - max(log_masses)), means, squares, sizes)
    return mixture.with_shares(mixture.shares + 1 / len(mixture))


def refined(target: Target, mixture: Mixture, random: np.random.Generator, steps: int, deadline: float) -> Fit | None:
    """Until it is steady, in at most `steps`. None if no point pays."""
    fit, freedoms = None, np.sum((mixture.means != target.inputs.means) | (mixture.spreads != 1), axis=1)
    for _ in range(steps):
        if (better := improved(mixture, target.weigh(mixture, random, _points(target.inputs, freedoms)))) is None:
            break
        fit, mixture, freedoms = better, better.proposal, better.freedoms
        if fit.steady or passed(deadline):
            break
    return fit


def points_for(fit: Fit) -> int:
    """Enough for a step."""
    return _points(fit.mixture.inputs, fit.freedoms)


def _points(inputs: Inputs, freedoms: np.ndarray) -> int:
    return min(
        1500 + 5 * inputs.size + int(_points_needed(freedoms).sum()), max(_TUNING.most_points, 100 * len(freedoms))
    )


def _points_needed(freedoms: np.ndarray) -> np.ndarray:
    return 100 + 12.0 * freedoms


def improved(mixture: Mixture, sample: Weighed) -> Fit | None:
    """One step, in which each component learns from the points that it drew. None if no point pays."""
    log_weights = sample.log_weights
    paying = np.flatnonzero(log_weights > ZERO)
    if not len(paying):
        return None
    alive, starts = np.unique(sample.components[paying], return_index=True)
    means, squares = mixture.means[alive], mixture.means[alive] ** 2 + mixture.spreads[alive] ** 2
    log_masses, sizes, tempered = np.zeros(len(alive)), np.zeros(len(alive)), np.zeros(len(alive), bool)
    for row, mine in enumerate(np.split(paying, starts[1:])):
        weights, tempered[row] = _tempered(log_weights[mine], min(len(mine) / 8, 30 + mixture.inputs.size))
        log_masses[row], sizes[row], points = log_sum(log_weights[mine]), 1 / (weights @ weights), sample.points[mine]
        new = min(sizes[row] / _TUNING.fewest_points, 1)
        means[row] = (1 - new) * means[row] + new * weights @ points
        squares[row] = (1 - new) * squares[row] + new * weights @ points**2
    masses = np.exp(log_masses - log_sum(log_masses))
    merged = _merged(mixture.inputs, masses, means, squares, np.maximum(sizes, _TUNING.fewest_points))
    return Fit(*merged, sample, masses[tempered].sum() < 0.02)


def _tempered(log_weights: np.ndarray, wanted: float) -> tuple[np.ndarray, bool]:
    """Weights that add up to 1, and whether they had to be raised to a power below 1 for `wanted` points to count.

    The step then goes only part of the way, which is better than a whole step to wherever one point lies.
    """
    for power in _TUNING.powers:
        weights = np.exp(power * (log_weights - log_weights.max()))
        weights /= weights.sum()
        if wanted * (weights @ weights) <= 1:
            break
    return weights, power < 1


def _merged(
    inputs: Inputs, masses: np.ndarray, means: np.ndarray, squares: np.ndarray, sizes: np.ndarray
) -> tuple[Mixture, np.ndarray, np.ndarray]:
    """Each component joins the best known one that it resembles."""
    mixture, freedoms = fitted(inputs, means, squares, sizes)
    linear, quadratic, _ = map(np.asarray, mixture.exponents)
    products = linear @ mixture.means.T + quadratic @ (mixture.means**2 + mixture.spreads**2).T
    own, noise = np.diag(products), freedoms / sizes
    alike = own[:, None] + own - products - products.T < _TUNING.alike + 1.3 * (noise[:, None] + noise)
    leaders = np.full(len(sizes), -1)
    for leader in np.argsort(-sizes, kind="stable"):
        if leaders[leader] < 0:
            leaders[alike[leader] & (leaders < 0)] = leaders[leader] = leader
    members = leaders == np.unique(leaders)[:, None]
    weights = members * np.maximum(masses, 1e-300)
    totals = weights.sum(axis=1)
    weights /= totals[:, None]
    sizes = 1 / (weights**2 @ (1 / sizes))
    mixture, freedoms = fitted(inputs, weights @ means, weights @ squares, sizes)
    return mixture.with_shares(totals), freedoms, sizes
