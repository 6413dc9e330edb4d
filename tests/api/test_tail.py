import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from scipy import stats
from support import approx, seeds, strict_json

from jaxrare import InputError, Process, Static, tail
from jaxrare.laws import Bernoulli, Exponential, Normal, Pareto
from jaxrare.trust.tails import Curve, curves_of, edges_for, histogram_of


def is_near(value, interval, wanted):
    """Within 2.3 half-widths, which is 4.5 standard errors."""
    return abs(value - wanted) <= 1.15 * (interval[1] - interval[0]) < math.inf


def check(result, exact):
    assert result.verdict == "ok"
    for point in result.points:
        quantile, shortfall = exact(point.probability)
        assert is_near(point.quantile, point.quantile_interval, quantile)
        assert is_near(point.shortfall, point.shortfall_interval, shortfall)
        assert not is_near(point.quantile, point.quantile_interval, exact(1.5 * point.probability)[0])


def of_normal(sd):
    return lambda p: (sd * stats.norm.isf(p), sd * stats.norm.pdf(stats.norm.isf(p)) / p)


@settings(max_examples=10)
@given(seeds)
def test_a_curve_has_the_quantile_and_the_area_of_its_sample(seed):
    values, edges = np.random.default_rng(seed).lognormal(size=(8, 500)), edges_for([1, 5, 20])
    curve = Curve([curves_of([histogram_of(edges, row, np.full(500, 1 / 500)) for row in values])], 0.95)
    quantile = curve.quantile(0.0501)
    assert quantile == approx(np.sort(values.ravel())[-201], 0.01)
    assert curve.area_beyond(quantile)[0] == approx(np.maximum(values - quantile, 0).mean(), 0.01)
    assert curve.quantile(0.05, -1) <= quantile <= curve.quantile(0.05, 1)


@pytest.mark.slow
def test_a_sum_of_exponentials():
    result = tail("exponential-sum", down_to=3e-12, key=0)
    assert [each.probability for each in result.points] == approx([*10.0 ** -np.arange(1, 12), 3e-12])
    check(result, lambda p: (q := stats.gamma.isf(p, 10), 10 * stats.gamma.sf(q, 11) / p))
    assert result.curve.probabilities == approx(stats.gamma.sf(result.curve.levels, 10), 0.15)
    assert "verdict" in str(result) and "<table>" in result._repr_html_()


def test_the_command(run, tmp_path):
    found = strict_json(run, "tail exponential-sum --down-to 1e-3 --seed 1 --time-limit 100 --out pictures")
    assert found["verdict"] == "ok" and found["warnings"] == [] and len(found["points"]) == 3
    assert found["points"][2].keys() == {
        "probability",
        "quantile",
        "quantile_interval",
        "shortfall",
        "shortfall_interval",
    }
    assert found["points"][2]["quantile"] == approx(stats.gamma.isf(1e-3, 10), 0.01)
    assert (tmp_path / "pictures/tail.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_model_with_below_gives_the_lower_tail():
    check(result := tail(Static(jnp.sum, Normal(), below=0), 1e-6), of_normal(-1))
    assert result.side == "lower"


@pytest.mark.slow
def test_a_heavy_tail_and_one_without_a_mean():
    check(tail(Static(jnp.sum, Pareto(1.5)), 1e-4), lambda p: (q := p ** (-1 / 1.5) - 1, 3 * q + 2))
    result = tail(Static(jnp.sum, Pareto(0.9)), 1e-4)
    assert result.verdict == "suspect" and "mean may be infinite" in result.warnings[0]
    assert all(math.isnan(each.shortfall) and each.shortfall_interval[1] == math.inf for each in result.points)


@pytest.mark.slow
def test_a_count_has_its_atoms_for_quantiles():
    result = tail(Static(jnp.sum, Bernoulli(0.05, size=8)), 1e-12)
    assert [each.quantile for each in result.points] == [stats.binom.isf(10.0**-k, 8, 0.05) for k in range(1, 13)]
    assert result.verdict == "suspect" and result.points[-1].quantile_interval == (8, math.inf)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_shock_that_matters_only_in_the_middle_of_the_tail():
    """It adds a bounded amount, so the normal input overtakes it farther out."""
    result = tail(Static(lambda x: jnp.where(x[1] > 4.5, 5.8, x[0]), Normal(size=2)), 1e-10)
    assert result.verdict == "ok" and [each.quantile for each in result.points[5:8]] == [5.8] * 3
    assert is_near(result.points[-1].quantile, result.points[-1].quantile_interval, stats.norm.isf(1e-10))


@pytest.mark.slow
def test_the_last_score_of_a_process():
    model = Process(lambda x, z: x + z[0], 0.0, Normal(size=1), score=lambda x: x, above=1, steps=8, at_end=True)
    check(tail(model, 1e-9), of_normal(math.sqrt(8)))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_largest_score_of_a_process():
    """The M/M/1 queue's wait. The floor takes a share of about 1e-4 from its tail."""
    noise = [Exponential(1.0), Exponential(0.25)]
    model = Process(lambda x, z: x + z[0] - z[1], 0.0, noise, score=lambda x: x, above=1, avoid=lambda x: x < -12)
    check(tail(model, 1e-4), lambda p: (q := math.log(0.25 / p) / 0.75, q + 1 / 0.75))


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        ("mm1b", {}, "Static model's function, or of a Process"),
        ("exponential-sum", {"down_to": 2}, "down_to must be"),
        (Static(lambda x: x > 3, Normal()), {}, "boolean"),
    ],
)
def test_refusals(model, settings, message):
    with pytest.raises(InputError, match=message):
        tail(model, **settings)
