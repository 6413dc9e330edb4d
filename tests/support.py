"""Chains for the tests, and exact values that owe nothing to the package's solvers."""

import json
import math
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import strategies
from scipy import sparse

from jaxrare import Chain, Reach

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
REFERENCE = json.loads((ROOT / "tests/data/values.json").read_text())
QUEUES = [(case["const"], math.log10(case["value"])) for case in REFERENCE["chains"] if case["model"] == "mm1b.pm"]
QUEUES.append((REFERENCE["below_float_range"]["const"], REFERENCE["below_float_range"]["log10_value"]))
# Tolerances are this many exact standard errors.
SIGMAS = 4.5
seeds = strategies.integers(0, 2**32)


def slow(*values):
    """A case of a parametrised test that runs only with -m slow."""
    return pytest.param(*values, marks=pytest.mark.slow)


def approx(expected, rel=1e-9, abs=0):
    """Relative only: pytest's own would call any two rare probabilities equal."""
    return pytest.approx(expected, rel=rel, abs=abs)


@contextmanager
def compilations():
    compiled = []

    def listen(event, seconds, **details):
        compiled.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def public_file(name):
    path = ROOT.parent / "shared/public" / name
    if not path.exists():
        pytest.skip(f"{name} is other people's work and is not distributed with jaxrare")
    return path


def queue_probability(b, eps):
    ratio = (1 - Fraction(eps)) / Fraction(eps)
    return (ratio - 1) / (ratio**b - 1)


def random_matrix(seed, states, degree=3, decades=0):
    """State `states - 1` is the target and `states - 2` a trap. Each other state can step one up."""
    random = np.random.default_rng(seed)
    matrix = np.zeros((states, states))
    for state in range(states - 2):
        successors = [*random.integers(0, states, random.integers(1, degree + 1)), state + 1]
        matrix[state, successors] = random.uniform(0.2, 1, len(successors)) * 10.0 ** -random.integers(
            0, decades + 1, len(successors)
        )
    matrix[-3, -1] = matrix[-3, -2]
    matrix[-2, -2] = matrix[-1, -1] = 1
    return matrix / matrix.sum(axis=1, keepdims=True)


def random_chain(seed, states, **shape):
    return Chain(random_matrix(seed, states, **shape), question=Reach(states - 1))


def reweighted(matrix, seed):
    other = matrix * np.random.default_rng(seed).uniform(0.7, 1.4, matrix.shape)
    return other / other.sum(axis=1, keepdims=True)


def rational_moment(matrix, proposal, order):
    """E[Y^order] from state 0 of a `random_matrix`, in exact arithmetic; None if it diverges."""

    def rows(floats):
        return [[Fraction(x) / sum(map(Fraction, row)) for x in row] for row in floats]

    inner = len(matrix) - 2
    table = []
    for state, (p, q) in enumerate(zip(rows(matrix)[:inner], rows(proposal), strict=False)):
        weights = [x**order / y ** (order - 1) if x else Fraction(0) for x, y in zip(p, q, strict=True)]
        table.append([(state == j) - weights[j] for j in range(inner)] + [weights[-1]])
    for pivot in reversed(range(inner)):
        if table[pivot][pivot] <= 0:
            return None
        for row in table[:pivot]:
            factor = row[pivot] / table[pivot][pivot]
            row[:] = [x - factor * y for x, y in zip(row, table[pivot], strict=True)]
    return table[0][-1] / table[0][0]


def log10(fraction):
    return math.log10(fraction.numerator) - math.log10(fraction.denominator)


def expander(states, hit, miss, seed=0):
    """A chain that mixes fast and cannot be eliminated sparsely. Every state ends alike, so the probability
    is hit / (hit + miss)."""
    random = np.random.default_rng(seed)
    sources = np.repeat(np.arange(states), 8)
    destinations = np.column_stack(
        [random.integers(0, states, (states, 6)), np.tile([states, states + 1], (states, 1))]
    )
    values = np.tile([(1 - hit - miss) / 6] * 6 + [miss, hit], states)
    ends = [states, states + 1]
    matrix = sparse.coo_array((np.append(values, [1, 1]), (np.append(sources, ends), np.append(destinations, ends))))
    return Chain(matrix, question=Reach(states + 1))


def agrees(result, log10_value, rel_error_per_path):
    """Within the tolerance that the exact variance gives. A result that was solved has none."""
    error = abs(10 ** (result.log10_estimate - log10_value) - 1)
    return error <= (SIGMAS * rel_error_per_path / math.sqrt(result.paths) if result.paths else 0) + 1e-9


def near(result, value, within=0.1):
    """Within SIGMAS of the run's own standard errors, but never more than this share, however wide its interval."""
    allowed = min(SIGMAS * (result.interval[1] - result.interval[0]) / 2 / 1.96, within * value)
    return abs(result.estimate - value) <= allowed + 1e-7 * value


def ok_and_near(result, value, within=0.1):
    return result.verdict == "ok" and near(result, value, within)


CYCLE = 'P=? [ X (!"up" U "down") ]'


def holds(result, value):
    return result.interval[0] <= value <= result.interval[1]


def strict_json(run, command):
    status, out, _ = run(command + " --json")
    assert status == 0
    return json.loads(out, parse_constant=pytest.fail)
