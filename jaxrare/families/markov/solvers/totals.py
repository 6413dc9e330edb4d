"""Expected sums of rewards and the moments of their estimators; long-run shares and rewards, as ratios of sums over a
cycle.
"""

import math

import numpy as np

from jaxrare.families.markov.models.chain import Chain
from jaxrare.families.markov.models.origin import started_at
from jaxrare.families.markov.models.problem import Problem
from jaxrare.families.markov.questions.totals import CycleTotal, closed_classes, reduce_total
from jaxrare.families.markov.solvers.elimination import DivergesError
from jaxrare.families.markov.solvers.linear import solve
from jaxrare.families.markov.solvers.moments import moment_system
from jaxrare.numerics.logs import ZERO, log, log_group_sum
from jaxrare.runtime.budget import Budget

_SPREADING_STEPS = 200


def log_totals(problem: Problem, budget: Budget) -> np.ndarray:
    """From each row."""
    assert problem.reward is not None
    earned = log_group_sum(log(problem.probability) + log(problem.reward), problem.row, problem.rows)
    return solve(moment_system(problem, problem.probability, 1, earned), budget)


def log_total_moment(problem: Problem, proposal: np.ndarray, order: int, budget: Budget) -> float:
    """With L the ratio, the binomial theorem gives E[L^order S^j] from those of the lower j."""
    assert problem.reward is not None
    useful = problem.useful
    row, successor, log_reward = problem.row[useful], problem.successor[useful], log(problem.reward[useful])
    factor = order * log(problem.probability[useful]) - (order - 1) * log(proposal[useful])
    after: list[np.ndarray] = []
    try:
        for power in range(order + 1):
            terms = [math.log(math.comb(power, i)) + (power - i) * log_reward + after[i] for i in range(power)]
            right = log_group_sum(factor + np.logaddexp.reduce(terms), row, problem.rows) if power else None
            values = solve(moment_system(problem, proposal, order, right), budget)
            after.append(np.where(successor < 0, ZERO if power else 0.0, values[successor.clip(0)]))
    except DivergesError:
        return math.inf
    return float(values[0])


def total_relative_error(problem: Problem, proposal: np.ndarray, log_value: float, budget: Budget) -> float:
    with np.errstate(over="ignore"):
        variance = float(np.expm1(log_total_moment(problem, proposal, 2, budget) - 2 * log_value))
    # The subtraction leaves rounding where the sum is all but constant.
    return math.sqrt(variance) if variance > 1e-11 else 0.0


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
