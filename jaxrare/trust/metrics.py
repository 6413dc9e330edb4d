"""Robustness metrics of a sample of weights, as reductions over its axis of paths.

Standard errors come from the delta method: each statistic carries every path's influence on it. They are
themselves estimates, and too small where the sample has missed its largest weights.
"""

import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxrare.numerics.arrays import Leaf, Scalar, require_x64
from jaxrare.runtime.errors import InputError, is_number, shown, whole_number

Axis = int | tuple[int, ...]


class Metric(NamedTuple):
    """Arrays over the batch axes; NaN where the sample cannot give the metric, as when it has no hit."""

    value: Any
    standard_error: Any


class _Log(NamedTuple):
    """The logarithm of a statistic, with a trailing axis of 1, and each path's influence on it."""

    value: Any
    influence: Any

    def times(self, other: "_Log", power: Scalar = 1) -> "_Log":
        return _Log(self.value + power * other.value, self.influence + power * other.influence)


def arrays_for(*values: object) -> ModuleType:
    """`jax.numpy` under a transformation; else NumPy, which has float64 whatever JAX's settings."""
    if not any(isinstance(value, jax.core.Tracer) for value in values):
        return np
    require_x64()
    return jnp


class _Weights:
    """The paths are on the last axis. `relative` is each weight over the mean."""

    def __init__(self, weights: ArrayLike, axis: Axis, log: bool, *others: ArrayLike) -> None:
        self.xp = xp = arrays_for(weights, *others)
        weights = xp.asarray(weights, "float64")
        if xp is np and not np.all((weights < np.inf) & (log | (weights >= 0))):
            raise InputError(
                "Weights must be finite and not negative, and log-weights below infinity; none may be NaN."
            )
        self._shape, self._axes = weights.shape, axis if isinstance(axis, tuple) else (axis,)
        if not all(-weights.ndim <= each < weights.ndim for each in self._axes):
            raise InputError(f"An array of shape {weights.shape} has no axis {axis}.")
        self.logs = self.along_paths(weights if log else xp.log(weights))
        self.paths = self.logs.shape[-1]
        if self.paths < 2:
            raise InputError("A metric needs the weights of at least 2 paths.")
        largest = self.logs.max(axis=-1, keepdims=True)
        scaled = xp.exp(self.logs - largest)
        self.relative = scaled / self.average(scaled)
        self.mean = _Log(largest + xp.log(self.average(scaled)), self.relative - 1)

    def along_paths(self, values: ArrayLike) -> Leaf:
        count = len(self._axes)
        moved = self.xp.moveaxis(self.xp.broadcast_to(values, self._shape), self._axes, tuple(range(-count, 0)))
        return moved.reshape(*moved.shape[:-count], math.prod(moved.shape[-count:]))

    def average(self, values: Leaf) -> Leaf:
        return values.mean(axis=-1, keepdims=True)

    def _power_mean(self, sizes: Leaf, order: Scalar) -> _Log:
        largest = sizes.max(axis=-1, keepdims=True)
        powers = (sizes / self.xp.where(largest > 0, largest, 1)) ** order
        mean = self.average(powers)
        return _Log(order * self.xp.log(largest) + self.xp.log(mean), powers / self.xp.where(mean > 0, mean, 1) - 1)

    def moment(self, order: Scalar) -> _Log:
        raw = self._power_mean(self.relative, order)
        return _Log(raw.value, raw.influence - order * self.mean.influence)

    def centred(self, order: Scalar) -> _Log:
        xp, deviation = self.xp, self.mean.influence
        raw = self._power_mean(xp.abs(deviation), order)
        # The centre is estimated too, and moving it moves every deviation.
        pull = self.average(xp.where(deviation == 0, 0.0, (raw.influence + 1) / xp.where(deviation == 0, 1, deviation)))
        return _Log(raw.value, raw.influence - order * (pull + 1) * deviation)

    def work(self, work: ArrayLike) -> _Log:
        work = self.along_paths(self.xp.asarray(work, "float64"))
        if self.xp is np and not (np.all((work >= 0) & (work < np.inf)) and work.any()):
            raise InputError("The work must be finite and positive: steps or seconds, for each path or on average.")
        return self._power_mean(work, 1)

    def metric(self, value: Leaf, influence: Leaf) -> Metric:
        return Metric(value[..., 0][()], (influence.std(axis=-1, ddof=1) / math.sqrt(self.paths))[()])

    def exponential(self, statistic: _Log) -> Metric:
        value = self.xp.exp(statistic.value)
        return Metric(value[..., 0][()], value[..., 0] * self.metric(*statistic).standard_error)

    def over_log_mean(self, top: _Log, scale: Scalar) -> Metric:
        bottom = scale * self.mean.value
        ratio = top.value / bottom
        return self.metric(ratio, (top.influence - ratio * scale * self.mean.influence) / bottom)


