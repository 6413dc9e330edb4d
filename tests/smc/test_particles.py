"""The particle engine, on a walk whose chance of a hit is known."""

import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import SIGMAS, approx, seeds

from jaxrare.hardware.clock import Clock
from jaxrare.numerics.streams import hashed, normals, uniforms
from jaxrare.smc.particles import Population, resample
from jaxrare.smc.runner import Runner


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ruin:
    """From 1 to `top` before 0. Positions are whole numbers, so potentials tie. A `leak` loses weight unseen."""

    up: float
    top: float
    leak: float = 0.0
    has_long_paths: bool = field(default=False, metadata={"static": True})
    stays_full = True

    def init(self, stream, size, task):
        return Population(jnp.ones(size), jnp.full(size, -math.log(size)))

    def move(self, stream, population):
        position, log_weights, _ = population
        position = position + jnp.where(uniforms(stream.bits(), position.shape) < self.up, 1, -1)
        going_on = jnp.where((position > 0) & (position < self.top), log_weights - self.leak, -jnp.inf)
        return Population(position, going_on), jnp.where(position == self.top, log_weights, -jnp.inf)

    def log_potential(self, population):
        return population.particles * jnp.log((1 - self.up) / self.up)

    @property
    def log_value(self):
        odds = (1 - self.up) / self.up
        return math.log(odds - 1) - self.top * math.log(odds) - math.log1p(-(odds**-self.top))


def populations(model, size, count, steps, devices=None):
    devices = devices or jax.devices()
    with jax.enable_x64():
        runner, keys = Runner(size, devices, Clock(), count // len(devices)), np.arange(2 * count, dtype=np.uint32)
        states, _ = runner.advance(model, runner.start(model, keys.reshape(-1, 2), [None] * count), [steps])
        return runner.each_of(states, count)


def is_unbiased(model, states):
    ratios = np.exp([each.log_estimate - model.log_value for each in states])
    return abs(ratios.mean() - 1) < SIGMAS * ratios.std(ddof=1) / math.sqrt(len(ratios))


@pytest.mark.parametrize("in_order", [False, True])
def test_tiny_populations_are_unbiased_though_many_die_out(in_order):
    model = Ruin(0.3, 6.0, has_long_paths=in_order)
    states = populations(model, 3, 8000, 200)
    assert 0.3 < np.mean([each.log_estimate == -np.inf for each in states]) < 0.95
    assert is_unbiased(model, states)
    assert not is_unbiased(model, populations(Ruin(0.3, 6.0, 0.05, in_order), 3, 8000, 200))


def test_it_reaches_below_the_range_of_a_float():
    model = Ruin(0.1, 400.0)
    states = populations(model, 4096, 16, 900)
    assert model.log_value < -380 * math.log(10) and is_unbiased(model, states)
    assert np.std([each.log_estimate for each in states]) < 1.5


def test_a_population_does_not_depend_on_the_devices():
    one, two = (populations(Ruin(0.3, 12.0), 64, 4, 40, jax.devices()[:count]) for count in (1, 2))
    assert [each.log_estimate for each in one] == approx([each.log_estimate for each in two])
    assert len({float(each.log_estimate) for each in one}) == 4


@given(seeds)
def test_resampling_keeps_the_mean_of_every_weight(seed):
    random, rounds = np.random.default_rng(seed), 4000
    log_weights = np.append(random.uniform(-2000, 0, 11), -np.inf)
    log_potentials = np.log(random.uniform(0.2, 3, 12)) - np.nan_to_num(log_weights, neginf=0)
    evenly, order = (np.arange(rounds) + 0.5) / rounds, random.permutation(12)
    with jax.enable_x64():
        parents, logs = map(np.asarray, _resampled(log_weights, log_potentials, evenly, order))
    assert 11 not in parents
    assert np.bincount(parents.ravel(), np.exp(logs - log_weights[parents]).ravel()) / rounds == approx(1, 0.01)


@jax.jit
def _resampled(log_weights, log_potentials, numbers, order):
    return jax.vmap(lambda uniform: resample(log_weights, log_potentials, 8, uniform, order))(numbers)


def test_the_normal_numbers_have_their_law():
    with jax.enable_x64():
        drawn = np.asarray(normals(jnp.uint64(1), (400_000,)))
    assert stats.kstest(drawn, "norm").pvalue > 1e-4 > stats.kstest(1.02 * drawn, "norm").pvalue
    assert np.mean(drawn**4) == approx(3, SIGMAS * math.sqrt(96 / len(drawn)) / 3)


def test_hashed_bits_are_uniform_and_unrelated():
    with jax.enable_x64():
        one, other = (
            np.asarray(hashed(jnp.uint64(seed), jnp.arange(2**18, dtype="uint32"))) for seed in (7, 7 + 2**32)
        )
    for first, second in ((one >> 28, other >> 28), (one[1:] & 15, one[:-1] & 15)):
        assert stats.chisquare(np.bincount(16 * first + second, minlength=256)).pvalue > 1e-4


@given(st.lists(st.floats(0.01, 3), min_size=6, max_size=6))
def test_a_population_that_need_not_stay_full_has_the_offspring_that_it_asks_for(wanted):
    wanted, log_weights, evenly = np.array(wanted), np.arange(6) * -300.0, (np.arange(4000) + 0.5) / 4000
    with jax.enable_x64():
        parents, logs = map(np.asarray, _thinned(log_weights, np.log(wanted) - log_weights, evenly))
    is_alive = logs > -np.inf
    assert np.all(is_alive[:, :-1] >= is_alive[:, 1:])
    copies = np.bincount(parents[is_alive], minlength=6) / len(evenly)
    assert copies == approx(wanted * min(8 / wanted.sum(), 1), abs=1e-3)
    assert np.bincount(parents[is_alive], np.exp((logs - log_weights[parents])[is_alive])) / len(evenly) == approx(
        [1] * 6, 0.1
    )


@jax.jit
def _thinned(log_weights, log_potentials, numbers):
    return jax.vmap(lambda uniform: resample(log_weights, log_potentials, 8, uniform, fills=False))(numbers)
