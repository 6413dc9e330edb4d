"""The expected sum S of a `Problem`'s rewards, and the moments of its estimator: S times the path's ratio."""

import math

import numpy as np

from jaxrare.models.chains.problem import Problem
from jaxrare.numerics.logs import ZERO, log, log_group_sum
from jaxrare.runtime.budget import Budget
from jaxrare.solvers.linear import solve
from jaxrare.solvers.moments import moment_system
from jaxrare.solvers.system import DivergesError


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
