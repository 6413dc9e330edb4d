"""Long-run shares and rewards, as ratios of sums over a cycle. No step subtracts, so tiny shares stay accurate."""

import numpy as np

from jaxrare.models.chains.chain import Chain
from jaxrare.models.long_run import CycleTotal, closed_classes, started_at
from jaxrare.models.totals import reduce_total
from jaxrare.numerics.logs import ZERO, log
from jaxrare.runtime.budget import Budget
from jaxrare.solvers.totals import log_totals

_SPREADING_STEPS = 200


def log_class_averages(chain: Chain, rewards: np.ndarray, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
    """Which states lie in a closed class; and for those, the log of the class's reward in a unit of time."""
    label = closed_classes(chain)
    closed = label >= 0
    logs, highest, lowest = np.where(closed, log(rewards), ZERO), np.zeros(chain.states), np.full(chain.states, np.inf)
    np.maximum.at(highest, label[closed], rewards[closed])
    np.minimum.at(lowest, label[closed], rewards[closed])
    for number in np.flatnonzero(highest > lowest):
        members = label == number
        budget.spend(300 * chain.matrix.nnz + 3e6)
        moved, home = started_at(chain, np.array([_busy_state(chain, members)]))
        inside, whole = (
            log_totals(reduce_total(moved, CycleTotal(reward, until=home, over="time")), budget)[0]
            for reward in (rewards * members, members)
        )
        logs[members] = inside - whole
    return closed, logs


def _busy_state(chain: Chain, members: np.ndarray) -> int:
    """Any state would do, but short cycles are the quickest to solve."""
    mass = chain.start * members if chain.start[members].any() else members / members.sum()
    for _ in range(_SPREADING_STEPS):
        mass = (mass + mass @ chain.matrix) / 2
    return int(np.argmax(mass))