def _quietly(
    compute: Callable[[_Weights], Metric], weights: ArrayLike, axis: Axis, log: bool, *others: ArrayLike
) -> Metric:
    with np.errstate(all="ignore"):
        return compute(_Weights(weights, axis, log, *others))


def _order(name: str, value: Scalar, least: float = 1) -> Any:
    if not isinstance(value, jax.Array) and not (is_number(value) and least <= value < math.inf):
        raise InputError(f"{name} must be a finite number of at least {least:g}, not {shown(value)}.")
    return value


def relative_moment(weights: ArrayLike, order: float, *, axis: Axis = -1, log: bool = False) -> Metric:
    """E[Y^k] / γ^k. `weights` has a value for every path, 0 for a miss; with `log`, their logarithms."""
    return _quietly(lambda w: w.exponential(w.moment(order)), weights, axis, log, _order("order", order))


def centred_moment(weights: ArrayLike, order: float, *, axis: Axis = -1, log: bool = False) -> Metric:
    """E|Y − γ|^k / γ^k."""
    return _quietly(lambda w: w.exponential(w.centred(order)), weights, axis, log, _order("order", order))


def log_efficiency(weights: ArrayLike, order: float = 2, *, axis: Axis = -1, log: bool = False) -> Metric:
    """ln E[Y^k] / (k ln γ), which tends to 1 under LE-k."""

    def compute(w: _Weights) -> Metric:
        return w.over_log_mean(w.moment(order).times(w.mean, order), order)

    return _quietly(compute, weights, axis, log, _order("order", order))


def berry_esseen(weights: ArrayLike, delta: float = 1, *, axis: Axis = -1, log: bool = False) -> Metric:
    """E|Y − γ|^(2+δ) / σ^(2+δ), which stays bounded under BNA."""

    def compute(w: _Weights) -> Metric:
        return w.exponential(w.centred(2 + delta).times(w.centred(2), -1 - delta / 2))

    return _quietly(compute, weights, axis, log, _order("delta", delta, 0))


def variance_error(weights: ArrayLike, *, axis: Axis = -1, log: bool = False) -> Metric:
    """The relative error of these n paths' empirical variance: √((κ − (n−3)/(n−1)) / n), κ being the kurtosis."""

    def compute(w: _Weights) -> Metric:
        kurtosis, error = w.exponential(w.centred(4).times(w.centred(2), -2))
        value = w.xp.sqrt((kurtosis - (w.paths - 3) / (w.paths - 1)) / w.paths)
        return Metric(value, error / (2 * w.paths * value))

    return _quietly(compute, weights, axis, log)


def _relative_efficiency(w: _Weights, work: ArrayLike) -> _Log:
    return _Log(0.0, 0.0).times(w.centred(2), -1).times(w.work(work), -1)


def efficiency(weights: ArrayLike, work: ArrayLike, *, axis: Axis = -1, log: bool = False) -> Metric:
    """1 / (σ² t). `work` is steps or seconds: an array like `weights`, or the mean t for one path."""
    return _quietly(lambda w: w.exponential(_relative_efficiency(w, work).times(w.mean, -2)), weights, axis, log, work)


def relative_efficiency(weights: ArrayLike, work: ArrayLike, *, axis: Axis = -1, log: bool = False) -> Metric:
    """γ² / (σ² t), which stays above 0 under bounded relative efficiency."""
    return _quietly(lambda w: w.exponential(_relative_efficiency(w, work)), weights, axis, log, work)


def work_log_efficiency(weights: ArrayLike, work: ArrayLike, *, axis: Axis = -1, log: bool = False) -> Metric:
    """(ln t + ln E[Y²]) / ln γ, which tends to 2 under work-normalised logarithmic efficiency."""

    def compute(w: _Weights) -> Metric:
        return w.over_log_mean(w.moment(2).times(w.mean, 2).times(w.work(work)), 1)

    return _quietly(compute, weights, axis, log, work)


def effective_sample_size(weights: ArrayLike, *, axis: Axis = -1, log: bool = False) -> Metric:
    """(Σw)² / Σw²; 0 without a hit."""

    def compute(w: _Weights) -> Metric:
        size = w.exponential(_Log(math.log(w.paths), 0.0).times(w.moment(2), -1))
        return Metric(*(w.xp.where(w.logs.max(axis=-1) == -np.inf, 0.0, part)[()] for part in size))

    return _quietly(compute, weights, axis, log)


