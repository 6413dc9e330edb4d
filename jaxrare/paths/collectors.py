"""Collectors reduce each chunk of paths to a summary of fixed size, and merge summaries."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare.numerics.moments import WeightMoments, host_moments, merge_moments, moments_of, scale_factor
from jaxrare.numerics.streams import stream_at
from jaxrare.paths.chunk import Paths, last_readings
from jaxrare.paths.lanes import choose, start_lanes, step_lanes
from jaxrare.paths.status import INVALID


class Collector(Protocol):
    """Hashable, and part of the compiled kernel. Both methods are traced."""

    def __hash__(self) -> int: ...

    def collect(self, paths: Paths) -> Any:
        """Summarise one chunk, which may be empty, as a pytree of arrays."""

    def merge(self, a: Any, b: Any) -> Any:
        """The summary of two disjoint sets of paths."""


@dataclass(frozen=True)
class Moments:
    """The moments of the estimator up to order 4, as `WeightMoments`."""

    def collect(self, paths: Paths) -> WeightMoments:
        return moments_of(paths.log_weight, paths.present)

    def merge(self, a: WeightMoments, b: WeightMoments) -> WeightMoments:
        return merge_moments(a, b)


class WeightedCounts(NamedTuple):
    """For each transition, the sums of w and of w² over its uses, w being the weight of the whole path.

    Weights are divided by exp(`moments.log_scale`).
    """

    weight: Array
    squared_weight: Array
    moments: WeightMoments


@dataclass(frozen=True)
class TransitionCounts:
    """`WeightedCounts` for transitions numbered from 0 to `transitions - 1`."""

    transitions: int

    def collect(self, paths: Paths) -> WeightedCounts:
        moments = moments_of(paths.log_weight, paths.present)
        weight = scale_factor(paths.log_weight, moments.log_scale)
        # Stacking the two would compute the exponential again, one path at a time.
        powers = weight[:, None] * jnp.where(jnp.arange(2) == 0, 1.0, weight[:, None])
        sums = paths.sum_by_transition(powers, weight > 0, self.transitions)
        return WeightedCounts(sums[:, 0], sums[:, 1], moments)

    def merge(self, a: WeightedCounts, b: WeightedCounts) -> WeightedCounts:
        moments = merge_moments(a.moments, b.moments)
        factor_a, factor_b = (scale_factor(x.moments.log_scale, moments.log_scale) for x in (a, b))
        return WeightedCounts(
            a.weight * factor_a + b.weight * factor_b,
            a.squared_weight * factor_a**2 + b.squared_weight * factor_b**2,
            moments,
        )


@dataclass(frozen=True)
class FirstInvalid:
    """The number of the first invalid path, and the state in which it took its last step."""

    def collect(self, paths: Paths) -> tuple[Array, object]:
        slot, sampler = jnp.argmax(paths.status == INVALID), paths._sampler
        found = paths.status[slot] == INVALID

        def advance(time: Array, state: object) -> object:
            return step_lanes(sampler, state, stream_at(paths._seeds[slot][None], time[None])).state

        state = lax.fori_loop(
            jnp.int32(0), jnp.where(found, paths.steps[slot] - 1, 0), advance, start_lanes(sampler, 1)
        )
        return jnp.where(found, paths.number[slot], jnp.iinfo(jnp.int64).max), jax.tree.map(lambda x: x[0], state)

    def merge(self, a: tuple[Array, object], b: tuple[Array, object]) -> tuple[Array, object]:
        return jax.tree.map(lambda x, y: jnp.where(a[0] <= b[0], x, y), a, b)


class Recording(NamedTuple):
    """One row for each path. `states[i, t]` follows `transitions[i, t]`.

    After a path's end the transition is -1 and the state is zero. `steps` is the whole path's length,
    even where that is more than was recorded, and 0 for a path that was not run.
    """

    steps: Array
    status: Array
    log_weight: Array
    transitions: Array
    states: Any


@dataclass(frozen=True)
class RecordedPaths:
    """A `Recording` of the first `length` steps of the `count` paths numbered from `first`.

    A sampler whose states are coded can decode them in a method `observe(step)`.
    """

    count: int
    length: int
    first: int = 0

    def collect(self, paths: Paths) -> Recording:
        sampler, number = paths._sampler, self.first + jnp.arange(self.count)
        slot = jnp.clip(number - paths.number[0], 0, paths.number.size - 1)
        here = (paths.number[slot] == number) & paths.present[slot]
        steps = jnp.where(here, paths.steps[slot], 0)
        observe = jax.vmap(getattr(sampler, "observe", lambda step: step.state))

        def record(state: object, time: Array) -> tuple[object, object]:
            step = step_lanes(sampler, state, stream_at(paths._seeds[slot], jnp.full(self.count, time)))
            seen = choose(time < steps, observe(step), jax.tree.map(jnp.zeros_like, observe(step)))
            state = choose(time + 1 < steps, step.state, state)
            return state, (jnp.where(time < steps, step.transition, -1), seen)

        tape = lax.scan(record, start_lanes(sampler, self.count), jnp.arange(self.length, dtype=jnp.int32))[1]
        ends = jnp.where(here, paths.status[slot], 0), jnp.where(here, paths.log_weight[slot], -jnp.inf)
        return Recording(steps, *ends, *jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), tape))

    def merge(self, a: Recording, b: Recording) -> Recording:
        return choose(a.steps > 0, a, b)


# Collectors that keep more of the weights than their moments: their extremes, their derivatives, or every one.

_CLASSES = 2048
RATIO_PATHS = 2**16


def _by_class(values: Array, first: Array, classes: int, padding: float) -> Array:
    """The largest value among the paths whose numbers are equal modulo `classes`."""
    padded = jnp.pad(values, (0, -len(values) % classes), constant_values=padding)
    return jnp.roll(padded.reshape(-1, classes).max(axis=0), first % classes)


class WeightProfile(NamedTuple):
    """`maxima` and `smallest` are log-weights. `ratios` has the first paths' likelihood ratios, hit or not."""

    moments: WeightMoments
    maxima: Array
    smallest: Array
    ratios: WeightMoments
    slopes: Any = None


