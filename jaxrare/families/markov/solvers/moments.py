"""The probability of a `Problem`, and the moments of its estimator Y under any proposal q.

E[Y^k] from a state is the sum over its transitions of p (p/q)^(k-1) times E[Y^k] from the successor.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxrare.families.markov.models.chain import Chain
from jaxrare.families.markov.models.origin import started_at
from jaxrare.families.markov.models.problem import Problem, reachable
from jaxrare.families.markov.questions.totals import CycleTotal, closed_classes, reduce_total
from jaxrare.families.markov.solvers.elimination import RIGHT, DivergesError, System, cheap_states, remove
from jaxrare.families.markov.solvers.linear import solve
from jaxrare.numerics.logs import ZERO, log, log_abs_expm1, log_group_sum
from jaxrare.paths.status import HIT, MISS
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError, LimitError, is_number, shown

_HIGHEST_ORDER = 1000


def lost_support(problem: Problem, proposal: np.ndarray) -> np.ndarray:
    """The entries that lead on to the target, but that the proposal never takes."""
    return np.flatnonzero(problem.useful & (proposal == 0))


def log_probabilities(problem: Problem, budget: Budget) -> np.ndarray:
    """The probability of a hit from each row."""
    return np.minimum(solve(moment_system(problem, problem.probability, 1), budget), 0)


def log_zero_variance(problem: Problem, log_values: np.ndarray) -> np.ndarray:
    """The chain conditioned on a hit: p times the successor's probability, over the row's."""
    after = np.where(problem.successor == -HIT, 0.0, log_values[problem.successor.clip(0)])
    return np.where(problem.useful, log(problem.probability) + after, ZERO) - log_values[problem.row]


def log_moment(problem: Problem, proposal: np.ndarray, order: float, budget: Budget) -> float:
    """E[Y^order], infinite if it diverges. Where support is lost, this is the biased estimator's."""
    if lost_support(problem, proposal).size:
        problem, proposal = _sampled_part(problem, proposal)
    return _at_start(moment_system(problem, proposal, order), budget) if problem.rows else ZERO


def log_relative_error(problem: Problem, proposal: np.ndarray, log_values: np.ndarray, budget: Budget) -> float:
    """σ/γ for one path; infinite if the variance diverges or support is lost.

    The variance is solved for itself, as the sum of what each step adds: near the zero-variance proposal,
    E[Y²] - γ² would cancel.
    """
    if lost_support(problem, proposal).size:
        return math.inf
    return _at_start(variance_system(problem, proposal, log_values), budget) / 2 - log_values[0]


def variance_system(problem: Problem, proposal: np.ndarray, log_values: np.ndarray) -> System:
    """For a proposal that keeps the support."""
    taken = proposal > 0
    log_q, row = log(proposal[taken]), problem.row[taken]
    deviation = log_abs_expm1(log_zero_variance(problem, log_values)[taken] - log_q) + log_values[row]
    return moment_system(problem, proposal, 2, log_group_sum(log_q + 2 * deviation, row, problem.rows))


def log_largest_weight(problem: Problem, proposal: np.ndarray, rounds: int) -> float:
    """A bound on the weight of any hit; infinite if a cycle gains weight or `rounds` are too few."""
    taken = problem.useful & (proposal > 0)
    row, successor = problem.row[taken], problem.successor[taken]
    gain = log(problem.probability[taken]) - log(proposal[taken])
    best = np.full(problem.rows, ZERO)
    for _ in range(min(rounds, problem.rows + 1)):
        before = best.copy()
        np.maximum.at(best, row, gain + np.where(successor < 0, 0.0, best[successor.clip(0)]))
        if np.all(best <= before + 1e-12):
            return float(best[0])
    return 0.0 if np.all(gain <= 1e-15) else math.inf


def _at_start(system: System, budget: Budget) -> float:
    try:
        return float(solve(system, budget)[0])
    except DivergesError:
        return math.inf


def _accurate_log(problem: Problem, values: np.ndarray) -> np.ndarray:
    """1 - 1e-20 is stored as 1, so take the log of a row's large entry from the others."""
    large = values > 0.75
    others = problem.row_sums(np.where(large, 0.0, values))[problem.row]
    return np.where(large, np.log1p(-np.minimum(others, 0.5)), log(values))


def moment_system(problem: Problem, proposal: np.ndarray, order: float, right: np.ndarray | None = None) -> System:
    """For E[Y^order] from each row, or with `right` in place of what the hits bring."""
    log_p, useful = _accurate_log(problem, problem.probability), problem.useful
    tilt = np.zeros(len(log_p))
    tilt[useful] = (order - 1) * (log_p[useful] - _accurate_log(problem, proposal)[useful])
    inner, change = problem.successor >= 0, log_p + log_abs_expm1(tilt)

    def by_row(terms: np.ndarray, where: np.ndarray) -> np.ndarray:
        return log_group_sum(terms[where], problem.row[where], problem.rows)

    side = (
        by_row(log_p + tilt, problem.successor == -HIT) if right is None else right,
        by_row(change, inner & (tilt > 0)),
        by_row(np.where(inner, change, log_p), ~inner | (tilt < 0)),
    )
    return System(problem.row[inner], problem.successor[inner], (log_p + tilt)[inner], np.stack(side, axis=1))