def tail_index(weights: ArrayLike, tail: int | None = None, *, axis: Axis = -1, log: bool = False) -> Metric:
    """Hill's estimate of ξ in P(Y > y) ≈ y^(−1/ξ). Moments of order 1/ξ and above are infinite.

    It reads the `tail` largest weights: by default 3√h of the h hits, and at most a fifth of them.
    """

    def compute(w: _Weights) -> Metric:
        xp, hits = w.xp, (w.logs > -np.inf).sum(axis=-1, keepdims=True)
        size = xp.minimum(3 * xp.sqrt(hits), hits / 5).astype(int) if tail is None else xp.minimum(tail, hits - 1)
        most = min(math.ceil(3 * math.sqrt(w.paths)) if tail is None else tail, w.paths - 1)
        top = xp.sort(w.logs, axis=-1)[..., ::-1][..., : most + 1]
        excess = xp.where(xp.arange(most + 1) < size, top - xp.take_along_axis(top, xp.maximum(size, 0), -1), 0.0)
        value = xp.where(size >= 2, excess.sum(axis=-1, keepdims=True) / size, np.nan)
        return Metric(value[..., 0][()], (value / xp.sqrt(size))[..., 0][()])

    tail = None if tail is None else whole_number("tail", tail, 2)
    return _quietly(compute, weights, axis, log)


def mean_likelihood_ratio(ratios: ArrayLike, *, axis: Axis = -1, log: bool = False) -> Metric:
    """The mean ratio, hit or not. Its expectation is 1, yet good proposals miss that, and bad ones pass."""
    return _quietly(lambda w: w.exponential(w.mean), ratios, axis, log)


def coverage_levels(weights: ArrayLike, exact: ArrayLike, *, axis: Axis = -1, log: bool = False) -> Any:
    """Schruben's η*: the lowest level at which each sample's normal interval holds `exact`.

    With `log`, `exact` is a logarithm too. Over independent samples, η* is uniform if the intervals are right.
    """

    def compute(w: _Weights) -> Any:
        xp, target = w.xp, w.xp.asarray(exact, "float64")
        error = xp.abs(xp.expm1((target if log else xp.log(target)) - w.mean.value[..., 0]))
        score = xp.where(error == 0, 0.0, error / w.metric(*w.mean).standard_error)
        erf = np.vectorize(math.erf, [float]) if xp is np else jax.lax.erf
        return xp.where(w.logs.max(axis=-1) == -np.inf, 1.0, erf(score / math.sqrt(2)))[()]

    return _quietly(compute, weights, axis, log, exact)


# Glynn, Rubino and Tuffin's rejection tests (section 4.5). Passing one shows nothing.

_RISE, _DROP, _LEVEL = 2, 3, 1.5


class Uniformity(NamedTuple):
    """Kolmogorov and Smirnov's largest gap between the coverage function and the diagonal, and its p-value."""

    distance: float
    p_value: float


def uniformity(levels: ArrayLike) -> Uniformity:
    """Test whether the `coverage_levels` of independent samples are uniform."""
    from scipy.stats import kstest

    levels = np.asarray(levels, float)
    if levels.ndim != 1 or len(levels) < 2 or not np.all((levels >= 0) & (levels <= 1)):
        raise InputError("The test of uniformity takes two or more levels from 0 to 1.")
    test = kstest(levels, "uniform")
    return Uniformity(float(test.statistic), float(test.pvalue))


def rise_then_drop(rel_errors: Sequence[float]) -> int | None:
    """Where the observed relative error, as the event gets rarer, drops after a rise and stays level; or None.

    The rise is twofold or more, and the drop threefold. From that position on, the sample has probably
    stopped meeting paths that matter. A rare path that is met once still gives a spike, which is passed over.
    """
    errors = np.asarray(rel_errors, float)
    usable = np.flatnonzero(np.isfinite(errors))
    errors = errors[usable]
    for after in range(2, len(errors)):
        peak, floor = errors[after - 1], errors[after]
        later = errors[after:][errors[after:] < _DROP * floor]
        rose = errors[:after].max() >= _RISE * errors[: np.argmax(errors[:after]) + 1].min() > 0
        if rose and peak >= _DROP * floor and later.max(initial=0) <= _LEVEL * later.min(initial=floor):
            return int(usable[after])
    return None
