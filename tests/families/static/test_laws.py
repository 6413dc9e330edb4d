"""The far tails of the laws: their quantiles and their draws."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats
from support import SIGMAS, approx

from jaxrare import InputError, Static, estimate
from jaxrare.families.static.laws import operations as ops
from jaxrare.laws import Bernoulli, Exponential, Gamma, Lognormal, Normal, Pareto, Poisson, Weibull
from jaxrare.numerics.streams import splitmix

SCORES = np.array([-37, -20.3, -8.51, -2.007, -0.3, 0.004, 1.1, 3.33, 5.2, 8.51, 20.3, 37])
LOG_TAILS = special.log_ndtr(-np.abs(SCORES))


def values_at(law, scores):
    with jax.enable_x64():
        return np.asarray(ops.value(law, ops.from_normal(law, scores)))


def draws(law, count, theta=0.0):
    with jax.enable_x64():
        bits = splitmix(jnp.uint64(0), jnp.arange(count))
        return np.asarray(jax.jit(jax.vmap(ops.draw, (None, 0, None)))(law, bits, theta))


@pytest.mark.parametrize(
    ("law", "known"),
    [
        (Normal(3, 2), stats.norm(3, 2)),
        (Lognormal(1, 2), stats.lognorm(2, scale=math.e)),
        (Exponential(4), stats.expon(scale=0.25)),
        (Pareto(2.5, 3), stats.lomax(2.5, scale=3)),
        (Weibull(7, 300), stats.weibull_min(7, scale=300)),
    ],
)
def test_quantiles_hold_in_both_tails(law, known):
    values = values_at(law, SCORES)
    assert np.log(np.where(SCORES > 0, known.sf(values), known.cdf(values))) == approx(LOG_TAILS)


def log_gamma_tail(shape, value, side):
    """By quadrature in the logarithm of the value."""
    width = 1 / (abs(value - shape) + math.sqrt(value))
    width = min(width, 1) if side > 0 else width

    def density(steps):
        shift = min(side * width * steps, 700)
        return math.exp(shape * shift - value * math.expm1(shift))

    area = integrate.quad(density, 0, 900, points=[1, 3, 10, 30, 100, 300], limit=500)[0]
    return shape * math.log(value) - value - math.lgamma(shape) + math.log(area * width)


@pytest.mark.parametrize("shape", [1e-9, 1e-3, 0.3, 1, 2.5, 400, 9e4, 2e5, 1e8])
def test_gamma_quantiles_hold_in_both_tails(shape):
    values = values_at(Gamma(shape, 4), SCORES) * 4
    for score, value, wanted in zip(SCORES, values, LOG_TAILS, strict=True):
        if value > 1e-300:
            assert log_gamma_tail(shape, value, np.sign(score)) == approx(wanted, abs=2e-6)
        else:
            assert special.log_ndtr(score) < shape * math.log(1e-299)
    assert np.all(np.diff(values_at(Gamma(shape), np.linspace(-40, 40, 100_001))) >= 0)


@pytest.mark.parametrize("mean", [1e-200, 1e-7, 0.5, 30, 9000, 5e6])
def test_poisson_quantiles_hold_in_both_tails(mean):
    counts = np.arange(max(int(mean - 60 * mean**0.5), 0), mean + 60 * mean**0.5 + 500)
    logs = stats.poisson.logpmf(counts, mean)
    for score, count, wanted in zip(SCORES, values_at(Poisson(mean), SCORES), LOG_TAILS, strict=True):
        outward = np.sign(score) * (counts - count)
        assert special.logsumexp(np.append(logs[outward > 0], -1e9)) <= wanted <= special.logsumexp(logs[outward >= 0])


@pytest.mark.parametrize("p", [1e-290, 1e-20, 0.3, 1 - 1e-12, 1 - 2.0**-53])
def test_a_bernoulli_variable_turns_at_its_own_score(p):
    edge = stats.norm.isf(p) if p < 0.5 else stats.norm.ppf(1 - p)
    assert values_at(Bernoulli(p), edge + np.array([-1e-9, 1e-9])).tolist() == [0, 1]


@pytest.mark.parametrize(("family", "size"), [(Poisson, 5), (Gamma, 5), (Gamma, 2000)])
def test_each_component_has_its_own_quantiles(family, size):
    parameters = np.geomspace(0.1, 1e6, size)
    together = values_at(family(parameters), np.tile(SCORES[:, None], size))
    for column in (0, size // 2, size - 1):
        assert together[:, column] == approx(values_at(family(parameters[column]), SCORES), rel=1e-8)


def misfit(sample, known):
    """The largest error, in standard errors, of the counts beyond some quantiles."""
    edges = known.ppf([1e-4, 1e-3, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999, 0.9999])
    chance, count = known.sf(edges), (sample[:, None] > edges).sum(axis=0)
    return np.max(np.abs(count - len(sample) * chance) / np.sqrt(len(sample) * chance * (1 - chance) + 1))


def test_poisson_draws_follow_the_law_for_any_mean():
    means = np.array([1e-3, 0.7, 9.99, 10, 37.5, 9000, 5e6])
    for mean, sample in zip(means, draws(Poisson(means / 2), 200_000, math.log(2)).T, strict=True):
        assert misfit(sample, stats.poisson(mean)) < SIGMAS < misfit(sample, stats.poisson(mean + 0.03 * mean**0.5))


def test_a_poisson_mean_that_overflows_gives_nan():
    assert np.isnan(draws(Poisson(1), 4, 1000.0)).all()


@pytest.mark.slow
def test_a_tiny_poisson_mean_fires():
    model, value = Static(lambda x: x.sum(), Poisson(1e-7, size=200), above=1), -math.expm1(-2e-5)
    result = estimate(model, method="crude", paths=2e6, key=0)
    assert abs(result.estimate - value) < SIGMAS * math.sqrt(value / 2e6) < value


@pytest.mark.slow
def test_gamma_draws_follow_the_law_for_any_shape():
    shapes = np.array([0.02, 0.5, 1e4, 1e12])
    for shape, sample in zip(shapes, draws(Gamma(shapes), 100_000).T, strict=True):
        assert misfit(sample, stats.gamma(shape)) < SIGMAS < misfit(sample, stats.gamma(shape + 0.05 * shape**0.5))


@pytest.mark.parametrize(("p", "theta"), [(1e-200, 200 * math.log(10)), (1 - 2.0**-50, -50 * math.log(2))])
def test_an_extreme_bernoulli_law_is_twisted_to_even_chances(p, theta):
    assert abs(draws(Bernoulli(p), 40_000, theta).mean() - 0.5) < SIGMAS * 0.5 / 200


def test_a_weibull_law_whose_statistic_overflows_is_refused():
    with pytest.raises(InputError, match="Use the scale 1"):
        Weibull(40, 3e8)
