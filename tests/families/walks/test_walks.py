import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import REFERENCE, approx, near, slow

import jaxrare
from jaxrare import InputError, Ruin, VectorWalk, Walk, estimate, exact
from jaxrare.families.walks.twists import log_walk_moment
from jaxrare.laws import Bernoulli, Custom, Exponential, Gamma, Lognormal, Normal, Pareto, Weibull

DELAYS = REFERENCE["heavy_tailed_delay"]


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("case", REFERENCE["gaussian_walk"], ids=lambda case: case["n"])
def test_the_gaussian_walk(case):
    walk = Walk(Normal(), case["n"], 1)
    fixed, steered = (estimate(walk, method=method, paths=1e5, key=0) for method in ("twist", "state-dependent"))
    assert near(fixed, case["value"]) and near(steered, case["value"]) and exact(walk).value == approx(case["value"])
    for order in (2, 4):
        expected = case[f"m{order}_under_fixed_twist"]
        assert fixed.relative_moments[order] == approx(expected, rel=0.05 * order)
        assert log_walk_moment(walk, 1, order) == approx(math.log(expected) + order * math.log(case["value"]))
    assert steered.relative_moments[2] < 3 and steered.relative_moments[4] < 100


def normal_cumulant(theta):
    return theta**2 / 2


def normal_draw(key, theta):
    return theta + jax.random.normal(key, dtype=jnp.float64)


@pytest.mark.parametrize("method", ["twist", "state-dependent"])
@pytest.mark.parametrize(
    ("law", "level", "value"),
    [
        (Exponential(2), 1.5, stats.gamma.sf(90, 30)),
        slow(Gamma(0.5) - 1, 1, stats.gamma.sf(60, 15)),
        (2 * Bernoulli(0.3) - 1, 0.8, stats.binom.sf(26, 30, 0.3)),
        (Custom(normal_cumulant, normal_draw), 1, stats.norm.sf(30**0.5)),
        slow(Normal() - 2 * Normal(1), 0, stats.norm.sf(2 * 6**0.5)),
    ],
    ids=lambda x: type(x).__name__,
)
@pytest.mark.slow_after_first
@pytest.mark.exhaustive_after(2)
def test_other_increments(law, level, value, method):
    result = estimate(Walk(law, 30, level), method=method, paths=2e4, key=0)
    assert near(result, value) and not near(result, 1.3 * value) and result.verdict == "ok"
    assert result.exact is None or result.exact["value"] == approx(value)


@pytest.mark.slow
def test_reaching_b_before_minus_k():
    result = estimate("gamblers-ruin", const={"p": 0.3, "b": 30, "k": 2}, key=0)
    value = ((7 / 3) ** 2 - 1) / ((7 / 3) ** 32 - 1)
    assert near(result, value) and result.exact["value"] == approx(value)
    # Example 4: a good proposal whose mean likelihood ratio is nowhere near 1.
    result = estimate("gamblers-ruin", key=0)
    assert result.verdict == "ok" and result.diagnostics["mean_likelihood_ratio"]["estimate"] < 1e-6
    assert near(estimate(Ruin(Exponential(1) - Exponential(0.5), 40), key=0), 0.5 * math.exp(-20))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_target_that_is_not_convex():
    value = 1 - (1 - stats.norm.sf(20**0.5)) * (1 - stats.norm.sf(1.01 * 20**0.5))
    settings = {"const": {"n": 20}, "paths": 5e4, "key": 0, "max_states": 0}
    fixed, mixed = (estimate("two-targets", method=method, **settings) for method in ("twist", "mixture"))
    assert near(mixed, value) and mixed.verdict == "ok" and fixed.verdict != "ok"
    assert fixed.interval[1] < value or fixed.rel_error_per_path > 10 * mixed.rel_error_per_path


@pytest.mark.slow
def test_a_rate_function_gives_the_twist():
    def rate(x, t):
        return jnp.maximum(2 - x.sum(), 0) ** 2 / (4 * (1 - t))

    walk = VectorWalk(Normal(size=2), 30, lambda mean: mean.sum() >= 2, rate=rate)
    assert near(estimate(walk, paths=5e4, key=0), stats.norm.sf(60**0.5))


@pytest.mark.slow
@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize(("x", "paths"), [(10, 2e4), (100, 5000), (1000, 2000)])
def test_the_heavy_tailed_delay(x, paths):
    for method in ("auto", "blanchet-glynn"):
        result = estimate("mg1-delay", const={"x": x}, method=method, paths=paths, key=0)
        assert near(result, DELAYS[str(x)]) and not near(result, 1.1 * DELAYS[str(x)]) and result.truncated == 0
        assert method != "auto" or x < 100 or result.rel_error_per_path < 1


def pollaczek_khinchine(tail, mean, arrival, level, cells=4000):
    """The delay's tail, from its renewal equation by the trapezoid rule."""
    width = level / cells
    density = arrival * tail(width * np.arange(cells + 1))
    masses = (density[1:] + density[:-1]) / 2 * width
    beyond, values = arrival * mean - np.append(0, np.cumsum(masses)), [arrival * mean]
    for n in range(1, cells + 1):
        earlier = np.array(values[::-1])
        values.append((beyond[n] + (masses[:n] @ earlier + masses[1:n] @ earlier[:-1]) / 2) / (1 - masses[0] / 2))
    return values[-1]


@pytest.mark.parametrize(
    ("law", "tail", "mean"),
    [(Weibull(0.8), stats.weibull_min(0.8).sf, math.gamma(2.25)), (Lognormal(), stats.lognorm(1).sf, math.exp(0.5))],
    ids=["Weibull", "lognormal"],
)
@pytest.mark.slow
def test_other_heavy_tails(law, tail, mean):
    result = estimate(Ruin(law - Exponential(0.3), 10), paths=2e4, key=0)
    assert near(result, pollaczek_khinchine(tail, mean, 0.3, 10))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_sweep_shows_the_fixed_twist_grow():
    found = jaxrare.robustness("gaussian-walk", sweep={"n": [25, 100, 400]}, method="twist", paths=1e5, key=0)
    assert (found.evidence["BRE"], found.evidence["LE-2"]) == ("contradicted", "supported")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: Walk(Bernoulli(0.3), 10, 1), "No twist reaches"),
        (lambda: Walk(-Exponential(), 10, 0.5), "No twist reaches"),
        (lambda: Walk(Pareto(3), 10, 5), "heavy tail"),
        (lambda: Ruin(Normal(), 5), "negative drift"),
        (lambda: Ruin(Pareto(2.5) - 0.5, 5), "negative drift"),
        (lambda: Ruin(Pareto(0.9) - 100, 5), "negative drift"),
        (lambda: Ruin(-Exponential(), 5), "never positive"),
        (lambda: VectorWalk(Bernoulli(0.5, size=2), 9, lambda x: x[0] > 2, points=[[2, 0.5]]), "No twist reaches"),
    ],
)
def test_bad_walks(model, message):
    with pytest.raises(InputError, match=message):
        estimate(model, key=0)
