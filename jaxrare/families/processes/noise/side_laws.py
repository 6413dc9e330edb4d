"""Laws of a step's noise under which it often takes the rare side of a condition.

The components are independent. Each is a mixture of its own law and one other normal law, so that a law suits a sum or
a norm of many components as well as a count of the few that are high.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare.families.processes.guide import LARGEST_EXPONENT
from jaxrare.numerics.arrays import quick_log
from jaxrare.numerics.streams import normals, splitmix, to_uniform, uniforms


@dataclass(frozen=True)
class _Tuning:
    # The steps of expectation maximisation. A component whose fit gains under so many nats is left as it is.
    iterations: int = 40
    least_gain: float = 0.01
    # A narrow law is widened, since the tail beyond a threshold is heavier than a normal one.
    widening: float = 1.3
    # In a sample and in a search, a path takes about so many draws from the laws, with a probability in these ranges.
    sampling_draws: float = 0.3
    sampling_probabilities: tuple[float, float] = 0.001, 0.05
    searching_draws: float = 1.0
    searching_probabilities: tuple[float, float] = 0.02, 0.15


_TUNING = _Tuning()
MOST_LAWS = 8


class NoiseLaw(NamedTuple):
    """With the probability `share`, a component has this `mean` and `deviation`."""

    share: Any
    mean: Any
    deviation: Any

    def draw(self, bits: Array) -> Array:
        usual = normals(bits, self.mean.shape)
        is_moved = uniforms(splitmix(bits, jnp.int32(-1)), self.mean.shape) < self.share
        return jnp.where(is_moved, self.mean + self.deviation * usual, usual)

    def moved_density(self, xp: ModuleType, noise: Any) -> Any:
        """For each component, over the model's density."""
        exponent = (noise**2 - ((noise - self.mean) / self.deviation) ** 2) / 2
        return self.share / self.deviation * xp.exp(xp.minimum(exponent, LARGEST_EXPONENT))

    def log_densities(self, xp: ModuleType, noise: Any) -> Any:
        """The same for the whole mixture."""
        log = np.log if xp is np else quick_log
        return log(1 - self.share + self.moved_density(xp, noise) + 1e-300)


def _unchanged(size: int) -> NoiseLaw:
    return NoiseLaw(np.zeros(size), np.zeros(size), np.ones(size))


def fitted_law(noise: np.ndarray) -> NoiseLaw:
    """To these rows, by expectation maximisation. It starts from those that lie far out, or from all of them."""

    def fitted(is_moved: np.ndarray) -> NoiseLaw:
        for _ in range(_TUNING.iterations):
            weights = is_moved + 1e-9
            mean = np.average(noise, axis=0, weights=weights)
            variance = np.average((noise - mean) ** 2, axis=0, weights=weights)
            law = NoiseLaw(is_moved.mean(axis=0), mean, np.sqrt(variance + 1e-24))
            moved = law.moved_density(np, noise)
            is_moved = moved / (1 - law.share + moved + 1e-300)
        return law._replace(deviation=np.clip(1, law.deviation, _TUNING.widening * law.deviation))

    laws = [_unchanged(noise.shape[1]), fitted(np.ones(noise.shape)), fitted(1.0 * (np.abs(noise) > 2))]
    # A narrow part may fit a few copies of one particle, so each further number must earn its place.
    gains = [law.log_densities(np, noise).mean(axis=0) - number * _TUNING.least_gain for number, law in enumerate(laws)]
    best = np.argmax(gains, axis=0)
    return NoiseLaw(*(np.choose(best, field) for field in zip(*laws, strict=True)))


class SideLaws(NamedTuple):
    """A step draws all of its noise from one of the first `count` of the `laws`, with one of two `probabilities`: in a
    sample and in a search. The methods are for one path, and cost next to nothing while there is no law.
    """

    count: Any
    laws: NoiseLaw
    probabilities: Any

    def draw(self, usual: Array, is_searching: Array, bits: Array) -> Array:
        def mixed() -> Array:
            place = to_uniform(splitmix(bits, jnp.int32(-2))) / self._probability(is_searching)
            number = jnp.minimum(place * self.count, MOST_LAWS - 1).astype(jnp.int32)
            return jnp.where(place < 1, self._law(number).draw(bits), usual)

        return lax.cond(self.count > 0, mixed, lambda: usual)

    def log_density(self, drawn: Array, usual: Array, is_searching: Array) -> Array:
        """Over that of the model, given the log of the `usual` draws' own."""
        probability = self._probability(is_searching) * (self.count > 0)

        def add(number: Array, total: Array) -> Array:
            own = self._law(number).log_densities(jnp, drawn).sum()
            return jnp.logaddexp(total, jnp.log(probability / self.count) + own)

        return lax.fori_loop(jnp.int32(0), self.count, add, jnp.log1p(-probability) + usual)

    def _law(self, number: Array) -> NoiseLaw:
        return NoiseLaw(*(jnp.asarray(field)[number] for field in self.laws))

    def _probability(self, is_searching: Array) -> Array:
        return jnp.where(is_searching, self.probabilities[1], self.probabilities[0])


def side_laws(laws: Sequence[NoiseLaw], size: int, steps: int) -> SideLaws:
    """For paths of so many `steps`, whose noise has this `size`."""
    unused = [_unchanged(size)] * (MOST_LAWS - len(laws))
    stacked = jax.tree.map(lambda *rows: np.stack(rows), *laws, *unused)
    sampling = np.clip(_TUNING.sampling_draws / steps, *_TUNING.sampling_probabilities)
    searching = np.clip(_TUNING.searching_draws / steps, *_TUNING.searching_probabilities)
    return SideLaws(np.int32(len(laws)), stacked, np.array([sampling, searching]))
