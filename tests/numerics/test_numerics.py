import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies
from scipy import special, stats
from support import seeds

from jaxrare.numerics.logs import log_matmul, scientific
from jaxrare.numerics.moments import merge_moments, moments_of
from jaxrare.numerics.streams import fold_in, key_data_of, path_seeds, splitmix, stream_at, threefry


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # Random123's known answers for Threefry-2x32-20
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_known_answers(counter, key, expected):
    assert tuple(map(int, threefry(*(jnp.uint32(word) for word in (*key, *counter))))) == expected


def test_seeds_and_folding_are_those_of_jax_but_do_not_wrap():
    assert np.array_equal(key_data_of(7), key_data_of(jax.random.key(7)))
    assert np.array_equal(fold_in(key_data_of(7), 5), key_data_of(jax.random.fold_in(jax.random.key(7), 5)))
    assert not np.array_equal(fold_in(key_data_of(7), 5), fold_in(key_data_of(7), 5 + 2**32))


def test_splitmix_known_answers():
    with jax.enable_x64():
        outputs = splitmix(jnp.uint64(1234567), jnp.arange(3)).tolist()
    assert outputs == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def uniforms(first, step, draw, count=20_000):
    with jax.enable_x64():
        seeds = path_seeds(key_data_of(1), first + jnp.arange(count))
        return np.asarray(stream_at(seeds, jnp.full(count, step)).uniform(draw))


def test_streams_are_uniform_and_unrelated_across_paths_steps_and_draws():
    samples = [uniforms(0, 0, 0), uniforms(2**32, 0, 0), uniforms(0, 1, 0), uniforms(0, 0, 1), uniforms(1, 0, 0)]
    assert all(stats.kstest(sample, "uniform").pvalue > 1e-4 for sample in samples)
    assert np.abs(np.corrcoef(samples) - np.eye(5)).max() < 4.5 / np.sqrt(20_000)


@given(seeds, strategies.integers(0, 30), strategies.sampled_from([0, -200, -5000, 900]))
def test_merged_moments_equal_those_of_the_whole_at_any_scale(seed, cut, shift):
    random = np.random.default_rng(seed)
    logs = np.where(random.random(30) < 0.3, -np.inf, random.normal(0, 3, 30))
    logs[0] = 0
    with jax.enable_x64():
        parts = (
            moments_of(jnp.where(mask, logs + shift, -np.inf), mask)
            for mask in (np.arange(30) < cut, np.arange(30) >= cut)
        )
        merged = jax.device_get(merge_moments(*parts))
    weights = np.exp(logs - logs.max())
    expected = [30, logs.max() + shift, weights.mean(), *(((weights - weights.mean()) ** k).sum() for k in (2, 3, 4))]
    np.testing.assert_allclose(merged, expected, rtol=1e-9)


@given(seeds, strategies.sampled_from([1, 3000]))
def test_log_matmul_at_any_range(seed, spread):
    random = np.random.default_rng(seed)
    a, b = (np.where(random.random((6, 6)) < 0.4, -np.inf, random.normal(0, spread, (6, 6))) for _ in range(2))
    np.testing.assert_allclose(log_matmul(a, b), special.logsumexp(a[:, :, None] + b[None], axis=1), atol=1e-11)


def test_scientific_notation_beyond_float_range():
    assert scientific(np.log(2.5) - 800 * np.log(10), 3) == "2.50e-800"
    assert scientific(np.log(9.9999) - 800 * np.log(10), 3) == "1.00e-799"
