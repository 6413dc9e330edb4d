"""The adjoint method for a listed chain: one more solve gives the elasticity of the answer in every weight.

The transition from x to y counts by how often it is taken, times what it adds: the value of y less that of x.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import pdtrc

from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.origin import started_at
from jaxrare.families.markov.models.problem import Problem, reduce_chain
from jaxrare.families.markov.questions.totals import CycleTotal, LongRun, closed_classes, reduce_total
from jaxrare.families.markov.solvers.elimination import DivergesError, System
from jaxrare.families.markov.solvers.linear import solve
from jaxrare.families.markov.solvers.moments import busy_state, log_probabilities, log_totals
from jaxrare.families.markov.solvers.uniformisation import SAFE, TINY, TOLERANCE, Ticks, ticks_of
from jaxrare.numerics.logs import ZERO, log, log_poisson
from jaxrare.paths.status import HIT, MISS
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError

# Each step of a path that hits adds the rounding error of a difference of values. So many leave six digits.
_MOST_STEPS = 2e5
# The most numbers that are kept for the ticks of one block, and for all of them.
_BLOCK_NUMBERS, _MOST_NUMBERS = 2**16, 2**25


class Elasticities(NamedTuple):
    """The slope of the log of the answer in the log of each weight. The first row is for the start, as in
    `with_start_row`.
    """

    log_value: float
    table: sparse.csr_array


def elasticities_of(chain: Chain, asked: Reach | LongRun, budget: Budget) -> Elasticities:
    """Raises LimitError where this method would be slow or lose digits."""
    try:
        if isinstance(asked, LongRun):
            problem, log_value, by_entry = _of_share(chain, chain.mask(asked.states), budget)
        elif (problem := reduce_chain(chain, asked)).certain is not None or problem.rows == problem.random_start:
            raise LimitError("The graph decides the answer.")
        elif problem.timing is not None:
            log_value, by_entry = _within_time(problem, budget)
        else:
            logs = log_probabilities(problem, budget)
            log_value, by_entry = logs[0], _by_entry(problem, _log_flows(problem, budget), logs, 0.0)
    except DivergesError:
        raise LimitError("The visits cannot be counted.") from None
    if chain.type == "dtmc":
        # Weights are divided by their total.
        by_entry = by_entry - problem.probability * problem.row_sums(by_entry)[problem.row]
    cells, shape = (problem.source + 1, problem.destination), (chain.states + 1, chain.states)
    return Elasticities(float(log_value), sparse.csr_array((by_entry, cells), shape=shape))


def _log_flows(problem: Problem, budget: Budget) -> np.ndarray:
    """How often each entry is taken, from the transposed system. Self-loops change nothing, and are left out."""
    chances = problem.normalised(np.where(problem.successor == problem.row, 0.0, problem.probability))
    inner = (problem.successor >= 0) & (chances > 0)
    entering = np.bincount(problem.successor[inner], chances[inner], problem.rows)
    side = log(np.column_stack([np.arange(problem.rows) == 0, (entering - 1).clip(0), (1 - entering).clip(0)]) * 1.0)
    log_visits = solve(System(problem.successor[inner], problem.row[inner], log(chances[inner]), side), budget)
    return log_visits[problem.row] + log(chances)


def _by_entry(problem: Problem, log_flows: np.ndarray, logs: np.ndarray, log_at_hit: float) -> np.ndarray:
    """From the `logs` of the rows' values."""
    ends = np.where(problem.successor == -HIT, log_at_hit, ZERO)
    after = np.where(problem.successor >= 0, logs[problem.successor.clip(0)], ends)
    gained, lost = (np.exp(log_flows + each - logs[0]) for each in (after, logs[problem.row]))
    if not lost.sum() < _MOST_STEPS:
        raise LimitError("Paths are too long.")
    return gained - lost