def profile_of(log_weight: Array, log_ratio: Array, present: Array, number: Array) -> WeightProfile:
    def ratios() -> WeightMoments:
        early = present & (number < RATIO_PATHS)
        return moments_of(jnp.where(early, log_ratio, -jnp.inf), early)

    def none() -> WeightMoments:
        return moments_of(jnp.full(1, -jnp.inf), jnp.zeros(1, bool))

    maxima = _by_class(log_weight, number[0], _CLASSES, -jnp.inf)
    return WeightProfile(
        moments_of(log_weight, present, maxima.max()),
        maxima,
        jnp.min(jnp.where(present, log_weight, jnp.inf)),
        lax.cond(number[0] < RATIO_PATHS, ratios, none),
    )


def host_profile(log_weight: np.ndarray, log_ratio: np.ndarray) -> WeightProfile:
    """The same in NumPy, of all the paths from the first."""
    padded = np.pad(log_weight, (0, -len(log_weight) % _CLASSES), constant_values=-np.inf)
    maxima, ratios = padded.reshape(-1, _CLASSES).max(axis=0), host_moments(log_ratio[:RATIO_PATHS])
    return WeightProfile(host_moments(log_weight), maxima, log_weight.min(), ratios)


@dataclass(frozen=True)
class Profile:
    """The largest of the `maxima` stand in for the largest weights. They need no sort and ignore the chunks."""

    def collect(self, paths: Paths) -> WeightProfile:
        return profile_of(paths.log_weight, paths.log_ratio, paths.present, paths.number)

    def merge(self, a: WeightProfile, b: WeightProfile) -> WeightProfile:
        return WeightProfile(
            merge_moments(a.moments, b.moments),
            jnp.maximum(a.maxima, b.maxima),
            jnp.minimum(a.smallest, b.smallest),
            merge_moments(a.ratios, b.ratios),
        )


class Kept(NamedTuple):
    number: Array
    log_weight: Array
    log_ratio: Array
    steps: Array


@dataclass(frozen=True)
class Latest:
    """The last `size` paths, each at its number modulo `size`."""

    size: int

    def collect(self, paths: Paths) -> Kept:
        number = _by_class(jnp.where(paths.present, paths.number, -1), paths.number[0], self.size, -1)
        slot = jnp.maximum(number - paths.number[0], 0)
        return Kept(number, paths.log_weight[slot], paths.log_ratio[slot], paths.steps[slot])

    def merge(self, a: Kept, b: Kept) -> Kept:
        return jax.tree.map(lambda x, y: jnp.where(a.number >= b.number, x, y), a, b)


class Heaviest(NamedTuple):
    moments: WeightMoments
    number: Array


@dataclass(frozen=True)
class MomentsAndHeaviest:
    """The moments, and the number of the first path with the largest weight."""

    def collect(self, paths: Paths) -> Heaviest:
        return Heaviest(moments_of(paths.log_weight, paths.present), paths.number[jnp.argmax(paths.log_weight)])

    def merge(self, a: Heaviest, b: Heaviest) -> Heaviest:
        first = a.moments.log_scale >= b.moments.log_scale
        return Heaviest(merge_moments(a.moments, b.moments), jnp.where(first, a.number, b.number))


def slope_sums(weight: Array, scores: Array) -> Array:
    """For each constant, a column of `scores`, the sums of w·s, w²·s and w²·s²."""
    product = jnp.where(weight[:, None] > 0, weight[:, None] * scores, 0.0)
    return jnp.stack([product.sum(axis=0), weight @ product, (product**2).sum(axis=0)])


def slopes_and_deviations(moments: WeightMoments, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From `slope_sums`: the slopes of the log of the mean, and their deviations for one draw."""
    count, mean = float(moments.count), float(moments.mean)
    slopes = sums[0] / (count * mean)
    spreads = sums[2] - 2 * slopes * sums[1] + slopes**2 * (float(moments.sum2) + count * mean**2)
    return slopes, np.sqrt(np.maximum(spreads, 0) / (count - 1)) / mean


@dataclass(frozen=True)
class SlopedProfile(Profile):
    """For a `Scorable` sampler, whose replay gives a further log-ratio and the scores. `slopes` are sums over weights
    divided by exp(`moments.log_scale`).
    """

    def collect(self, paths: Paths) -> WeightProfile:
        scoring = paths._sampler.scoring  # type: ignore[attr-defined]
        hits, limits = paths.log_weight > -jnp.inf, (paths._lanes, paths._max_steps)
        replayed = jnp.stack(last_readings(scoring, paths._seeds, hits, lambda state: state[2], *limits), axis=1)
        profile = profile_of(
            log_weight := paths.log_weight + replayed[:, 0], paths.log_ratio, paths.present, paths.number
        )
        return profile._replace(slopes=slope_sums(scale_factor(log_weight, profile.moments.log_scale), replayed[:, 1:]))

    def merge(self, a: WeightProfile, b: WeightProfile) -> WeightProfile:
        merged, powers = super().merge(a, b), jnp.array([[1], [2], [2]])
        scale = merged.moments.log_scale
        return merged._replace(
            slopes=sum(x.slopes * scale_factor(x.moments.log_scale, scale) ** powers for x in (a, b))
        )
