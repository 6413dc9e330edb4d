"""Learning a log-linear proposal by regressing the paths' rewards on their scores.

A path's reward is its log-weight less a penalty on its gap to the target, so misses teach too. The regression is a
natural-gradient step, which needs no learning rate, only a cap on the divergence. Such steps seek one mode and leave
the weights a heavy tail. So once enough paths hit, cross-entropy steps follow, through the same matrix.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxrare.families.markov.analysis.lanewise import KERNEL
from jaxrare.families.markov.samplers.log_linear import LogLinear
from jaxrare.hardware.devices import Device, for_each, mesh_of
from jaxrare.numerics.arrays import Count, Leaf, Scalar
from jaxrare.numerics.logs import ZERO, log_sum
from jaxrare.numerics.moments import WeightMoments, effective_size, moments_of
from jaxrare.numerics.streams import Stream, fold_in, path_seeds
from jaxrare.paths.runner import Settings
from jaxrare.paths.side_by_side import until_ended
from jaxrare.paths.status import HIT, INVALID, RUNNING
from jaxrare.trust.request import Request
from jaxrare.updates.lockstep import Call, Learning, Report


@dataclass(frozen=True)
class _Tuning:
    # In nats, between one proposal's law of paths and the next: for a first-phase step and for a cross-entropy step.
    largest_step: float = 3.0
    largest_polish: float = 0.3
    # The ridge has a part in proportion to each score's variance, and a fixed one.
    ridge: float = 1e-3
    prior: float = 0.02
    # The penalty for each unit of a miss's gap, and the factor by which it is adapted.
    first_penalty: float = 3.0
    penalty_growth: float = 1.4
    # Cross-entropy starts when this share of the paths hit, and that share of them are effective.
    enough_hits: float = 0.2
    enough_effective: float = 1 / 50
    # After so many cross-entropy steps, each takes a falling share of its update.
    steady_steps: int = 8
    # If under this share of the paths get nearer than the rest, progress is pushed by so many nats.
    enough_spread: float = 0.01
    push: float = 2.0
    # Paths run side by side in blocks. On a CPU their arrays then stay in the cache.
    cpu_block: int = 256
    # Learning ends after so many steps, or so many in a row without progress.
    most_iterations: int = 80
    patience: int = 12
    # Polishing takes the fewest steps if this share of the paths is effective, and else goes on.
    fewest_polishes: int = 8
    most_polishes: int = 32
    effective: float = 1 / 10
    # Paths are cut short at first, since a poor proposal may wander for long. The limit doubles while many meet it.
    first_steps: int = 512
    longest: int = 2**15
    # This share of the paths goes to all disjuncts equally.
    spread: float = 0.25
    # A tilt by the gap alone gets at most so many steps, of which so many are of cross-entropy.
    direct_iterations: int = 16
    direct_polishes: int = 3


_TUNING = _Tuning()


class Fit(NamedTuple):
    """What is carried from step to step, for one disjunct. `polished` counts the cross-entropy steps."""

    coefficients: Leaf
    penalty: Scalar
    polished: Count


class Followed(NamedTuple):
    """For each path. `nearest` is its least gap. If it was compared, `log_density` is the log of its density under the
    sampler's own proposal, over that under the one which drew it.
    """

    status: Array
    steps: Array
    log_ratio: Array
    nearest: Array
    left: Array
    log_density: Array


class Variant(NamedTuple):
    """How a step's paths are drawn. Their clocks are off by up to the share `shift` of the bound, either way. Without
    `features`, only the tilt by the gap is learned. They may be `compared` with the sampler's own proposal.
    """

    shift: Scalar = 0.0
    features: Any = True
    compared: Any = False


class FitInfo(NamedTuple):
    hits: Array
    truncated: Array
    invalid: Array
    steps: Array
    moments: WeightMoments
    paths: Followed


def first_fit(coefficients: np.ndarray) -> Fit:
    return Fit(coefficients, np.float64(_TUNING.first_penalty), np.int64(0))


def _follow(
    own: LogLinear, fit: Fit, disjunct: Array, seeds: Array, ahead_by: Array, compared: Array, max_steps: Count
) -> tuple[Followed, Array]:
    """Run some paths of the `fit` to their ends, and add up their scores."""
    sampler = replace(own, coefficients=jnp.asarray(own.coefficients).at[disjunct].set(fit.coefficients))
    rules, count = sampler.ahead.rules, len(seeds)
    disjuncts = jnp.full(count, disjunct, jnp.int32)

    def advance(so_far: tuple[Array, Followed, Array], streams: Stream, running: Array) -> tuple:
        state, paths, scores = so_far
        step = sampler.tilted_step(state, disjuncts, paths.left, streams, ahead_by)
        taken = sampler.credited(step.jump, disjuncts)
        log_ratio, nearest = paths.log_ratio + taken.log_ratio, jnp.minimum(paths.nearest, step.gap)
        against = partial(own.log_density_against, step, state, disjuncts, paths.left)
        log_density = paths.log_density + lax.cond(compared, against, lambda: jnp.zeros(count))
        new = Followed(taken.status, paths.steps + 1, log_ratio, nearest, taken.left, log_density)
        paths = jax.tree.map(partial(jnp.where, running), new, paths)
        state = jnp.where(running, taken.after, state)
        return state, paths, scores + jnp.where(running, sampler.scores(step), 0)

    def is_running(so_far: tuple[Array, Followed, Array]) -> Array:
        return so_far[1].status == RUNNING

    whole, infinite = jnp.zeros(count, jnp.int32), jnp.full(count, jnp.inf, jnp.float32)
    start = jnp.broadcast_to(rules.start[:, None], (len(rules.start), count))
    zeros = jnp.zeros(count)
    paths = Followed(whole + RUNNING, whole, zeros, infinite, zeros + sampler.horizon, zeros)
    scores = jnp.zeros((*sampler.coefficients.shape[1:], count), jnp.float32)
    state, paths, scores = until_ended(advance, is_running, (start, paths, scores), seeds, max_steps)
    last = sampler.ahead.own_gap(rules.values(KERNEL, state), disjuncts)[0]
    return paths._replace(nearest=jnp.minimum(paths.nearest, last)), scores.reshape(-1, count).T


def block_for(platform: str, paths: int) -> int:
    return _TUNING.cpu_block if platform == "cpu" and paths % _TUNING.cpu_block == 0 else paths


@partial(jax.jit, static_argnames=("paths", "block", "devices"))
def least_squares_step(
    fit: Fit,
    sampler: LogLinear,
    disjunct: Array,
    key_data: Array,
    max_steps: Count,
    variant: Variant,
    *,
    paths: int,
    block: int,
    devices: tuple[Device, ...] = (),
) -> tuple[Fit, FitInfo]:
    """One step for one disjunct. Its blocks of paths are shared equally among the `devices`, if there are several."""
    seeds, ahead_by = path_seeds(key_data, jnp.arange(paths)), variant.shift * jnp.linspace(-1, 1, paths)

    def follow(sampler: LogLinear, fit: Fit, disjunct: Array, compared: Array, limit: Count, own: tuple) -> Any:
        return _follow(sampler, fit, disjunct, own[0], own[1], compared, limit)

    shared = sampler, fit, disjunct, variant.compared, max_steps
    blocks = seeds.reshape(-1, block), ahead_by.reshape(-1, block)
    if len(devices) > 1:
        mesh = mesh_of(devices)
        # Gathered, so that the sums below do not depend on the devices.
        everywhere = NamedSharding(mesh, PartitionSpec())
        followed, scores = lax.with_sharding_constraint(for_each(follow, mesh, shared, (blocks,)), everywhere)
    else:
        followed, scores = lax.map(partial(follow, *shared), blocks)
    followed, scores = jax.tree.map(jnp.ravel, followed), scores.reshape(paths, -1).astype(jnp.float64)
    # The gap's coefficients come first.
    scores *= variant.features | (jnp.arange(scores.shape[1]) < fit.coefficients.shape[1])
    hit = followed.status == HIT
    log_weight = jnp.where(hit, followed.log_ratio, -jnp.inf)
    moments = moments_of(log_weight, jnp.ones(paths, bool))
    effective = hit.any() & (effective_size(moments) > _TUNING.enough_effective * paths)
    polishing = jnp.where(
        fit.polished > 0, hit.mean() > _TUNING.enough_effective, effective & (hit.mean() > _TUNING.enough_hits)
    )
    reward = followed.log_ratio - fit.penalty * jnp.where(hit, 0, jnp.clip(followed.nearest, 1, 1e4))
    # Ever less of a step of cross-entropy is taken, which averages out the noise of the steps before.
    pace = jnp.minimum(1 / 2, _TUNING.steady_steps / 2 / (fit.polished + 1))
    response = jnp.where(polishing, pace * paths * _tempered(log_weight), reward)
    change, divergence = _regressed(scores, response)
    shrink = jnp.minimum(1, jnp.sqrt(jnp.where(polishing, _TUNING.largest_polish, _TUNING.largest_step) / divergence))
    change = jnp.where(jnp.isfinite(divergence), shrink * change, 0.0).reshape(fit.coefficients.shape)

    # Where progress is too rare for any path to have made more than another, nothing is learned but to push.
    is_flat = ~hit.any() & (jnp.mean(followed.nearest < jnp.max(followed.nearest)) < _TUNING.enough_spread)
    change = jnp.where(is_flat, jnp.zeros_like(change).at[0, 0].set(-_TUNING.push), change)

    too_few = (hit.mean() < _TUNING.enough_hits) & (divergence < _TUNING.largest_step)
    too_many = hit.mean() > 1 - _TUNING.enough_hits
    penalty = fit.penalty * _TUNING.penalty_growth ** jnp.where(
        too_few & ~is_flat, 1, jnp.where(too_many & sampler.has_bound, -1, 0)
    )
    truncated, invalid = (jnp.sum(followed.status == status) for status in (RUNNING, INVALID))
    info = FitInfo(hit.sum(), truncated, invalid, followed.steps.sum(), moments, followed)
    return Fit(fit.coefficients + change, penalty, fit.polished + polishing), info


def _tempered(log_weight: Array) -> Array:
    """The weights' shares, raised to the highest of a few powers at which enough of them are effective."""
    shares = jax.nn.softmax(np.array([1, 0.85, 0.7, 0.55, 0.4])[:, None] * log_weight, axis=1)
    too_few = 1 / jnp.sum(shares**2, axis=1) < _TUNING.enough_effective * len(log_weight)
    return shares[jnp.sum(too_few[:-1])]