def _of_share(chain: Chain, states: np.ndarray, budget: Budget) -> tuple[Problem, float, np.ndarray]:
    """It is a cycle's time in the states over the cycle's length."""
    label = closed_classes(chain)
    closed = label >= 0
    if np.ptp(label[closed]) or states[closed].all() or not states[closed].any():
        raise LimitError("The chain has several closed classes, or the share is 0 or 1.")
    moved, home = started_at(chain, np.array([busy_state(chain, closed)]))
    inside, whole = (reduce_total(moved, CycleTotal(each, until=home, over="time")) for each in (states, closed))
    log_flows, logs, whole_logs = _log_flows(whole, budget), log_totals(inside, budget), log_totals(whole, budget)
    by_entry = _by_entry(inside, log_flows, logs, ZERO) - _by_entry(whole, log_flows, whole_logs, ZERO)
    return whole, logs[0] - whole_logs[0], by_entry


def _within_time(problem: Problem, budget: Budget) -> tuple[float, np.ndarray]:
    """By uniformisation: the law of the state goes forward tick by tick, and then the value backward."""
    assert problem.timing is not None
    ticks, drawn = ticks_of(problem), int(problem.random_start)
    mean, size = ticks.rate * problem.timing.horizon, len(ticks.hit)
    if mean > _MOST_STEPS:
        raise LimitError("There are too many ticks.")
    budget.spend(10 * mean * (ticks.matrix.nnz + 5000))
    block = int(np.clip(_BLOCK_NUMBERS // size, 16, 64))
    value, blocks = _forward(ticks, mean, block)
    if not value > math.exp(SAFE):
        raise LimitError("The answer is too small for floats.")

    # The last two values are those of a hit and of a miss.
    nodes = np.select(
        [problem.successor == -HIT, problem.successor == -MISS], [size, size + 1], problem.successor - drawn
    )
    source = problem.row - drawn
    pairs, staying, values = np.zeros(len(nodes)), np.zeros(size), np.zeros(size + 2)
    for number, laws in reversed(list(enumerate(blocks))):
        laws = laws if len(laws) == block else _laws_from(ticks, laws[0], block)[:-1]
        counts, later = number * block + np.arange(block), np.empty((block, size + 2))
        exactly, beyond = np.exp(log_poisson(counts, np.array(mean))), pdtrc(counts, mean)
        for tick in reversed(range(block)):
            values[size] = beyond[tick]
            later[tick] = values
            values[:size] = ticks.matrix @ values[:size] + ticks.hit * beyond[tick] + ticks.weak * exactly[tick]
        pairs += np.einsum("et,et->e", laws.T.copy()[source], later.T.copy()[nodes])
        staying += np.einsum("ts,ts->s", laws, later[:, :size])
    by_entry = problem.probability * problem.timing.rate[problem.row] / ticks.rate * (pairs - staying[source])
    values[size] = 1
    return math.log(value), np.where(source < 0, problem.probability * (values[nodes] - value), by_entry) / value


def _forward(ticks: Ticks, mean: float, block: int) -> tuple[float, list[np.ndarray]]:
    """The answer, and the laws at the ticks of each block. Once memory is short, only a block's first is kept."""
    value, law, blocks = ticks.at_once, ticks.start, list[np.ndarray]()
    while not blocks or pdtrc(len(blocks) * block - 1, mean) > max(TOLERANCE * value, TINY):
        counts, laws = len(blocks) * block + np.arange(block), _laws_from(ticks, law, block)
        value += pdtrc(counts, mean) @ (laws[:-1] @ ticks.hit)
        value += ticks.weak * np.exp(log_poisson(counts, np.array(mean))) @ laws[:-1].sum(axis=1)
        law = laws[-1]
        blocks.append(laws[:-1] if len(blocks) * laws.size < _MOST_NUMBERS else laws[:1].copy())
    return float(value), blocks


def _laws_from(ticks: Ticks, law: np.ndarray, count: int) -> np.ndarray:
    """This one, and those after so many more ticks."""
    laws, forward = np.empty((count + 1, len(law))), ticks.matrix.T
    laws[0] = np.where(law < TINY, 0.0, law)  # Subnormal numbers are slow.
    for tick in range(count):
        laws[tick + 1] = forward @ laws[tick]
    return laws
