"""Mechanisms that are written in a function, and that its value at usual inputs does not show."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from scipy import integrate, optimize, stats
from support import approx, seeds, slow

from jaxrare import Static, VectorWalk, estimate
from jaxrare.families.static.coverage.branches import Branch
from jaxrare.families.static.coverage.check import owners_of
from jaxrare.families.static.coverage.function import function_of
from jaxrare.families.static.coverage.listing import Evaluator, listed_branches
from jaxrare.families.static.coverage.search import Part
from jaxrare.families.static.coverage.subset import ARRIVED, SubsetRun, pilot_task
from jaxrare.families.static.laws.quantiles import gamma_quantiles, poisson_quantiles
from jaxrare.hardware.clock import Clock
from jaxrare.laws import Bernoulli, Exponential, Gamma, Lognormal, Normal, Pareto, Poisson, Uniform

Q = stats.norm.sf


def coincidence(t1, t2, load):
    return jnp.where(jnp.abs(t1 - t2) < 1e-4, 2 * load, load)


def peak(x):
    return x[0] + 9 * jnp.exp(-((x[1] - 3) ** 2 + (x[2] + 2) ** 2) / 2e-4)


def in_a_loop(x):
    def step(load, noise):
        return jax.lax.cond(jnp.abs(noise - 3) < 1e-5, lambda: load + 9, lambda: load), None

    return jax.lax.scan(step, x[0], x[1:])[0]


def line_of_supports(x):
    """It falls if three in a row are weak, and nothing in its value shows how near that is."""
    strongest = x[1:][np.arange(14)[:, None] + np.arange(3)].max(axis=1)
    return jnp.where(strongest.min() < -3, 9.0, x[0])


FACTORS = np.where(np.arange(54_000) == 40_000, 6.0, 1.0)
KNOTS, LOADS = np.array([-10, 3.5, 3.501, 3.502, 3.503, 10]), np.array([0, 0, 9, 9, 0, 0])


def area(function, low, high):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-6, points=np.linspace(low, high, 20))[0]


# The model, its value, and its value without the mechanism.
HIDDEN = {
    "coincidence": (
        Static(coincidence, {"t1": Uniform(0, 24), "t2": Uniform(0, 24), "load": Normal(10, 1)}, above=14.5),
        Q(4.5) + 2e-4 / 24 * Q(-2.75),
        Q(4.5),
    ),
    "band": (
        Static(lambda x: (x[0] > 5) | ((x[1] > 3) & (x[1] < 3.0002)), Normal(size=2)),
        Q(5) + Q(3) - Q(3.0002),
        Q(5),
    ),
    "twelve sides": (
        Static(lambda x: (x[0] > 6.2) | jnp.all(x[1:] > 0.8), Normal(size=13)),
        Q(6.2) + Q(0.8) ** 12,
        Q(6.2),
    ),
    "count": (
        Static(lambda x: (x[0] > 5.5) | (jnp.sum(x[1:] > 3) >= 3), Normal(size=7)),
        Q(5.5) + stats.binom.sf(2, 6, Q(3)),
        Q(5.5),
    ),
    "peak": (
        Static(peak, Normal(size=3), above=5.5),
        Q(5.5) + area(lambda square: stats.ncx2.pdf(square, 2, 13) * Q(5.5 - 9 * math.exp(-square / 2e-4)), 0, 3e-3),
        Q(5.5),
    ),
    "heavy tail": (
        Static(lambda x: 5 * x[0] + x[1], [Normal(), Pareto(5)], above=30),
        area(lambda z: stats.norm.pdf(z) * min(1, max(31 - 5 * z, 1) ** -5), -8, 10),
        Q(6),
    ),
    "rare switch": (Static(lambda x: x[0] + 9 * x[1], [Normal(), Bernoulli(1e-9)], above=6), Q(6) + 1e-9 * Q(-3), Q(6)),
    "loop": (Static(in_a_loop, Normal(size=4), above=5), Q(5) + 3 * (Q(3 - 1e-5) - Q(3 + 1e-5)), Q(5)),
    "many ways into one side": (Static(line_of_supports, Normal(size=17), above=6), Q(6) + 14 * Q(3) ** 3, Q(6)),
    "entry of a table": (
        Static(lambda x: x[0] * jnp.asarray(FACTORS)[(3000 * x[1] + 27_000).astype(int)], Normal(size=2), above=6),
        Q(6) + Q(1) * (Q(13_000 / 3000) - Q(13_001 / 3000)),
        Q(6),
    ),
    "interpolated spike": (
        Static(lambda x: x[0] + jnp.interp(x[1], KNOTS, LOADS), Normal(size=2), above=6),
        Q(6) + area(lambda z: stats.norm.pdf(z) * Q(6 - np.interp(z, KNOTS, LOADS)), 3.5, 3.503),
        Q(6),
    ),
    "rank": (
        Static(lambda x: x[0] * jnp.array([1, 1, 3])[jnp.argmax(x[1:] - np.array([0, 0, 6]))], Normal(size=4), above=6),
        Q(6) + Q(2) * area(lambda z: stats.norm.pdf(z) * stats.norm.cdf(z - 6) ** 2, 0, 12),
        Q(6),
    ),
}


@pytest.mark.slow
@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("name", ["coincidence", *map(slow, list(HIDDEN)[1:])])
def test_auto_finds_the_mechanism(name):
    model, value, without = HIDDEN[name]
    result = estimate(model, rel_error=0.05, key=0)
    assert result.verdict == "ok" and result.estimate == approx(value, 2.3 * result.rel_error) and without < 0.6 * value


def test_a_method_that_misses_it_is_told_the_condition_and_its_line():
    result = estimate(HIDDEN["coincidence"][0], method="ce", paths=10_000, key=0)
    where = "jnp.where(jnp.abs(t1 - t2) < 1e-4, 2 * load, load)", coincidence.__code__.co_firstlineno + 1
    assert result.verdict == "unreliable" and "{} (line {})".format(*where) in result.warnings[-1]
    assert (*where, "open") in [(each.condition, each.line, each.status) for each in result.coverage]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_smooth_table_raises_no_doubt():
    knots = np.linspace(0, 60, 12)
    model = Static(lambda x: jnp.interp(x, knots, 2 * knots).sum(), Exponential(size=4), above=50)
    result = estimate(model, rel_error=0.05, key=0)
    assert result.verdict == "ok" and result.estimate == approx(stats.gamma.sf(25, 4), 2.3 * result.rel_error)


def test_a_lucky_search_of_the_whole_does_not_take_a_rare_branch_over():
    def part(task, value, centre, **more):
        scores = np.random.default_rng(0).normal(centre, 0.01, (64, 2))
        return Part(SubsetRun(task, ARRIVED, math.log(value), scores, 0, False), **more)

    with jax.enable_x64():
        model = Static(lambda x: jnp.where(x[1] > 5, 9.0, x[0]), Normal(size=2), above=6)
        evaluator = Evaluator(function_of(model), Clock())
        (side,) = (each for each in listed_branches(evaluator, np.random.default_rng(0)) if each.is_rare)
        rare = part(side.task, Q(5), [0, 5.1], source=side.source, is_rare=True)
        lucky = part(pilot_task(Branch(), inflation=3), 20 * Q(5), [0, 5.1], source=None)
        assert [owner.part.is_rare for owner in owners_of(evaluator, [lucky, rare])] == [True, False]


def tangled(x):
    def step(level, noise):
        level = jnp.maximum(level + noise, 0)
        return level, jnp.clip(level, 0.5, 2)

    last, path = jax.lax.scan(step, 0.0, x[:3])
    picked = jax.lax.switch(jnp.argmax(x[:3]), [jnp.sin, jnp.abs, jnp.exp], x[3])
    gate = ((x[0] > 0) & ~(x[1] < 1)) | jnp.any(x[2:] > 1)
    read = jnp.interp(x[1], KNOTS - 3.5, LOADS) + jnp.arange(12.0)[(2 * x[2] + 6).astype(int)] / 9
    return read + jnp.where(gate, path.min(), last) + picked * (x[4] > 0) + jnp.sort(x)[1] / (1 + x[0] ** 4)


@pytest.fixture(scope="module")
def evaluator():
    with jax.enable_x64():
        return Evaluator(function_of(Static(tangled, Normal(size=5), above=0)), Clock())


@settings(max_examples=10)
@given(seeds)
@pytest.mark.slow
def test_a_branch_without_violation_has_the_functions_own_value(evaluator, seed):
    points, branches = np.random.default_rng(seed).standard_normal((64, 5)), sum(site.size for site in evaluator.sites)
    with jax.enable_x64():
        values = np.asarray(jax.jit(jax.vmap(tangled))(points))
        found = evaluator(Branch(np.arange(-1, branches)[:, None], -1, 0.3), points)
    is_taken = found.violation == 0
    assert is_taken[0].all() and 0.1 < is_taken.mean() < 0.9
    assert np.where(is_taken, -found.shortfall, values) == approx(np.tile(values, (branches + 1, 1)), abs=1e-12)
    assert np.any(np.abs(found.shortfall + values) > 0.1)


def test_scores_become_each_laws_quantiles():
    scores = np.linspace(-9, 9, 301)
    laws = {
        Exponential(2): gamma_quantiles(np.array(1.0), scores) / 2,
        Gamma(0.7, 3): gamma_quantiles(np.array(0.7), scores) / 3,
        Poisson(4): poisson_quantiles(np.array(4.0), scores),
        Bernoulli(1e-3): scores > stats.norm.isf(1e-3),
        Lognormal(1, 2): np.exp(1 + 2 * scores),
    }
    with jax.enable_x64():
        for law, values in laws.items():
            found = Evaluator(function_of(Static(lambda x: x, law, above=0)), Clock())(Branch(), scores[:, None])
            assert -found.shortfall == approx(values * 1.0, 1e-7)


def doubling(x):
    return jax.lax.while_loop(lambda each: each[0] < x[0], lambda each: (each[0] + 1, each[1]), (0.0, x[0]))[1]


@pytest.mark.slow
def test_a_function_whose_inside_cannot_be_seen_is_trusted_only_under_crude_sampling():
    rare, usual = (estimate(Static(doubling, Normal(size=2), above=level), rel_error=0.05, key=0) for level in (6, 3))
    assert (
        rare.verdict == "suspect" and "jax.lax.while_loop(" in rare.warnings[0] and rare.estimate == approx(Q(6), 0.12)
    )
    assert (usual.verdict, usual.method) == ("ok", "crude") and usual.estimate == approx(Q(3), 0.12)


@pytest.mark.slow
@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize(
    ("law", "tail"),
    [(Normal(size=2), Q(1.8 * 50**0.5 / 2)), slow(Exponential(size=2) - 1, stats.gamma.sf(1.9 * 50, 50))],
)
def test_a_walk_gets_a_twist_for_the_part_that_has_no_point(law, tail):
    walk = VectorWalk(law, 50, lambda mean: jnp.max(mean) > 0.9, points=[[0.9, 0]])
    result = estimate(walk, rel_error=0.05, key=0)
    assert result.verdict == "ok" and result.estimate == approx(2 * tail, 2.3 * result.rel_error)
    assert estimate(walk, method="twist", paths=10_000, key=0).verdict == "unreliable"


STEPS, NOISE = 60, 0.055


def double_well(x):
    return jax.lax.scan(
        lambda position, noise: (position + 0.1 * (position - position**3) + NOISE * noise, None), -1.0, x
    )[0]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_design_point_is_the_likeliest_of_its_region():
    def action(inner):
        """The same problem by the path's positions, which needs no constraint."""
        path = np.concatenate([[-1], inner, [1]])
        return np.sum(((np.diff(path) - 0.1 * (path - path**3)[:-1]) / NOISE) ** 2)

    least = optimize.minimize(action, np.linspace(-1, 1, STEPS + 1)[1:-1], method="BFGS").fun ** 0.5
    result = estimate(Static(double_well, Normal(size=STEPS), above=1), method="splitting", paths=3000, key=0)
    assert [region.reliability_index for region in result.regions] == approx([least], 2e-3)