def _regressed(scores: Array, response: Array) -> tuple[Array, Array]:
    """The ridge coefficients, and the divergence of a step by them."""
    scores = scores - scores.mean(axis=0)
    fisher = scores.T @ scores / len(scores)
    ridged = fisher + jnp.diag(_TUNING.ridge * jnp.diag(fisher) + _TUNING.prior)
    change = jnp.linalg.solve(ridged, scores.T @ (response - response.mean()) / len(scores))
    return change, change @ fisher @ change / 2


def vector_of(sampler: LogLinear) -> np.ndarray:
    return np.concatenate([np.ravel(sampler.coefficients), sampler.log_shares])


def sampler_with(sampler: LogLinear, vector: np.ndarray) -> LogLinear:
    """The inverse of `vector_of`."""
    disjuncts = sampler.ahead.disjuncts
    return replace(
        sampler, coefficients=vector[:-disjuncts].reshape(sampler.coefficients.shape), log_shares=vector[-disjuncts:]
    )


@dataclass
class _Disjunct:
    """`merit` is the best so far of minus the mean gap, and once there are hits, of their effective number."""

    fit: Fit
    steps: int = _TUNING.first_steps
    iterations: int = 0
    log_size: float = ZERO
    merit: float = -math.inf
    stalls: int = 0
    is_sharp: bool = False

    def update(self, fit: Fit, info: FitInfo) -> None:
        logs = np.where(info.paths.status == HIT, info.paths.log_ratio, ZERO)
        merit = -float(info.paths.nearest.mean())
        if info.hits:
            # The root of the second moment, by which paths are best shared among the disjuncts.
            self.log_size = float(log_sum(2 * logs) - math.log(len(logs))) / 2
            merit = math.exp(2 * log_sum(logs) - log_sum(2 * logs))
        self.is_sharp = merit >= _TUNING.effective * len(logs)
        if cut := info.truncated > len(logs) / 5 and self.steps < _TUNING.longest:
            self.steps *= 2
        progress = cut or fit.polished > self.fit.polished or merit > self.merit + 0.05 * abs(merit)
        self.fit, self.iterations = fit, self.iterations + 1
        self.merit, self.stalls = max(merit, self.merit), 0 if progress else self.stalls + 1

    @property
    def is_done(self) -> bool:
        polishes = _TUNING.fewest_polishes if self.is_sharp else _TUNING.most_polishes
        return bool(
            self.fit.polished >= polishes
            or self.stalls >= _TUNING.patience
            or self.iterations >= _TUNING.most_iterations
        )


