"""Long-run shares of time, as ratios of sums over a cycle. No step subtracts, so tiny shares stay accurate."""

import numpy as np

from jaxrare.models.chains.chain import Chain
from jaxrare.models.long_run import CycleTotal, closed_classes, started_at
from jaxrare.models.totals import Total, reduce_total
from jaxrare.numerics.logs import ZERO, log, log_sum
from jaxrare.runtime.budget import Budget
from jaxrare.solvers.totals import log_totals

_SPREADING_STEPS = 200


def log_long_run(chain: Chain, states: np.ndarray, budget: Budget) -> float:
    label = closed_classes(chain)
    logs = log(((label >= 0) & states).astype(float))
    mixed = np.intersect1d(label[states], label[~states])
    for number in mixed[mixed >= 0]:
        members = label == number
        budget.spend(300 * chain.matrix.nnz + 3e6)
        moved, home = started_at(chain, np.array([_busy_state(chain, members)]))
        inside, whole = (
            log_totals(reduce_total(moved, CycleTotal(reward, until=home, over="time")), budget)[0]
            for reward in (states & members, members)
        )
        logs[members] = inside - whole
    if (top := logs.max()) == ZERO or np.all(logs[label >= 0] == top):
        return float(top)
    entering = Total(np.exp(logs - top), until=label >= 0, over="states entered")
    later = top + log_totals(reduce_total(chain, entering), budget)[0]
    return float(np.logaddexp(later, log_sum(log(chain.start) + logs)))


def _busy_state(chain: Chain, members: np.ndarray) -> int:
    """Any state would do, but short cycles are the quickest to solve."""
    mass = chain.start * members if chain.start[members].any() else members / members.sum()
    for _ in range(_SPREADING_STEPS):
        mass = (mass + mass @ chain.matrix) / 2
    return int(np.argmax(mass))
