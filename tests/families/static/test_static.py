import itertools
import math

import numpy as np
import pytest
from scipy import stats
from support import REFERENCE, approx, near, slow

import jaxrare
from jaxrare import InputError, Parameters, Static, estimate, learn
from jaxrare.laws import Bernoulli, Exponential, Gamma, Lognormal, Normal, Pareto, Poisson, Weibull

EXAMPLE = REFERENCE["exponential"]


def first(x):
    return x[0]


@pytest.mark.parametrize(("rate", "variance"), EXAMPLE["variance_by_theta"].items())
def test_the_exponential_example(rate, variance):
    result = estimate("exponential", proposal=Exponential(float(rate)), paths=1e5, key=0)
    assert near(result, EXAMPLE["value"]) and not near(result, 1.1 * EXAMPLE["value"])
    assert result.exact["rel_error_per_path"] == approx(math.sqrt(variance) / EXAMPLE["value"])
    assert result.rel_error_per_path == approx(result.exact["rel_error_per_path"], rel=0.03)


def test_descent_reaches_the_best_rate_from_wherever_the_levels_end():
    for eps, key in itertools.product((1e-2, 1e-6), range(5)):
        learned = learn("exponential", const={"eps": eps}, method="gradient", key=key)
        assert learned.proposal.laws[0].rate * eps == approx(1.594, rel=0.05)


@pytest.mark.parametrize(("method", "limit"), [("ce", 2), ("vm", 1.594)])
@pytest.mark.slow_after_first
def test_learning_converges(method, limit):
    learned = learn("exponential", const={"eps": 1e-9}, method=method, options={"paths": 1e5}, key=0)
    assert learned.proposal.laws[0].rate * 1e-9 == approx(limit, rel=0.02)


@pytest.mark.exhaustive_after(0)
@pytest.mark.parametrize(
    ("law", "level", "value"),
    [
        (Normal(1, 2, size=2), 13, stats.norm.sf(6)),
        slow(Gamma(2.5, 3, size=2), 9, stats.gamma.sf(27, 2.5)),
        slow(Poisson(2, size=2), 16, stats.poisson.sf(15, 2)),
        (Pareto(3, 2, size=2), 1998, 1e-9),
        (Weibull(0.5, 4, size=2), 1600, math.exp(-20)),
        (Lognormal(0, 2, size=2), math.exp(12), stats.norm.sf(6)),
    ],
    ids=lambda x: type(x).__name__,
)
@pytest.mark.slow_after_first
def test_every_law(law, level, value):
    result = estimate(Static(first, law, above=level), method="ce", paths=5e4, key=0)
    assert near(result, value) and result.verdict == "ok"


@pytest.mark.slow
def test_a_score_with_atoms_and_inputs_of_two_kinds():
    model = Static(lambda x: x[:20].sum() + (x[20] > 0), [Bernoulli(0.01, size=20), Normal()], above=9)
    result = estimate(model, method="ce", paths=1e5, key=0)
    assert near(result, stats.binom.sf([7, 8], 20, 0.01).mean())


def test_an_expectation():
    result = estimate(Static(lambda x: (x > 2) * x, Normal()), paths=1e5, key=0)
    assert near(result, stats.norm.pdf(2))


def test_a_missed_way_to_fail_spoils_the_verdict():
    model = Static(lambda x: abs(x), Normal(), above=5)
    result = estimate(model, proposal=Normal(5), paths=1e5, key=0)
    assert result.verdict == "unreliable" and "x = -5" in result.warnings[0] and "'mixture'" in result.warnings[0]
    assert result.estimate == approx(stats.norm.sf(5), rel=0.05)


@pytest.mark.slow
def test_a_saved_proposal_and_a_study(tmp_path):
    result = estimate("exponential-sum", method="ce", options={"shared": True}, paths=1e4, key=0)
    result.proposal.save(tmp_path / "q")
    assert estimate("exponential-sum", proposal=tmp_path / "q", paths=1e4, key=0).estimate == result.estimate
    assert np.ptp(Parameters.load(tmp_path / "q").values) == 0 and near(result, stats.gamma.sf(50, 10))
    with pytest.raises(InputError, match="need 1 of"):
        estimate("exponential", proposal=tmp_path / "q", key=0)
    found = jaxrare.study("exponential", sweep={"eps": [1e-2, 1e-6]}, replications=5, key=0)
    assert [point["rel_error_per_path"]["median"] for point in found.points] == approx([0.77, 0.77], rel=0.03)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Normal(0, -1), "sd of Normal"),
        (lambda: Bernoulli(1.5), "below 1"),
        (lambda: Static(lambda x: x, Normal(size=2)), "one value"),
        (lambda: Static(lambda x: math.exp(x), Normal()), "jax.numpy"),
        (lambda: estimate(Static(lambda x: x**0.5, Normal(), above=1), method="crude", key=0), "NaN"),
        (
            lambda: estimate(Static(first, Normal(size=2), above=1), proposal=Normal(1, 2), key=0),
            "nothing else changed",
        ),
        (lambda: learn("two-targets", method="mixture", key=0), "learns nothing for a walk"),
        (lambda: estimate("exponential", method="bfb", key=0), "static model"),
        (lambda: estimate("exponential", "P=? [ F x=1 ]", key=0), "its own question"),
    ],
)
@pytest.mark.slow
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
