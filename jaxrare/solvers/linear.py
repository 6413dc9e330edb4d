"""The choice between elimination and iteration."""

import numpy as np

from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError
from jaxrare.solvers.elimination import cheap_states, dense_work, remove, solve_acyclic, solve_dense
from jaxrare.solvers.iteration import solve_by_series
from jaxrare.solvers.system import RIGHT, System

_TINY, _SMALL, _LARGEST_DENSE = 4, 1000, 8000


def solve(system: System, budget: Budget) -> np.ndarray:
    """The logarithm of the least solution. Raises `DivergesError`, or `LimitError` beyond the budget."""
    budget.spend(150 * len(system.value))
    system = system.without_loops()
    if (acyclic := solve_acyclic(system, budget)) is not None:
        return acyclic
    rounds, most_entries = [], 3 * len(system.value) + 200_000
    while system.size > _TINY:
        removed, fill = cheap_states(system)
        if removed.mean() < 0.02 or removed.all() or len(system.value) + fill > most_entries:
            break
        budget.spend(200 * (len(system.value) + fill))
        system, done = remove(system, removed)
        rounds.append(done)
    solution = _solve_core(system, budget)
    for done in reversed(rounds):
        solution = done.substitute(solution)
    return solution


def _solve_core(system: System, budget: Budget) -> np.ndarray:
    if not len(system.value):
        return system.side[:, RIGHT]
    if system.size > _LARGEST_DENSE or dense_work(system.size) > budget.work:
        return solve_by_series(system, budget)
    if system.size > _SMALL:
        # A core that mixes fast takes a fraction of the time that eliminating it would.
        try:
            return solve_by_series(system, Budget(dense_work(system.size) / 2, budget.deadline))
        except LimitError:
            pass
    return solve_dense(system, budget)
