"""Iteration, with a bound on the series' tail that is relative in every state; and the choice between it and
elimination.
"""

import numpy as np
from scipy import sparse

from jaxrare.families.markov.solvers.elimination import (
    EXCESS,
    EXIT,
    RIGHT,
    DivergesError,
    System,
    cheap_states,
    dense_work,
    remove,
    solve_acyclic,
    solve_dense,
)
from jaxrare.numerics.logs import ZERO, log, log_abs_expm1, log_group_sum
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError

_TOLERANCE = 1e-12
# Staying put with the remaining probability makes a periodic chain converge too.
_MOVE = 0.75
_STEPS_BETWEEN_CHECKS = 8

_TINY, _SMALL, _LARGEST_DENSE = 4, 1000, 8000


class _LazyMatrix:
    def __init__(self, system: System, budget: Budget) -> None:
        self._system, self._budget = system, budget
        self._span = np.abs(system.value).max(initial=0)
        floats = np.exp(system.value.clip(-700, 700))
        self._floats = sparse.csr_array((floats, (system.row, system.column)), shape=(system.size,) * 2)

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        system, top = self._system, vector.max()
        if top == ZERO:
            return vector
        in_range = top - vector[vector > ZERO].min() + self._span < 650
        self._budget.spend(60 * system.size + (2 if in_range else 20) * len(system.value))
        if in_range:
            moved = top + log(self._floats @ np.exp(vector - top))
        else:
            moved = log_group_sum(system.value + vector[system.column], system.row, system.size)
        return np.logaddexp(moved + np.log(_MOVE), vector + np.log(1 - _MOVE))


def solve_by_series(system: System, budget: Budget) -> np.ndarray:
    matrix, is_chain = _LazyMatrix(system, budget), bool(np.all(system.side[:, EXCESS] == ZERO))
    total, term = np.full(system.size, ZERO), system.side[:, RIGHT] + np.log(_MOVE)
    ending, alive = system.side[:, EXIT] + np.log(_MOVE), np.zeros(system.size)
    while True:
        for _ in range(_STEPS_BETWEEN_CHECKS):
            total, term = np.logaddexp(total, term), matrix @ term
            if is_chain:
                ending, alive = matrix @ ending, matrix @ alive
        tail = _tail_of_chain(term, ending, alive) if is_chain else _tail_by_decay(term, matrix)
        if tail is not None:
            low, high = (np.logaddexp(total, bound) for bound in tail)
            known = high > ZERO
            if np.all(high[known] - low[known] <= _TOLERANCE + 4 * np.spacing(np.abs(high[known]))):
                return low


def _tail_of_chain(term: np.ndarray, ending: np.ndarray, alive: np.ndarray) -> tuple | None:
    """The paths still alive will end, and earn per ending between the least and the most that any do now.

    Those two meet once the chain has mixed, however rarely it ends.
    """
    if np.any(ending == ZERO):
        return None
    share = term - ending
    return alive + share.min(), alive + share.max()


def _tail_by_decay(term: np.ndarray, matrix: _LazyMatrix) -> tuple | None:
    """Later terms shrink at a rate between the least and the most by which any state's term does now."""
    after, present = matrix @ term, term > ZERO
    if not present.any():
        return term, term
    growth = after[present] - term[present]
    if growth.max() >= 0:
        _check_growth(term, matrix)
        return None
    if np.any(after[~present] > ZERO):
        return None
    return term - log_abs_expm1(growth.min()), term - log_abs_expm1(growth.max())


def _check_growth(term: np.ndarray, matrix: _LazyMatrix) -> None:
    """A set of states whose terms grow without help from the others proves divergence."""
    growing = term > ZERO
    for _ in range(_STEPS_BETWEEN_CHECKS):
        still = growing & (matrix @ np.where(growing, term, ZERO) > term + 1e-10)
        if not still.any():
            return
        if np.array_equal(still, growing):
            raise DivergesError
        growing = still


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
