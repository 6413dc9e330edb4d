import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, strategies
from scipy import sparse
from support import (
    QUEUES,
    approx,
    expander,
    log10,
    queue_probability,
    random_matrix,
    rational_moment,
    reweighted,
    seeds,
)

import jaxrare
from jaxrare import Chain, Reach, exact, mm1b
from jaxrare.families.markov.models.problem import reduce_chain
from jaxrare.families.markov.solvers.moments import log_probabilities
from jaxrare.runtime.budget import Budget


@pytest.mark.parametrize(("const", "log10_value"), QUEUES)
def test_reference_queues(const, log10_value):
    result = exact("mm1b", const=const)
    assert abs(10 ** (result.log10_value - log10_value) - 1) < 1e-10
    assert result.states == const["b"] + 1


@given(seeds, strategies.integers(4, 12), strategies.sampled_from([0, 30, 150]))
def test_probability_of_stiff_chains_against_exact_arithmetic(seed, states, decades):
    matrix = random_matrix(seed, states, decades=decades)
    expected = log10(rational_moment(matrix, matrix, 1))
    assert exact(Chain(matrix), Reach(states - 1)).log10_value == approx(expected, abs=1e-11)


@given(seeds, strategies.integers(4, 9), strategies.sampled_from([0, 2]))
def test_moments_and_divergence_against_exact_arithmetic(seed, states, decades):
    matrix = random_matrix(seed, states, decades=decades)
    proposal = reweighted(matrix, seed)
    result = exact(Chain(matrix), Reach(states - 1), proposal=proposal)
    expected = {order: rational_moment(matrix, proposal, order) for order in (1, 2, 3, 4)}
    for order, moment in expected.items():
        assert result.moments[order].diverges == (moment is None)
        if moment is not None:
            assert result.moments[order].value == approx(float(moment), rel=1e-9)
    error = math.inf if expected[2] is None else math.sqrt(expected[2] / expected[1] ** 2 - 1)
    assert result.rel_error_per_path == approx(error, rel=1e-7)


def test_crude_moments_survive_a_loop_that_rounds_to_one():
    chain = Chain([[1, 3e-20, 1e-20], [0, 1, 0], [0, 0, 1]])
    result = exact(chain, Reach(2), method="crude")
    assert [moment.value for moment in result.moments.values()] == approx([0.25] * 4, rel=1e-12)


def test_swap_has_the_second_moment_of_proposition_4():
    ratio = 0.1 / 0.9
    assert exact(mm1b(20, 0.1), method="swap").moments[2].relative == approx((1 - ratio**20) / (1 - ratio))


def test_zero_variance_has_no_variance_and_relative_moments_can_exceed_float_range():
    assert exact(mm1b(400, 0.01), method="zero-variance").rel_error_per_path < 1e-10
    crude = exact(mm1b(400, 0.01), method="crude", moments=[2.5]).moments[2.5]
    assert crude.log10_relative == approx(1.5 * 796.2628517633275)
    assert not crude.diverges


def test_lost_support_is_reported_with_the_bias():
    never_down = np.eye(6, k=1)
    never_down[5, 5] = 1
    result = exact(mm1b(5, 0.3), proposal=never_down)
    assert result.support_lost and result.rel_error_per_path == math.inf
    assert result.moments[1].value == approx(0.3**4)
    assert "2 -> 1" in result.warnings[0]


def test_a_long_chain():
    assert exact(mm1b(100_000, 0.25)).log10_value == approx(log10(queue_probability(100_000, 0.25)), rel=1e-13)


@pytest.mark.parametrize("states", [300, 3000, 20_000])
@pytest.mark.parametrize(("hit", "miss"), [(1e-3, 0.05), (1e-40, 1e-20), (1e-305, 0.5)])
def test_chains_that_fill_in(states, hit, miss):
    assert exact(expander(states, hit, miss)).value == approx(hit / (hit + miss), rel=1e-10)


def test_iteration_agrees_with_a_dense_solve_where_states_differ():
    matrix = random_matrix(1, 2500, degree=8)
    matrix[:-2] *= 0.9
    matrix[:-2, -2] += 0.1
    proposal = 0.9 * matrix + 0.1 * reweighted(matrix, 1)
    result = exact(Chain(matrix), Reach(2499), proposal=proposal, moments=[1, 2])
    for order in (1, 2):
        weights = matrix**order / np.where(matrix > 0, proposal, 1) ** (order - 1)
        expected = np.linalg.solve(np.eye(2498) - weights[:-2, :-2], weights[:-2, -1])[0]
        assert result.moments[order].value == approx(expected, rel=1e-9)


def test_iteration_finds_divergence():
    assert exact(expander(20_000, 1e-3, 1e-3), method="uniform", moments=[2]).moments[2].diverges


def test_the_solver_gives_up_when_its_budget_is_spent():
    chain = expander(20_000, 1e-3, 1e-3)
    with pytest.raises(jaxrare.LimitError, match="too large"):
        log_probabilities(reduce_chain(chain, chain.question), Budget(1e8))


CYCLE = [[0, 0.5, 0.5, 0], [0.9, 0, 0, 0.1], [0, 0, 1, 0], [1, 0, 0, 0]]


@pytest.mark.parametrize(
    ("start", "question", "value"),
    [
        (0, Reach(3, avoid=0), Fraction(1, 20)),
        (0, 'P=? [ X (!"up" U "down") ]', Fraction(1, 20)),
        (0, 'P=? [ !"up" U "down" ]', 0),
        (0, 'P=? [ F "down" ]', Fraction(1, 11)),
        (3, 'P=? [ F "down" ]', 1),
        (3, 'P=? [ X F "down" ]', Fraction(1, 11)),
        (2, Reach(3), 0),
        (0, Reach([2, 3]), 1),
        (1, Reach(3, avoid=[0, 3]), Fraction(1, 10)),
        ([0.25, 0.25, 0.25, 0.25], Reach(3, avoid=0), Fraction(23, 80)),
        ({0: 0.5, 1: 0.5}, 'P=? [ !"up" U "down" ]', Fraction(1, 20)),
    ],
)
def test_what_counts_at_the_start(start, question, value):
    chain = Chain(sparse.csr_matrix(CYCLE), start, labels={"up": 0, "down": [3]})
    assert exact(chain, question).value == (value if value in (0, 1) else approx(float(value), rel=1e-13))


def test_max_states():
    with pytest.raises(jaxrare.LimitError, match="21 states"):
        exact("mm1b", max_states=20)
