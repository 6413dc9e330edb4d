"""The search for hits at times at which a sample has none.

Under a long time bound, a learned proposal may make all paths leave at about one time, and miss all others. Shifting
its clock moves that moment. If the shifted paths find weight at times which the proposal itself all but never
reaches, the sample lacks that part.
"""

from typing import NamedTuple

import numpy as np

from jaxrare.numerics.logs import ZERO
from jaxrare.trust.checks import MARKOV, Unseen

CLOCK_SHIFTS = "clock shifts"
# The proposal's own times are all but this share of its hits at either end.
_OUTLYING = 0.005
# In units of the estimate. Capped weights give a lower bound too, and one with less noise.
_CAPS = np.array([3, 10, 30, np.inf])


class Hits(NamedTuple):
    """For each path: the log of its weight, and the share of the time bound that was left at its end."""

    log_weights: np.ndarray
    left: np.ndarray


def missed_times(own: list[Hits], shifted: list[Hits], log_estimate: float, better: str) -> Unseen:
    """The lists have paths for each disjunct of the target."""
    excess, variance = np.zeros(len(_CAPS)), np.zeros(len(_CAPS))
    for mine, theirs in zip(own, shifted, strict=True):
        if not np.any(hit := mine.log_weights > ZERO):
            continue
        latest, earliest = np.quantile(mine.left[hit], [_OUTLYING, 1 - _OUTLYING])
        seen, found = (
            ((paths.left < latest) | (paths.left > earliest))
            * np.exp(np.minimum(paths.log_weights - log_estimate, 100))
            for paths in (mine, theirs)
        )
        capped = np.minimum(found, _CAPS[:, None])
        excess += capped.mean(axis=1) - seen.mean()
        variance += capped.var(axis=1) / len(found) + seen.var() / len(seen)
    share = max(float(excess[-1]), 0.0)
    warning = (
        f"The proposal hits the target only within a part of the time bound. With its clock shifted, hits at other "
        f"times are worth at least {share:.2g} times the estimate, and the interval knows nothing of them. "
        f"Use {better}."
    )
    return Unseen(share, max(share / MARKOV, float(np.max(excess - 3 * np.sqrt(variance)))), warning)
