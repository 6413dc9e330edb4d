"""The probability of an event with step bounds, by stepping backward in time."""

import numpy as np

from jaxrare.models.chains.chain import Chain, Reach, window_of
from jaxrare.models.chains.problem import Outcomes
from jaxrare.numerics.logs import ZERO, log, log_group_sum
from jaxrare.runtime.budget import Budget


def log_bounded_probabilities(chain: Chain, reach: Reach, budget: Budget) -> np.ndarray:
    """From each state. `reach` has a last step, and memory does not grow with it."""
    outcomes, entries = Outcomes(chain, reach), chain.matrix.tocoo()
    log_p, (first, last) = log(entries.data), window_of(reach)
    assert last is not None
    values, time = np.full(chain.states, ZERO), last
    while time >= 0:
        budget.spend(30 * (len(log_p) + chain.states) + 40_000)
        hit, stop = outcomes.at(time)
        onward = log_group_sum(log_p + values[entries.col], entries.row, chain.states)
        values, before = np.where(hit, 0.0, np.where(stop, ZERO, onward)), values
        # Once the values stand still, they do so until the rules change.
        time = (
            min(time - 1, max(first, 1)) if max(first, 1) < time < last and np.array_equal(values, before) else time - 1
        )
    return np.minimum(values, 0.0)
