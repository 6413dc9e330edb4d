"""Conditions that many draws of one step decide."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import SIGMAS, approx, ok_and_near

import jaxrare
from jaxrare import Process
from jaxrare.families.processes.dynamics import dynamics_of
from jaxrare.families.processes.noise.rare_sides import States, search_sides, sides_to_search, source_of_side
from jaxrare.families.processes.noise.side_laws import NoiseLaw, fitted_law, side_laws
from jaxrare.hardware.clock import Clock
from jaxrare.laws import Normal
from jaxrare.numerics.streams import normals, splitmix


def test_draws_from_the_laws_have_the_weights_of_the_model():
    high, narrow = NoiseLaw(*np.outer([0.7, 3.2, 0.5], np.ones(3))), NoiseLaw(*np.outer([1, 0, 0.01], np.ones(3)))
    laws, count = side_laws([high, narrow], 3, 1), 400_000

    def weighed(bits):
        drawn = laws.draw(normals(bits, (3,)), True, splitmix(bits, jnp.int32(-5)))
        return drawn, jnp.exp(-laws.log_density(drawn, jnp.float64(0), True))

    with jax.enable_x64():
        drawn, weights = map(np.asarray, jax.jit(jax.vmap(weighed))(splitmix(jnp.uint64(1), jnp.arange(count))))
    assert weights.max() <= 1 / 0.85 + 1e-12 and weights.mean() == approx(1, SIGMAS * math.sqrt(0.18 / count))
    assert np.mean(weights * (drawn > 3).all(axis=1)) == approx(stats.norm.sf(3) ** 3, 0.1)
    assert np.mean(weights * (np.abs(drawn) < 0.01).all(axis=1)) == approx((2 * stats.norm.cdf(0.01) - 1) ** 3, 0.05)


def test_a_law_is_fitted_to_each_component():
    random = np.random.default_rng(0)
    plain, shifted, some = random.normal(size=(3, 4000))
    some = np.where(random.random(4000) < 0.3, 3 + some / 4, some)
    share, mean, deviation = fitted_law(np.stack([plain, 1 + shifted, some], axis=1))
    assert share == pytest.approx([0, 1, 0.3], abs=0.03) and mean == pytest.approx([0, 1, 3], abs=0.06)
    assert deviation == pytest.approx([1, 1, 0.33], abs=0.05)


@pytest.mark.parametrize(
    "steep",
    [jax.nn.sigmoid, jnp.floor, lambda x: x**8, lambda x: x.astype(int), lambda x: jnp.array([x, 0]).argmax()],
    ids=["sigmoid", "floor", "power", "whole", "argmax"],
)
def test_a_steep_function_is_a_condition(steep):
    def sites(function):
        model = Process(lambda x, noise: x + function(noise[0]), 0.0, Normal(size=1), score=jnp.sin, above=1, steps=3)
        return dynamics_of(model).program.sites

    assert sites(steep) and all(site.reads_noise for site in sites(steep)) and not sites(jnp.square)


@pytest.mark.slow
def test_each_side_gets_a_law_or_is_out_of_reach_unless_it_is_negligible():
    def step(x, noise):
        return x + (noise.sum() > 12) + (noise.sum() > 30) + (jnp.abs(noise[0] - noise[1]) < 1e-8) + 1 / noise[2]

    with jax.enable_x64():
        dynamics = dynamics_of(Process(step, 0.0, Normal(size=4), score=lambda x: x, above=1e30, steps=5))
        met = States(jax.tree.map(lambda leaf: np.stack([leaf] * 2, -1), dynamics.start), np.zeros(2, int), np.zeros(2))
        sides = sides_to_search(dynamics.program, [0, 2, 4], has_instantons=False)
        found = search_sides(dynamics, met, sides, 1e-15, np.zeros(2, np.uint32), jax.devices(), Clock())
    (law,), ((side, chance),) = found.laws, found.out_of_reach.items()
    assert sides == [0, 2, 4, 6, 7] and law.mean == pytest.approx([3.08] * 4, abs=0.3)
    assert 2 in found.negligible
    assert "1e-8" in source_of_side(dynamics.program, side).text and chance == approx(1e-8 / math.sqrt(math.pi), 0.6)


def hiding(fires, components, chance, steps=4):
    """A walk has a quarter of the answer. The rest is a jump at its end, if the condition has held at any step."""
    level = math.sqrt(steps) * stats.norm.isf(steps * chance / 3)

    def step(state, noise):
        walk, has_fired, time = state
        has_fired |= fires(noise[1:])
        return walk + noise[0] + jnp.where(has_fired & (time == steps - 1), 4 * level, 0), has_fired, time + 1

    noise = Normal(size=1 + components)
    model = Process(step, (0.0, False, 0), noise, score=lambda state: state[0], above=level, steps=steps, at_end=True)
    return jaxrare.estimate(model, rel_error=0.05, key=0), 4 / 3 * steps * chance


@pytest.mark.slow
def test_a_part_behind_many_high_draws_is_sampled():
    assert ok_and_near(*hiding(lambda noise: jnp.all(noise > 2), 6, stats.norm.sf(2) ** 6))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_side_that_no_law_reaches_stays_open():
    result, _ = hiding(lambda noise: jnp.abs(noise[0] - noise[1]) < 1e-9, 2, 1e-9 / math.sqrt(math.pi))
    assert result.verdict == "suspect" and "1e-9" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_jump_by_way_of_a_pole_is_sampled():
    def step(x, noise):
        return noise[0] / jnp.sqrt(jnp.mean(noise[1:] ** 2))

    model = Process(step, 0.0, Normal(size=6), score=lambda x: x, above=200, steps=20)
    assert ok_and_near(jaxrare.estimate(model, rel_error=0.05, key=0), 20 * stats.t.sf(200, 5))
