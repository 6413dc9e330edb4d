"""What a run's weights come to on the host, and confidence intervals for their mean."""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Protocol

import numpy as np
from scipy.special import betaincinv, rel_entr, stdtrit

from jaxrare.numerics.arrays import Count
from jaxrare.numerics.logs import ZERO, exp
from jaxrare.numerics.moments import WeightMoments, effective_size
from jaxrare.paths.collectors import WeightProfile

# What a run's weights come to on the host. Everything is relative or in logs, so nothing underflows.

_EPSILON = 2.0**-52
_SHORTEST_TAIL, _LONGEST_TAIL = 10, 200


class Counts(Protocol):
    @property
    def hits(self) -> Count: ...

    @property
    def truncated(self) -> Count: ...

    @property
    def steps(self) -> Count: ...


@dataclass(frozen=True)
class Sample:
    """`rel_error` is σ/γ for one path, and NaN without a hit or with a single path.

    `tail_index` comes from the `tail_size` largest weights, and `tip_index` from the largest quarter of those.
    `ratio` is the sample of likelihood ratios.
    """

    paths: int
    hits: int
    truncated: int
    steps: int
    log_mean: float = ZERO
    rel_error: float = math.nan
    effective_size: float = 0.0
    largest_share: float = math.nan
    relative_moments: tuple[float, ...] = (math.nan,) * 3
    kurtosis: float = math.nan
    log_smallest: float = ZERO
    tail_index: float = math.nan
    tail_size: int = 0
    tip_index: float = math.nan
    ratio: "Sample | None" = None
    # The crude samples that these paths stand for, if the method skips some.
    virtual_paths: int | None = None
    # A bound on the part of the event that the sample lacks, as a share of its mean, if the method has one.
    most_unseen: float = 0.0

    @property
    def rounding(self) -> float:
        """A bound on the relative rounding error of a weight: the sum of a path's logs, one by one."""
        return _EPSILON * (self.steps / self.paths + 64) * (1 + abs(self.log_mean))

    @property
    def is_constant(self) -> bool:
        return not self.rel_error > self.rounding

    @property
    def variance_share(self) -> float:
        """The part of the variance that the largest weight makes."""
        return 0.0 if self.is_constant else (self.largest_share * self.paths - 1) ** 2 / self.rel_error**2 / self.paths

    @property
    def variance_error(self) -> float:
        """The relative error of the empirical variance."""
        paths = self.paths
        return math.sqrt(max(self.kurtosis - (paths - 3) / max(paths - 1, 1), 0) / paths)


def sample_of(tally: Counts, moments: WeightMoments) -> Sample:
    paths, hits, truncated, steps = (int(x) for x in (moments.count, tally.hits, tally.truncated, tally.steps))
    mean = float(moments.mean)
    if mean == 0:
        return Sample(paths, 0, truncated, steps)
    second, third, fourth = (float(total) / paths / mean**k for k, total in enumerate(moments[3:], 2))
    return Sample(
        paths,
        hits,
        truncated,
        steps,
        log_mean=float(moments.log_scale) + math.log(mean),
        rel_error=math.sqrt(second * paths / (paths - 1)) if paths > 1 else math.nan,
        effective_size=float(effective_size(moments)),
        largest_share=1 / (mean * paths),
        relative_moments=(1 + second, 1 + 3 * second + third, 1 + 6 * second + 4 * third + fourth),
        kurtosis=fourth / second / second if second else math.nan,
    )


