import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import approx, seeds

import jaxrare
from jaxrare import InputError, metrics
from jaxrare.trust.intervals import bounded, clopper_pearson, wilson

# Y is 1e-9 times an exponential variable, and a path takes 4 steps on average.
SCALE, PATHS = 1e-9, 4000
CASES = {
    "moment": (lambda w, t: metrics.relative_moment(w, 2.5), math.gamma(3.5)),
    "centred": (lambda w, t: metrics.centred_moment(w, 1), 2 / math.e),
    "log efficiency": (lambda w, t: metrics.log_efficiency(w, 3), 1 + math.log(6) / 3 / math.log(SCALE)),
    "Berry-Esseen": (lambda w, t: metrics.berry_esseen(w), 12 / math.e - 2),
    "variance": (lambda w, t: metrics.variance_error(w), math.sqrt(8 / PATHS)),
    "efficiency": (lambda w, t: metrics.efficiency(w, t), 1 / SCALE**2 / 4),
    "relative efficiency": (lambda w, t: metrics.relative_efficiency(w, t), 1 / 4),
    "work": (lambda w, t: metrics.work_log_efficiency(w, t), 2 + math.log(8) / math.log(SCALE)),
    "size": (lambda w, t: metrics.effective_sample_size(w), PATHS / 2),
    "ratio": (lambda w, t: metrics.mean_likelihood_ratio(w), SCALE),
}


def exponential(seed, batch):
    random = np.random.default_rng(seed)
    return SCALE * random.exponential(size=(batch, PATHS)), random.poisson(4, (batch, PATHS))


@pytest.mark.parametrize("name", CASES)
def test_values_and_their_errors_meet_the_closed_forms(name):
    metric, expected = CASES[name]
    value, error = metric(*exponential(0, 400))
    assert abs(value.mean() - expected) < 0.4 * value.std()
    assert np.sqrt(np.mean(error**2)) == approx(value.std(), rel=0.2)


@pytest.mark.parametrize("name", CASES)
def test_jit_and_vmap_agree_with_the_host(name):
    metric, data = CASES[name][0], exponential(1, 3)
    with jax.enable_x64():
        traced = jax.device_get(jax.jit(jax.vmap(metric))(*data))
    assert np.array(traced) == approx(np.array(metric(*data)))


def test_tracing_needs_float64():
    with pytest.raises(RuntimeError, match="float64"):
        jax.jit(metrics.effective_sample_size)(np.ones(5))


@given(seeds, st.floats(-5000, 0), st.floats(1, 8))
def test_moments_ignore_the_scale_and_rise_with_the_order(seed, shift, order):
    logs = np.random.default_rng(seed).normal(size=(50, 2))
    plain = metrics.relative_moment(np.exp(logs), order, axis=0).value
    assert metrics.relative_moment(logs.T + shift, order, log=True).value == approx(plain, rel=1e-8)
    assert np.all(metrics.relative_moment(np.exp(logs), order + 0.5, axis=0).value >= plain)
    centred = metrics.centred_moment(np.exp(logs), order, axis=0).value
    assert np.all((2**-order * plain - 1 <= centred) & (centred <= plain + 1))


def test_the_generalised_berry_esseen_ratio_of_a_coin():
    coin = np.repeat([0.0, 1.0], [90, 10])
    assert metrics.berry_esseen(coin, 0.5).value == approx((0.9 * 0.1**2.5 + 0.1 * 0.9**2.5) / 0.09**1.25)


@pytest.mark.parametrize("index", [0.25, 0.8])
def test_the_tail_index_of_pareto_weights_among_misses(index):
    random = np.random.default_rng(0)
    weights = random.uniform(size=(200, 5000)) ** -index * (random.uniform(size=(200, 5000)) < 0.5)
    value, error = metrics.tail_index(weights)
    assert value.mean() == approx(index, rel=0.03) and error.mean() == approx(value.std(), rel=0.2)
    with jax.enable_x64():
        assert np.asarray(jax.jit(metrics.tail_index)(weights).value) == approx(value)


def test_no_hit_and_no_variance():
    assert metrics.effective_sample_size(np.zeros(9)).value == 0
    assert np.isnan([metrics.relative_moment(np.zeros(9), 2).value, metrics.tail_index(np.zeros(9)).value]).all()
    assert metrics.centred_moment(np.ones(9), 3) == (0, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.relative_moment([1, -1], 2), "negative"),
        (lambda: metrics.relative_moment([1, np.nan], 2, log=True), "NaN"),
        (lambda: metrics.relative_moment([1, 2], 0.5), "order"),
        (lambda: metrics.relative_moment([1], 2), "2 paths"),
        (lambda: metrics.relative_moment([1, 2], 2, axis=1), "no axis"),
        (lambda: metrics.efficiency([1, 2], 0), "work"),
        (lambda: metrics.uniformity([0.5, 2]), "levels"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_coverage_levels_are_uniform_only_about_the_true_mean():
    weights = exponential(2, 500)[0]
    assert metrics.uniformity(metrics.coverage_levels(weights, SCALE)).p_value > 1e-3
    assert metrics.uniformity(metrics.coverage_levels(weights, 1.02 * SCALE)).p_value < 1e-9


def test_rise_then_drop():
    assert metrics.rise_then_drop([0.108, 0.342, 0.756, 0.0148, 0.0148, 0.0148]) == 3  # Table 4.1
    assert metrics.rise_then_drop([0.4, 0.8, 1.2, 0.45, 1.02]) is None  # Table 4.2
    assert metrics.rise_then_drop([1, 0.3, 0.1, 0.03]) is None


@given(st.integers(1, 10**6), st.floats(0, 1), st.floats(0.5, 0.999))
def test_binomial_intervals_agree_with_scipy(paths, share, confidence):
    test = stats.binomtest(hits := round(share**4 * paths), paths)
    for ours, name in ((wilson, "wilson"), (clopper_pearson, "exact")):
        assert ours(hits, paths, confidence) == approx(tuple(test.proportion_ci(confidence, name)), 1e-6, 1e-11)


@pytest.mark.parametrize("chance", [0.002, 0.02, 0.3])
def test_the_bounded_interval_holds_where_the_normal_one_does_not(chance):
    # Values are 0.01 or, with the chance, 1; the coverage is summed over the binomial law.
    paths, mean, counts = 200, 0.01 + 0.99 * chance, np.arange(201)
    means = 0.01 + 0.99 * counts / paths
    deviations = 0.99 * np.sqrt(counts * (paths - counts) / paths / (paths - 1))
    low, high = np.transpose([bounded(*each, paths, 0.95) for each in zip(means, deviations, strict=True)])
    law = stats.binom.pmf(counts, paths, chance)
    assert law[(low <= mean) & (mean <= high)].sum() >= 0.95
    assert (law[abs(means - mean) <= 1.96 * deviations / paths**0.5].sum() < 0.93) == (chance < 0.1)


@pytest.mark.slow
def test_an_estimate_gives_its_own_weights():
    result = jaxrare.estimate(jaxrare.mm1b(6, 0.3), method="uniform", paths=140_000, key=3)
    logs, ratios, steps = result.weights()
    assert np.exp(logs).mean() == approx(result.estimate) and steps.sum() == result.steps
    assert metrics.relative_moment(logs, 4, log=True).value == approx(result.relative_moments[4])
    assert metrics.variance_error(logs, log=True).value == approx(result.diagnostics["variance_error"])
    assert np.exp(ratios[: 2**16]).mean() == approx(result.diagnostics["mean_likelihood_ratio"]["estimate"])
    assert np.array_equal(result.weights(100).log_weights, logs[:100])
