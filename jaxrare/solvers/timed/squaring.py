"""Squaring the matrix, for a small chain that mixes slowly.

Its rows are rescaled to sum to 1, which keeps rounding from doubling each time.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxrare.numerics.logs import ZERO, log, log_matmul, log_sum
from jaxrare.numerics.poisson import log_poisson
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError
from jaxrare.solvers.timed.ticks import SOLVING, Ticks

_LARGEST_DENSE, _SERIES_TERMS = 2500, 25


def squaring_work(ticks: Ticks, mean: float, budget: Budget) -> float | None:
    """None if the chain is too large for it, or the ticks too few."""
    size = len(ticks.hit)
    work = (_SERIES_TERMS + math.log2(mean + 2)) * (0.1 * size**3 + 60 * size**2 + 2e5)
    return None if size > _LARGEST_DENSE or mean < 10 * size or work > budget.work else work


def swept_or_squared(
    sweep: Callable[[Budget], np.ndarray], ticks: Ticks, means: np.ndarray, log_final: np.ndarray, budget: Budget
) -> np.ndarray:
    """The `sweep` goes tick by tick, and may end early. Where squaring can be had, it gets half of that work."""
    if (dense_work := squaring_work(ticks, means[-1], budget)) is None:
        return sweep(budget)
    try:
        return sweep(Budget(dense_work / 2, budget.deadline))
    except LimitError:
        budget.spend(dense_work, SOLVING)
        return by_squaring(ticks, means, log_final, budget)


def by_squaring(ticks: Ticks, means: np.ndarray, log_final: np.ndarray, budget: Budget) -> np.ndarray:
    """A row for each mean number of ticks. A path that is still under way after them gets its row's `log_final`."""
    size, levels = len(ticks.hit), math.ceil(math.log2(means[-1])) + 1
    unit = means[-1] / 2**levels
    one_tick = log(
        np.block([[ticks.matrix.toarray(), ticks.hit[:, None], ticks.miss[:, None]], [np.eye(size + 2)[-2:]]])
    )

    def over(ticks_expected: np.ndarray, columns: np.ndarray) -> np.ndarray:
        total = np.full(columns.shape, ZERO)
        for count in range(_SERIES_TERMS):
            total = np.logaddexp(total, columns + log_poisson(np.array(count), ticks_expected))
            columns = log_matmul(one_tick, columns)
        return total

    whole, part = np.divmod(means / means[-1] * 2.0**levels, 1)
    final = np.append(log_final, [0, ZERO])
    table, power = over(part * unit, np.tile(final[:, None], len(means))), over(np.array(unit), log(np.eye(size + 2)))
    for level in range(levels + 1):
        budget.spend(0, SOLVING)
        power = power if level == 0 else log_matmul(power, power)
        power -= log_sum(power)[:, None]
        whole, due = np.divmod(whole, 2)
        if due.any():
            table[:, due > 0] = log_matmul(power, table[:, due > 0])
    return table[:size].T
