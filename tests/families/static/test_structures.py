"""Engineers' laws, correlated and named inputs, and the report of a static model's failure regions."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies
from scipy import special, stats
from structures import PROBLEMS
from support import approx, slow, strict_json

import jaxrare
from jaxrare import InputError, Static
from jaxrare.families.static.laws import operations as ops
from jaxrare.laws import (
    Bernoulli,
    Beta,
    Continuous,
    Exponential,
    Gamma,
    Gumbel,
    Lognormal,
    Normal,
    Pareto,
    Poisson,
    Truncated,
    Uniform,
    Weibull,
)

SCORES = np.array([-30, -12, -7, -2, 0.3, 2, 7, 12, 30.0])


def values_at(law, scores):
    with jax.enable_x64():
        return np.asarray(jax.vmap(lambda score: ops.value(law, score))(np.asarray(scores)))


def scores_of(reference, values):
    lower, upper = special.ndtri_exp(reference.logcdf(values)), -special.ndtri_exp(reference.logsf(values))
    return np.where(reference.cdf(values) < 0.5, lower, upper)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "reference", "reach"),
    [
        (lambda: Gumbel(3, 2), stats.gumbel_r(3, 2), (-30, 30)),
        (lambda: Uniform(0, 5), stats.uniform(0, 5), (-30, 2)),
        (lambda: Beta(2, 30), stats.beta(2, 30), (-30, 12)),
        (lambda: Beta(0.5, 0.5, 0, 4), stats.beta(0.5, 0.5, 0, 4), (-12, 2)),
        (lambda: Beta(1e5, 3e5), stats.beta(1e5, 3e5), (-30, 30)),
        (lambda: Truncated(Normal(5, 2), low=0), stats.truncnorm(-2.5, np.inf, 5, 2), (-2, 30)),
        (lambda: Truncated(stats.norm(), 50), stats.truncnorm(50, np.inf), (-2, 30)),
        (lambda: Truncated(Exponential(2), high=1), stats.truncexpon(2, scale=0.5), (-30, 2)),
        (lambda: Continuous(stats.cauchy(2e11, 1e9)), stats.cauchy(2e11, 1e9), (-30, 30)),
        (lambda: Continuous(stats.laplace()), stats.laplace(), (-30, 30)),
        (lambda: Continuous(stats.dweibull(2)), stats.dweibull(2), (-30, 30)),
        (lambda: Continuous(stats.pearson3(2)), stats.expon(-1), (-2, 30)),
    ],
)
def test_quantiles_hold_in_both_tails_as_far_as_floats_tell_values_apart(make, reference, reach):
    scores = SCORES[(reach[0] <= SCORES) & (reach[1] >= SCORES)]
    assert scores_of(reference, values_at(make(), scores)) == approx(scores, 0, 3e-6)


def test_a_law_that_has_only_a_density_gets_tails_beyond_its_own():
    class Logistic(stats.rv_continuous):
        def _pdf(self, x):
            return special.expit(x) * special.expit(-x)

        def _cdf(self, x):
            return special.expit(x)

    assert Logistic().sf(60) == 0
    assert scores_of(stats.logistic(), values_at(Continuous(Logistic()()), SCORES)) == approx(SCORES, 0, 3e-6)


def test_a_narrow_peak_far_out_keeps_its_mass():
    law = stats.Mixture([stats.Normal(), stats.Normal(mu=50, sigma=0.01)], weights=[1 - 1e-9, 1e-9])
    assert values_at(Continuous(law), [-special.ndtri(0.5e-9)]) == approx([50], 1e-6)


@pytest.mark.parametrize(
    "make", [lambda: Uniform(-3, 1), lambda: Beta(0.5, 0.5, -3, 1), lambda: Truncated(Normal(), -3, 1)]
)
def test_no_value_is_rounded_to_an_end(make):
    low, high = values_at(make(), [-30.0, 30.0])
    assert -3 < low < -3 + 1e-14 and 1 - 1e-14 < high < 1


def test_a_gap_in_the_support_gets_no_mass():
    values = values_at(
        Continuous(stats.rv_histogram(([1, 0, 2], [0, 1, 2, 3]), density=False)), np.linspace(-1, 1, 100_001)
    )
    assert not np.any((values > 1 + 1e-9) & (values < 2 - 1e-9))


@given(strategies.floats(0.2, 200), strategies.floats(0.2, 200))
@settings(max_examples=10)
def test_a_beta_laws_lower_tail_is_the_incomplete_beta_function(a, b):
    assert special.betainc(a, b, values_at(Beta(a, b), SCORES[1:5])) == approx(special.ndtr(SCORES[1:5]), 2e-5)


@pytest.mark.parametrize("law", [Gumbel, Lognormal])
def test_a_law_from_its_moments_has_them(law):
    scores, weights = np.polynomial.hermite_e.hermegauss(80)
    made = law.from_moments(50, 10)
    values, weights = values_at(made, ops.from_normal(made, scores)), weights / weights.sum()
    assert (weights @ values, weights @ (values - 50) ** 2) == approx((50, 100))


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("argument", ["correlation", "copula"])
def test_correlated_inputs_keep_their_laws_and_get_the_matrix(argument):
    laws = [Lognormal(0, 0.8), Uniform(2, 3), Gamma(2, 4), Weibull(1.5, 2), stats.t(9), Pareto(12)]
    references = stats.lognorm(0.8), stats.uniform(2, 1), stats.gamma(2, scale=0.25), stats.weibull_min(1.5, scale=2)
    wanted = 0.5 ** np.abs(np.subtract.outer(range(6), range(6))) * np.outer(*[[1, -1, 1, 1, 1, 1]] * 2)
    (joint,) = Static(jnp.sum, laws, above=9, **{argument: wanted}).inputs
    values = values_at(joint, np.random.default_rng(0).standard_normal((400_000, 6)))
    scores = [
        scores_of(law, column) for law, column in zip((*references, stats.t(9), stats.lomax(12)), values.T, strict=True)
    ]
    assert np.std(scores, axis=1) == approx(np.ones(6), 0.01)
    assert np.corrcoef(values.T if argument == "correlation" else scores) == approx(wanted, 0, 0.012)


def test_natafs_model_has_its_closed_form_for_lognormal_inputs():
    (joint,) = Static(jnp.sum, Lognormal(0, [1, 0.5]), above=9, correlation={(0, 1): 0.6}).inputs
    expected = math.log1p(0.6 * math.sqrt(math.expm1(1) * math.expm1(0.25))) / 0.5
    assert (joint.root @ joint.root)[0, 1] == approx(expected)


def named(**arguments):
    return Static(lambda R, S, T: R - S - T, dict.fromkeys("RST", Normal()), below=0, **arguments)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: named(copula=np.eye(2)), "must be 3 by 3"),
        (lambda: named(copula="R"), "must be a matrix of numbers"),
        (lambda: named(correlation=2 * np.eye(3)), "no correlation matrix: its entry for R and R, 2, is not from -1"),
        (lambda: named(correlation=np.eye(3) / 2), "is on the diagonal, and is not 1"),
        (lambda: named(copula=np.eye(3) + np.eye(3, k=1) / 2), "for R and S, 0.5, differs .* not symmetric"),
        (lambda: named(copula={("R", "T"): math.nan}), "for R and T, nan"),
        (lambda: named(copula={("R", "S"): 0.9, ("S", "T"): 0.9}), "not positive semi-definite"),
        (lambda: named(copula={("R", "Q"): 0.1}), "Unknown input 'Q'"),
        (lambda: named(copula={("R", "S"): 0.1, ("S", "R"): 0.2}), "two values"),
        (lambda: named(copula=np.eye(3), correlation=np.eye(3)), "not both"),
        (lambda: Static(jnp.sum, Lognormal(0, 2, size=2), correlation={(0, 1): -0.5}), "only from -0.01832 to 1"),
        (lambda: Static(jnp.sum, [Pareto(1.5), Normal()], correlation={(0, 1): 0.1}), "tails are too heavy"),
        (lambda: Static(jnp.sum, [Bernoulli(0.1), Normal()], correlation={(0, 1): 0.1}), r"x\[0\] is discrete"),
        (lambda: Static(jnp.sum, Poisson(1, size=2), copula=np.eye(2)), "Poisson"),
        (lambda: Static(lambda R, Q: R, dict.fromkeys("RS", Normal())), "must take the inputs R, S by name"),
        (lambda: Static(jnp.sum, [stats.poisson(3)]), "Expected a continuous law of scipy.stats"),
        (lambda: Continuous(stats.t(-1)), "a valid number for each parameter"),
        (lambda: Continuous(stats.vonmises(1)), "integrates to"),
        (lambda: Truncated(Exponential(), high=-1), "no mass"),
        (lambda: Truncated(Bernoulli(0.5), 0, 1), "Expected a continuous law"),
        (lambda: Uniform(1, 1), "must be below its high end"),
        (lambda: Beta(0, 1), "The a of Beta must be above 0"),
        (lambda: jaxrare.Ruin(Gumbel() - 3, 10), "for the inputs of Static"),
    ],
)
def test_bad_input_names_the_cause(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["corroded plate", *map(slow, sorted(PROBLEMS.keys() - {"corroded plate"}))])
def test_each_structure_has_its_value(name):
    result, value = jaxrare.estimate(PROBLEMS[name].model(), key=0, rel_error=0.02), PROBLEMS[name].value()
    assert result.verdict == "ok" and result.estimate == approx(value, 2.3 * result.rel_error)
    assert result.reliability_index == approx(-special.ndtri(value), 0, 0.01)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [slow("ce"), slow("vm"), slow("gradient"), slow("splitting"), "mixture"])
def test_every_method_takes_the_new_laws_and_finds_the_design_point(method, tmp_path):
    model = Static(
        lambda x: x["S"] - x["R"], {"R": stats.norm(10, 1), "S": Normal(4, 1)}, above=0, correlation={("R", "S"): 0.5}
    )
    result = jaxrare.estimate(model, key=0, method=method, rel_error=0.1)
    assert result.estimate == approx(special.ndtr(-6), 2.3 * result.rel_error)
    (region,) = result.regions
    assert (region.point, region.reliability_index, region.share) == (
        approx({"R": 7, "S": 7}, 1e-4),
        approx(6, 1e-4),
        approx(1),
    )
    if method == "mixture":
        result.proposal.save(tmp_path / "saved")
        for proposal in (tmp_path / "saved", result.proposal.laws):
            again = jaxrare.estimate(model, key=1, proposal=proposal, rel_error=0.1)
            assert again.estimate == approx(special.ndtr(-6), 2.3 * again.rel_error)


@pytest.mark.slow
def test_regions_that_one_component_serves_are_told_apart_and_weighed():
    result = jaxrare.estimate(PROBLEMS["four branches"].model(), key=0, rel_error=0.05)
    straight = special.ndtr(-6.2) / PROBLEMS["four branches"].value()
    assert [each.share for each in result.regions] == approx([0.5 - straight] * 2 + [straight] * 2, 0.12)
    assert [each.reliability_index for each in result.regions] == approx([6, 6, 6.2, 6.2], 1e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_command_reports_a_corner_of_a_boolean_by_name(run, tmp_path):
    (tmp_path / "m.py").write_text(
        "import jaxrare\nfrom jaxrare.laws import *\n"
        "def model():\n    inputs = {'a': Exponential(), 'b': Uniform(), 'idle': Normal(size=2)}\n"
        "    return jaxrare.Static(lambda a, b, idle: (a > 12) & (b > 0.999), inputs)\n"
    )
    (region,) = strict_json(run, "estimate m.py:model --rel-error 0.1")["regions"]
    assert region["point"] == approx({"a": 12, "b": 0.999, "idle[0]": 0, "idle[1]": 0}, 0.01, 0.01)
    assert "at a = 12" in run("estimate m.py:model --rel-error 0.1")[1]


def test_a_nan_is_shown_with_the_names_of_the_inputs():
    with pytest.raises(InputError, match=r"NaN at R = -[0-9.]+, S = "):
        jaxrare.estimate(Static(lambda R, S: jnp.sqrt(R) - S, {"R": Normal(1), "S": Uniform()}, below=0), key=0)
