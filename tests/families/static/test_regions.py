"""Static models that fail in several regions."""

import math
import re

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats
from support import approx, compilations, near, slow

import jaxrare
from jaxrare import InputError, Parameters, Static, estimate, learn
from jaxrare.families.static.coverage.search import FunctionSearch
from jaxrare.laws import Bernoulli, Exponential, Gamma, Lognormal, Normal, Poisson, Weibull

Q = stats.norm.sf
UNITS = Static(lambda x: jnp.minimum(350 - x[0], 0.034 - x[1]), Normal([240, 0.02], [20, 0.002]), below=0)
STRESS, SAG = Q(5.5), Q(7)
BOTH_SIDES = Static(abs, Normal(), above=5)
TURNED = stats.ortho_group.rvs(60, random_state=0)[:20]


def test_auto_samples_the_margin_in_larger_units():
    result = estimate(UNITS, paths=20_000, key=0)
    assert near(result, STRESS + SAG) and not near(result, 1.2 * STRESS)
    assert result.verdict == "ok" and result.method == "mixture" and result.rel_error_per_path < 3.5
    assert result.proposal.laws[0].mean[0] == approx(353.5, rel=0.01)


@pytest.mark.slow
def test_a_mixture_is_learned_saved_and_replayed(tmp_path):
    result = estimate(BOTH_SIDES, method="mixture", paths=20_000, key=1)
    assert near(result, 2 * Q(5)) and not near(result, Q(5)) and result.verdict == "ok"
    assert np.exp(result.weights().log_weights).mean() == approx(result.estimate)
    assert np.array_equal(learn(BOTH_SIDES, method="mixture", key=1).proposal.values, result.proposal.values)
    result.proposal.save(tmp_path / "q")
    again = estimate(BOTH_SIDES, proposal=tmp_path / "q", paths=20_000, key=1)
    assert (again.estimate, again.verdict) == (result.estimate, "ok")
    with pytest.raises(InputError, match="mixture for other inputs"):
        estimate(UNITS, proposal=tmp_path / "q", key=0)
    for row in ([1, 5, 0], [-1, 5, 1], [1, 5]):
        with pytest.raises(InputError, match="damaged"):
            estimate(BOTH_SIDES, proposal=Parameters("mixture", [1, *row]), key=0)


def test_one_region_gets_one_twist_and_its_closed_forms():
    result = estimate("exponential", const={"eps": 1e-9}, paths=10_000, key=0)
    assert result.proposal.kind == "twists" and result.exact["rel_error_per_path"] == approx(0.77, rel=0.03)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_sampler_of_a_mixture_is_unbiased_for_every_kind_of_law():
    laws = [Normal(3, 2), Lognormal(1, 0.5), Weibull(2, 3), Bernoulli(0.2), Poisson(1.5)]
    rows = [[0.3, 0.3, -1, 0.03, 1, 0.4, 1.5, 1.2, 1, 1, 1], [0.7, -0.2, 1, -0.02, -1, 0, 1, 1.4, 1, 1, 1]]
    given = Parameters("mixture", np.append(5, rows))
    value = 13 * math.exp(1.125) * 3 * math.gamma(1.5) * 0.2 * 1.5
    result = estimate(Static(lambda x: x[0] * x.prod(), laws), proposal=given, paths=200_000, key=0)
    assert near(result, value) and not near(result, 1.1 * value)


@pytest.mark.exhaustive_after(0)
@pytest.mark.parametrize("method", ["ce", slow("vm"), slow("gradient")])
def test_every_method_is_told_where_the_missed_region_is(method):
    result = estimate(UNITS, method=method, paths=12_000, key=0)
    assert result.verdict == "unreliable"
    (place,) = re.findall(r"where x\[0\] = ([\d.]+)\. Use the method 'auto'", " ".join(result.warnings))
    assert 350 <= float(place) < 370


def test_splitting_climbs_each_branch():
    result = estimate(UNITS, method="splitting", rel_error=0.05, key=0)
    assert near(result, STRESS + SAG) and result.verdict == "ok"


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ce", "splitting"])
def test_with_one_region_the_check_finds_nothing(method):
    result = estimate(Static(jnp.sum, Normal(size=2), above=6), method=method, paths=12_000, key=0)
    assert near(result, Q(6 / 2**0.5)) and result.verdict == "ok" and "coverage" in result.checks.ran