def _sampled_part(problem: Problem, proposal: np.ndarray) -> tuple[Problem, np.ndarray]:
    """The problem in which every transition that cannot lead to a sampled hit is a miss."""
    onward, hits = (problem.successor >= 0) & (proposal > 0), (problem.successor == -HIT) & (proposal > 0)
    edges = problem.row[onward], problem.successor[onward]
    live = reachable(problem.rows, *edges, np.array([0])) & reachable(problem.rows, *edges[::-1], problem.row[hits])
    after = problem.successor.clip(0)
    successor = np.where(hits, -HIT, np.where(onward & live[after], np.cumsum(live)[after] - 1, -MISS))
    kept = live[problem.row]
    offsets = np.append(0, np.cumsum(np.diff(problem.offsets)[live]))
    entries = problem.destination[kept], successor[kept], problem.probability[kept]
    return Problem(problem.chain, problem.states[live], offsets, *entries), proposal[kept]


def real_orders(moments: Sequence[float]) -> tuple[float, ...]:
    for order in moments:
        if not (is_number(order) and 1 <= order <= _HIGHEST_ORDER):
            raise InputError(f"The order of a moment is a number from 1 to {_HIGHEST_ORDER}, not {shown(order)}.")
    return tuple(moments)


# The exact relative errors of many proposals for one problem, solved together.
#
# Their systems have one pattern, so they are laid along a diagonal, and each round of elimination serves them all.

# A larger table is not slowed by Python, and may fill in as it is eliminated.
_MOST_ENTRIES = 512


def log_relative_errors(
    problem: Problem, proposals: np.ndarray, log_values: np.ndarray, budget: Budget
) -> list[float | None]:
    """`log_relative_error` for each row of `proposals`. Each may spend the `budget`, and is None beyond it."""
    found: list[float | None] = [math.inf] * len(proposals)
    supported = [number for number, each in enumerate(proposals) if not lost_support(problem, each).size]
    if len(problem.successor) <= _MOST_ENTRIES:
        for number, value in zip(supported, _together(problem, proposals[supported], log_values), strict=True):
            found[number] = value
        return found
    for number in supported:
        try:
            found[number] = log_relative_error(problem, proposals[number], log_values, replace(budget))
        except LimitError:
            found[number] = None
    return found


def _together(problem: Problem, proposals: np.ndarray, log_values: np.ndarray) -> list[float]:
    if not (copies := len(proposals)):
        return []
    system = variance_system(_repeated(problem, copies), proposals.ravel(), np.tile(log_values, copies))
    try:
        return (_solve_copies(system, copies)[:: problem.rows] / 2 - log_values[0]).tolist()
    except DivergesError:
        if copies == 1:
            return [math.inf]
        return [value for half in np.array_split(proposals, 2) for value in _together(problem, half, log_values)]


def _repeated(problem: Problem, copies: int) -> Problem:
    """Copies that share no row."""
    entries, copy = len(problem.successor), np.arange(copies)[:, None]
    offsets = np.append(problem.offsets[:-1] + entries * copy, entries * copies)
    successor = np.where(problem.successor < 0, problem.successor, problem.successor + problem.rows * copy).ravel()
    states, destination, probability = (
        np.tile(column, copies) for column in (problem.states, problem.destination, problem.probability)
    )
    return Problem(problem.chain, states, offsets, destination, successor, probability)


def _solve_copies(system: System, copies: int) -> np.ndarray:
    """Every copy loses the same states in a round, so its solution does not depend on the others, even by rounding."""
    system, rounds = system.without_loops(), []
    while entries := len(system.value) // copies:
        first = System(
            system.row[:entries], system.column[:entries], system.value[:entries], system.side[: system.size // copies]
        )
        system, done = remove(system, np.tile(cheap_states(first)[0], copies))
        rounds.append(done)
    solution = system.side[:, RIGHT]
    for done in reversed(rounds):
        solution = done.substitute(solution)
    return solution


# Expected sums of rewards and the moments of their estimators; long-run shares and rewards, as ratios of sums over a
# cycle.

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
        moved, home = started_at(chain, np.array([busy_state(chain, members)]))
        inside, whole = (
            log_totals(reduce_total(moved, CycleTotal(reward, until=home, over="time")), budget)[0]
            for reward in (rewards * members, members)
        )
        logs[members] = inside - whole
    return closed, logs


def busy_state(chain: Chain, members: np.ndarray) -> int:
    """Any state would do, but short cycles are the quickest to solve."""
    mass = chain.start * members if chain.start[members].any() else members / members.sum()
    for _ in range(_SPREADING_STEPS):
        mass = (mass + mass @ chain.matrix) / 2
    return int(np.argmax(mass))
