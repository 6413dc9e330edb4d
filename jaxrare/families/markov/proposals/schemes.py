"""Proposals that need no learning. Each gives a probability to every entry of a `Problem`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxrare.families.markov.models.problem import Problem
from jaxrare.families.markov.solvers.moments import log_probabilities, log_zero_variance
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError

# Far below anything that a run can draw, and far above where float64 or XLA flush to 0.
SUPPORT_FLOOR = 1e-200


@dataclass(frozen=True)
class Scheme:
    """A proposal that follows from the model alone, and has no settings."""

    entries: Callable[[Problem], np.ndarray]


def _crude(problem: Problem) -> np.ndarray:
    return problem.probability


def _uniform(problem: Problem) -> np.ndarray:
    return problem.normalised((problem.probability > 0).astype(float))


def _swap(problem: Problem) -> np.ndarray:
    """Exchange the probabilities of going up and going down, in every state that can do both."""
    source = problem.source
    move = np.where(source < 0, 0, problem.destination - source)
    for entry in np.flatnonzero(np.abs(move) > 1)[:1]:
        raise InputError(
            f"The method 'swap' needs a birth-and-death chain, whose state changes by at most 1, but this one "
            f"has {problem.describe(entry)}. Use the method 'ce'."
        )
    both = (problem.row_sums(np.abs(move)) == 2)[problem.row]
    down, up = np.flatnonzero(both & (move < 0)), np.flatnonzero(both & (move > 0))
    proposal = problem.probability.copy()
    proposal[down], proposal[up] = proposal[up], proposal[down]
    return proposal


def zero_variance(problem: Problem, log_values: np.ndarray) -> np.ndarray:
    conditioned = np.maximum(np.exp(log_zero_variance(problem, log_values)), SUPPORT_FLOOR)
    return problem.normalised(np.where(problem.useful, conditioned, 0.0))


def _solved(problem: Problem) -> np.ndarray:
    if not problem.is_plain:
        raise InputError("For a sum or a time bound, no matrix is a zero-variance proposal.")
    return zero_variance(problem, log_probabilities(problem, Budget()))


CRUDE, UNIFORM, SWAP, ZERO_VARIANCE = map(Scheme, (_crude, _uniform, _swap, _solved))