REGIONS = {
    "boolean": (Static(lambda x: (x[0] > 4) | (x[1] > 4.2), Normal(size=2)), Q(4), Q(4.2)),
    "many inputs": (Static(lambda x: abs(x.sum()) > 55, Normal(size=100)), Q(5.5), Q(5.5)),
    "many regions": (Static(jnp.max, Normal(size=40), above=6), 30 * Q(6), 10 * Q(6)),
    "1e-40": (Static(lambda x: jnp.maximum(x[0] - 13.2, 1e6 * (x[1] - 13.2)), Normal(size=5), above=0), *Q([13.2] * 2)),
    "parallel": (Static(lambda x: (x[0] > 5) | (x[1:5].min() > 2), Normal(size=10)), Q(5), Q(2) ** 4),
    "behind a shell": (
        Static(lambda x: (x[:20] @ x[:20] > 68) | (x[20:].sum() > 20), Normal(size=36)),
        stats.chi2.sf(68, 20),
        Q(5),
    ),
    "island": (
        Static(lambda x: (x[2] > 4.5) | (jnp.hypot(x[0] - 3.7, x[1] + 3.7) < 1), Normal(size=10)),
        Q(4.5),
        stats.ncx2.cdf(1, 2, 2 * 3.7**2),
    ),
    "other laws": (
        Static(lambda x: (x[:12].sum() >= 5) | (x[12] < 0.008), [Bernoulli(0.01, size=12), Gamma(3)]),
        stats.binom.sf(4, 12, 0.01),
        stats.gamma.cdf(0.008, 3),
    ),
    "expectation": (Static(lambda x: x[0] + 1e9 * (x[1] > 20), Exponential(size=2)), 1, 1e9 * math.exp(-20)),
}


@pytest.mark.exhaustive_after(0)
@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", REGIONS)
def test_auto_finds_both_parts(name):
    model, first, second = REGIONS[name]
    result = estimate(model, rel_error=min(first, second) / (first + second) / 5, key=0)
    assert near(result, first + second) and not near(result, max(first, second)) and result.verdict == "ok"


@pytest.mark.slow
def test_a_region_that_no_mixture_fits_is_not_taken_for_nothing():
    model = Static(lambda x: (x[0] > 5.2) | (jnp.sum((TURNED @ x[1:]) ** 2) > 70), Normal(size=61))
    result = estimate(model, proposal=Normal(5.2 * np.eye(61)[0]), paths=20_000, key=0)
    assert near(result, Q(5.2)) and stats.chi2.sf(70, 20) > Q(5.2) and result.verdict != "ok"


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "splitting", *map(slow, ["crude", "ce", "vm", "gradient"])])
def test_a_nan_is_an_error_that_shows_the_input(method):
    with pytest.raises(InputError, match=r"NaN at x = -\d"):
        estimate(Static(jnp.sqrt, Normal(4, 1), below=0.1), method=method, rel_error=0.05, key=0)


def root_beside(x):
    return x[0] + 0 * jnp.sqrt(x[1])


def test_a_nan_that_only_the_search_meets_counts_by_its_probability():
    def run(mean):
        return estimate(
            Static(root_beside, Normal([0, mean]), above=5), proposal=Normal([5, mean]), paths=20_000, key=0
        )

    assert run(8).verdict == "ok"
    with pytest.raises(
        InputError, match=r"NaN at x = \[\S+, -\S+\].*Such inputs have a probability of about [123]e-08"
    ):
        run(5.55)


@pytest.mark.slow
def test_beyond_its_limit_the_check_says_that_it_could_not_run():
    model = Static(lambda x: x[0], Normal(size=1001), above=4)
    result = estimate(model, proposal=Normal(4 * np.eye(1001)[0]), paths=4000, key=0)
    assert result.verdict == "suspect" and "1,000 inputs" in result.checks.not_run["coverage"]
    with pytest.raises(InputError, match="at most 1,000 inputs"):
        estimate(model, method="mixture", key=0)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_study_searches_once_and_its_batches_change_nothing(monkeypatch):
    def model(level: float = 5.0):
        return Static(hidden, Normal(size=2), above=level)

    def hidden(x):
        return jnp.where(x[1] > 6.5, 99, x[0])

    calls, search = [], FunctionSearch.__init__
    monkeypatch.setattr(FunctionSearch, "__init__", lambda *arguments: calls.append(1) or search(*arguments))
    design = {"sweep": {"level": [4, 7]}, "replications": 4, "paths": 10_000, "key": 0}
    whole, apart = (jaxrare.study(model, batch_size=size, **design).arrays for size in (4, 2))
    assert len(calls) == 4 and whole["estimate"] == approx(apart["estimate"])
    assert whole["verdict"].tolist() == apart["verdict"].tolist() == [["ok"] * 4, ["unreliable"] * 4]


def scaled(factor, x):
    return factor * x


def test_the_arrays_of_a_partial_are_traced_unless_they_are_sizes():
    def run(function):
        return estimate(Static(function, Normal(), above=2), method="crude", paths=20_000, key=0)

    assert near(run(Partial(scaled, np.array(1.0))), Q(2))
    with compilations() as compiled:
        assert near(run(Partial(scaled, np.array(2.0))), Q(1))
    assert not compiled
    assert near(run(Partial(lambda count, x: jnp.full(count, x).sum(), 2)), Q(1))
