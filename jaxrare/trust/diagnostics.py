"""Glynn, Rubino and Tuffin's rejection tests (section 4.5). Passing one shows nothing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxrare.runtime.errors import InputError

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
