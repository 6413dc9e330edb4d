"""Two methods compared run by run, where run m of each had the same random numbers."""

from typing import Any

import numpy as np

from jaxrare.trust.intervals import clopper_pearson
from jaxrare.trust.probabilistic_bounds import quantile_bound


def compared(errors: np.ndarray, lost: np.ndarray, confidence: float) -> dict[str, Any]:
    """Each array has a row for the first method and one for the second. No interval assumes a law for the errors."""
    first, second = errors
    with np.errstate(divide="ignore", invalid="ignore"):
        # Two infinite errors are a tie.
        ratios = np.where(first == second, 1.0, second / first)
    median, better = quantile_bound(ratios[None], 0.5, confidence), int(np.sum(second < first))
    return {
        "error_ratio": {"estimate": median["K"], "interval": median["interval"]},
        "second_better": {
            "estimate": better / len(first),
            "interval": list(clopper_pearson(better, len(first), confidence)),
        },
        "support_lost_difference": _difference(lost[0], lost[1], confidence),
    }


def _difference(first: np.ndarray, second: np.ndarray, confidence: float) -> dict[str, Any]:
    """Of two shares. Only the runs in which the methods disagree count, and the two kinds of those share the risk."""
    more, fewer = int(np.sum(second & ~first)), int(np.sum(first & ~second))
    each = (1 + confidence) / 2
    (more_low, more_high), (fewer_low, fewer_high) = (clopper_pearson(x, len(first), each) for x in (more, fewer))
    return {"estimate": (more - fewer) / len(first), "interval": [more_low - fewer_high, more_high - fewer_low]}