@pytest.mark.slow
def test_a_point_that_cannot_be_shown_likeliest_is_not_reported():
    result = estimate(Static(lambda x: jnp.floor(x).sum(), Normal(size=2), above=6), rel_error=0.1, key=0)
    assert result.estimate > 0 and result.regions == []


@pytest.mark.slow
def test_a_boundary_at_which_the_function_jumps_has_design_points():
    model = Static(lambda x: jnp.where((x[1] - 0.05) ** 2 > 25, 9.0, x[0]), Normal(size=2), above=7)
    regions = estimate(model, rel_error=0.05, key=0).regions
    assert [region.normals[1] for region in regions] == approx([-4.95, 5.05], 1e-3)
    assert regions[0].share == approx(Q(4.95) / (Q(4.95) + Q(5.05)), 0.05)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_start_of_a_branch_is_not_taken_for_a_design_point():
    offsets, units = np.repeat([0, 4], 3), np.repeat([1, 0.01], 3)
    model = Static(lambda x: jnp.sort(offsets + units * x)[-3], Normal(size=6), above=4.02)
    result = estimate(model, rel_error=0.05, key=0)
    assert result.estimate == approx(Q(2) ** 3 + 9 * Q(2) ** 2 * Q(4.02), 2.3 * result.rel_error)
    assert all(sorted(region.point.values())[-3] > 1.9 for region in result.regions)