@dataclass(frozen=True)
class TiltLearning:
    """With a number of `iterations`, each disjunct gets just that many."""

    sampler: LogLinear
    iterations: int | None
    paths: int

    def call(
        self,
        sampler: LogLinear,
        state: _Disjunct,
        number: int,
        key_data: np.ndarray,
        variant: Variant,
        settings: Settings,
    ) -> Call:
        devices = settings.local_devices
        block = block_for(devices[0].platform, self.paths)
        blocks = self.paths // block
        sharing = tuple(devices[: max(count for count in range(1, len(devices) + 1) if blocks % count == 0)])
        static = {"paths": self.paths, "block": block, "devices": sharing}
        numbers = np.int32(number), key_data, np.int32(min(state.steps, settings.max_steps))
        variant = Variant(np.float64(variant.shift), np.bool_(variant.features), np.bool_(variant.compared))
        return Call(least_squares_step, (state.fit, sampler, *numbers, variant), static)

    def shifted_paths(
        self, own: LogLinear, number: int, key_data: np.ndarray, steps: int, request: Request
    ) -> Followed:
        """For one disjunct: those of the proposal `own` with its clock moved."""
        state = _Disjunct(first_fit(np.asarray(own.coefficients[number])), steps)
        return self._step(own, state, number, key_data, Variant(shift=1.0, compared=True), request)[1].paths

    def direct_paths(self, own: LogLinear, number: int, key_data: np.ndarray, steps: int, request: Request) -> Followed:
        """The same for a proposal that is learned afresh, and tilts by the gap alone."""
        state = _Disjunct(first_fit(np.zeros(own.coefficients.shape[1:])), steps)
        for turn in range(_TUNING.direct_iterations):
            is_last = state.fit.polished >= _TUNING.direct_polishes or turn == _TUNING.direct_iterations - 1
            variant = Variant(features=False, compared=is_last or state.is_done)
            fit, info = self._step(own, state, number, fold_in(key_data, turn), variant, request)
            if variant.compared:
                break
            state.update(fit, info)
        return info.paths

    def _step(
        self, own: LogLinear, state: _Disjunct, number: int, key_data: np.ndarray, variant: Variant, request: Request
    ) -> tuple[Fit, FitInfo]:
        step, arguments, static = self.call(own, state, number, key_data, variant, request.settings)
        return jax.device_get(request.clock.call(step, *arguments, **static))

    def __call__(
        self,
        entries: np.ndarray,
        key_data: np.ndarray,
        settings: Settings,
        report: Callable[[np.ndarray, FitInfo], Report],
    ) -> Learning[Report]:
        given = sampler_with(self.sampler, entries)
        disjuncts = [_Disjunct(first_fit(np.asarray(each))) for each in given.coefficients]
        for turn in range(self.iterations or _TUNING.most_iterations):
            for number, disjunct in enumerate(disjuncts):
                if disjunct.is_done and not self.iterations:
                    continue
                key = fold_in(key_data, turn * len(disjuncts) + number)
                fit, info = yield self.call(self.sampler, disjunct, number, key, Variant(), settings)
                disjunct.update(fit, info)
                yield report(self._vector(disjuncts), info)
                if info.invalid:
                    return  # The sample that follows reports the fault.

    def _vector(self, disjuncts: list[_Disjunct]) -> np.ndarray:
        sizes = np.array([disjunct.log_size for disjunct in disjuncts])
        shares = np.exp(sizes - log_sum(sizes)) if sizes.max() > ZERO else np.full(len(disjuncts), 1 / len(disjuncts))
        log_shares = np.log((1 - _TUNING.spread) * shares + _TUNING.spread / len(disjuncts))
        return np.concatenate([*(np.ravel(disjunct.fit.coefficients) for disjunct in disjuncts), log_shares])