def profiled_sample(tally: Counts, profile: WeightProfile) -> Sample:
    """From the summary of the collector `Profile`."""
    sample = sample_of(tally, profile.moments)
    # Beyond half the effective size lie weights that add nothing, and the drop to them would pass for a tail.
    size = int(min(_LONGEST_TAIL, sample.effective_size / 2, np.sum(profile.maxima > ZERO) - 1))
    sample = replace(sample, log_smallest=float(profile.smallest), ratio=sample_of(tally, profile.ratios))
    if size < _SHORTEST_TAIL:
        return sample
    top = np.sort(profile.maxima)[-size - 1 :]
    tail, tip = (float(np.mean(top[-count:] - top[-count - 1])) for count in (size, max(size // 4, 5)))
    return replace(sample, tail_index=tail, tail_size=size, tip_index=tip)


# Confidence intervals for the mean of a sample of weights.

STUDENT, NORMAL, WILSON, CLOPPER_PEARSON, BOUNDED = KINDS = (
    "student",
    "normal",
    "wilson",
    "clopper-pearson",
    "bounded",
)
BINOMIAL, GUARANTEED = (WILSON, CLOPPER_PEARSON), (CLOPPER_PEARSON, BOUNDED)


def normal_half_width(rel_error: float, paths: int, confidence: float) -> float:
    return -NormalDist().inv_cdf((1 - confidence) / 2) * rel_error / math.sqrt(paths)


def wilson(hits: int, paths: int, confidence: float) -> tuple[float, float]:
    square = normal_half_width(1, 1, confidence) ** 2
    high = (hits + square / 2 + math.sqrt(square * (hits * (paths - hits) / paths + square / 4))) / (paths + square)
    # The ends are the roots of a quadratic, and their product gives the lower one without cancelling.
    return hits**2 / paths / (paths + square) / high, min(high, 1.0)


def clopper_pearson(hits: int, paths: int, confidence: float) -> tuple[float, float]:
    tail = (1 - confidence) / 2
    return (
        float(betaincinv(hits, paths - hits + 1, tail)) if hits else 0.0,
        float(betaincinv(hits + 1, paths - hits, 1 - tail)) if hits < paths else 1.0,
    )


def bounded(mean: float, deviation: float, paths: int, confidence: float) -> tuple[float, float]:
    """For values from 0 to 1, whatever their law: the tighter of two bounds, which share the risk.

    Hoeffding's, in its relative-entropy form, is the better for a small mean, and Maurer and Pontil's
    empirical Bernstein bound for a small variance.
    """
    risk = (1 - confidence) / 4
    level = math.log(2 / risk)
    gap = deviation * math.sqrt(2 * level / paths) + 7 * level / 3 / (paths - 1) if paths > 1 else 1.0

    def hoeffding(inside: float, outside: float) -> float:
        for _ in range(200):
            middle = (inside + outside) / 2
            entropy = rel_entr(mean, middle) + rel_entr(1 - mean, 1 - middle)
            inside, outside = (inside, middle) if paths * entropy > -math.log(risk) else (middle, outside)
        return outside

    return max(mean - gap, hoeffding(mean, 0.0)), min(mean + gap, hoeffding(mean, 1.0))


@dataclass(frozen=True)
class Interval:
    """A way to make an interval. `log_bound` bounds the weights, and `log_ceiling` their mean."""

    kind: str
    confidence: float
    exact_rel_error: float | None = None
    log_bound: float = math.inf
    log_ceiling: float = 0.0

    @property
    def is_guaranteed(self) -> bool:
        return self.kind in GUARANTEED

    def at_look(self, look: int) -> "Interval":
        """A guarantee outlives stopping at any of the looks 1, 2, ... only if they share the risk."""
        return replace(self, confidence=1 - (1 - self.confidence) / (look * (look + 1))) if self.is_guaranteed else self

    def margins(self, sample: Sample) -> tuple[float, float]:
        """From the estimate down and up to the ends, over the estimate. Needs a hit."""
        if self.kind in (STUDENT, NORMAL):
            return (max(self._symmetric(sample), sample.rounding, sample.most_unseen / 2),) * 2
        if self.kind == BOUNDED:
            # Shrinking the mean's share of the bound only widens the interval.
            mean = min(max(exp(sample.log_mean - self.log_bound), 1e-40), 1.0)
            low, high = bounded(mean, mean * sample.rel_error, sample.paths, self.confidence)
            high *= max(exp(self.log_bound - sample.log_mean) * mean, 1.0)
        else:
            mean, (low, high) = sample.hits / sample.paths, self._binomial(sample)
        return max(1 - low / mean, sample.rounding), max(high / mean - 1, sample.rounding)

    def half_width(self, sample: Sample) -> float:
        """Over the estimate."""
        return sum(self.margins(sample)) / 2 if sample.hits else math.inf

    def log_ends(self, sample: Sample) -> tuple[float, float]:
        if sample.hits == 0:
            return ZERO, min(self._log_bound_without_hits(sample), self.log_ceiling)
        below, above = self.margins(sample)
        return sample.log_mean + math.log1p(-below) if below < 1 else ZERO, sample.log_mean + math.log1p(above)

    def _binomial(self, sample: Sample) -> tuple[float, float]:
        return (wilson if self.kind == WILSON else clopper_pearson)(sample.hits, sample.paths, self.confidence)

    def _symmetric(self, sample: Sample) -> float:
        if sample.is_constant:
            # Equal weights show no variance, yet a miss rarer than about 3/paths could have gone unseen.
            unseen, exact = -math.log(1 - self.confidence) / sample.paths, self.exact_rel_error
            return unseen if exact is None else min(unseen, normal_half_width(exact, sample.paths, self.confidence))
        if self.kind == NORMAL:
            return normal_half_width(sample.rel_error, sample.paths, self.confidence)
        # Satterthwaite's degrees of freedom: about twice the number of paths that make the variance.
        freedom = min(2 / max(sample.variance_error**2, 1e-300), sample.paths - 1)
        return -float(stdtrit(freedom, (1 - self.confidence) / 2)) * sample.rel_error / math.sqrt(sample.paths)

    def _log_bound_without_hits(self, sample: Sample) -> float:
        """The largest weight times Clopper and Pearson's bound on the chance of a hit or a truncated path."""
        if self.kind in BINOMIAL:
            return math.log(self._binomial(replace(sample, hits=sample.truncated))[1])
        if sample.truncated == sample.paths:
            return self.log_bound
        chance = betaincinv(sample.truncated + 1, sample.paths - sample.truncated, self.confidence)
        return self.log_bound + math.log(chance)
