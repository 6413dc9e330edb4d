"""The exact relative errors of many proposals for one problem, solved together.

Their systems have one pattern, so they are laid along a diagonal, and each round of elimination serves them all.
"""

import math
from dataclasses import replace

import numpy as np

from jaxrare.families.markov.models.problem import Problem
from jaxrare.families.markov.solvers.elimination import cheap_states, remove
from jaxrare.families.markov.solvers.moments import log_relative_error, lost_support, variance_system
from jaxrare.families.markov.solvers.system import RIGHT, DivergesError, System
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError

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
