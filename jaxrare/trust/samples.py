"""What a run's weights come to on the host. Everything is relative or in logs, so nothing underflows."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from jaxrare.numerics.arrays import Count
from jaxrare.numerics.logs import ZERO
from jaxrare.numerics.moments import WeightMoments, effective_size
from jaxrare.paths.profile import WeightProfile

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
