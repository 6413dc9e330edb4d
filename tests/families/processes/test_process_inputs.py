"""Mistakes in a user's functions, and what is read from them. Little here is compiled."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats
from support import SIGMAS

import jaxrare
from jaxrare import InputError, LimitError, Process
from jaxrare.families.processes.counts import binomial_at, poisson_at
from jaxrare.families.processes.dynamics import dynamics_of
from jaxrare.laws import Normal


def walk(step=lambda x, noise: x + noise[0], start=0.0, noise=Normal(size=1), **changes):  # noqa: B008
    return Process(step, start, noise, **({"score": lambda x: x, "above": 3.0, "steps": 5} | changes))


COUNTS, SUM = np.array([4.0, 8.0]), stats.binom(12, 0.7)


def branching(x, noise):
    if x > 1:
        return x
    return x + noise[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"step": branching}, r"step \(.*test_process_inputs.py, line \d+\) uses a traced value in Python control"),
        ({"score": math.sin}, "score uses a traced value"),
        ({"step": lambda x, noise: x + noise}, r"turns state from the shape \[\] into float64\[1\].* a vector"),
        ({"step": lambda x, noise: (x, x)}, "must keep the structure"),
        ({"step": lambda x: x}, "step failed: TypeError"),
        ({"score": lambda x: jnp.ones(2)}, "score must give one value"),
        ({"avoid": lambda x: x}, "avoid must give a boolean"),
        ({"start": math.nan}, "no NaN"),
        ({"start": jax.random.key(0)}, "every path would be the same"),
        ({"steps": None, "at_end": True}, "at_end needs a last step"),
        ({"steps": 0}, "steps must be"),
        ({"above": math.inf}, "above must be"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        walk(**changes)


def test_sizes_have_limits():
    with pytest.raises(LimitError, match="10,000 numbers"):
        walk(start=np.zeros(10_001), score=jnp.sum)
    with pytest.raises(LimitError, match="1,001 components"):
        walk(noise=Normal(size=1001))


def test_a_whole_number_that_a_step_makes_a_float_is_not_rounded():
    model = walk(lambda state, noise: (state[0] + noise[0], state[1] + 1), (0, 0), score=lambda state: state[0])
    assert [leaf.dtype for leaf in model.start] == [np.float64, np.int64]


def test_a_nan_names_the_state_that_led_to_it():
    with pytest.raises(InputError, match=r"A step gave NaN.* state = -"):
        jaxrare.estimate(walk(lambda x, noise: jnp.sqrt(x) + noise[0], 1.0), method="crude", paths=1000, key=0)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_paths_that_never_end_are_named():
    with pytest.raises(InputError, match="may never end"):
        jaxrare.estimate(walk(lambda x, noise: x - 1 + noise[0], steps=None), max_steps=200, key=0)


def test_conditions_are_listed_as_they_are_written():
    def step(x, noise):
        is_windy = noise[0] > 2
        return jnp.maximum(x, 0) + lax.cond(is_windy & (x < 1), lambda: 3.0, lambda: 1.0) * noise[0]

    program = dynamics_of(walk(step)).program
    texts = [site.source.text for site in program.sites]
    assert texts == ["noise[0] > 2", "jnp.maximum(x, 0)", "x < 1", "is_windy & (x < 1)"] and not program.unseen


def test_a_loop_that_tests_the_state_cannot_be_searched():
    def step(x, noise):
        return lax.while_loop(lambda x: x > 1, lambda x: x / 2, x + noise[0])

    (source,) = dynamics_of(walk(step)).program.unseen
    assert source.text.startswith("lax.while_loop")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (jax.random.normal, stats.norm()),
        (jax.random.exponential, stats.expon()),
        (lambda key: jax.random.gamma(key, 2.5), stats.gamma(2.5)),
        (lambda key: jax.random.randint(key, (), 0, 7), stats.randint(0, 7)),
        (lambda key: jax.random.normal(key) + jax.random.normal(key), stats.norm(scale=2)),
        (lambda key: jax.random.binomial(key, 9, 0.3), stats.binom(9, 0.3)),
        (lambda key: jax.random.poisson(key, jnp.array([1.0, 3.0])).sum(), stats.poisson(4)),
        (lambda key: jax.vmap(jax.random.binomial, (0, 0, None))(jax.random.split(key), COUNTS, 0.7).sum(), SUM),
    ],
    ids=["normal", "exponential", "gamma", "randint", "one key twice", "binomial", "poisson", "under vmap"],
)
def test_a_draw_from_a_key_keeps_its_law(draw, law):
    dynamics, count = dynamics_of(walk(lambda x, key: 1.0 * draw(key), noise=None)), 40_000
    random = np.random.default_rng(0)
    normals, bits = random.normal(size=(count, dynamics.program.size)), random.integers(0, 2**63, count, np.uint64)
    with jax.enable_x64():
        scores = jax.jit(jax.vmap(lambda *noise: dynamics.step(dynamics.start, 0, *noise).path.score))
        values, with_other_bits = np.asarray(scores(normals, bits)), np.asarray(scores(normals, ~bits))
    assert np.array_equal(values, with_other_bits) and not dynamics.program.unseen
    for point in law.ppf([0.05, 0.3, 0.6, 0.8]):
        share = law.cdf(point)
        assert abs(np.mean(values <= point) - share) < SIGMAS * math.sqrt(share * (1 - share) / count)


def test_counts_that_share_a_key_are_left_as_they_are():
    def step(x, key):
        return 1.0 * jax.vmap(jax.random.poisson, (None, 0))(key, COUNTS).sum()

    assert dynamics_of(walk(step, noise=None)).program.unseen


@pytest.mark.parametrize(("at", "law"), [(poisson_at, stats.poisson), (binomial_at, stats.binom)])
def test_the_quantiles_of_counts_far_into_each_tail(at, law):
    random = np.random.default_rng(0)
    trials, chance = np.floor(10 ** random.uniform(0, 7, 4000)), 10 ** random.uniform(-6, 0, 4000)
    given, normals = (trials, chance) if law is stats.binom else (trials * chance,), random.uniform(-8, 8, 4000)
    with jax.enable_x64():
        counts = np.asarray(jax.jit(at)(normals, *given))
        assert np.all(jax.jit(at)(normals, *(0 * each for each in given)) == 0)
    is_upper, tail = normals > 0, stats.norm.sf(abs(normals))
    inner, outer = (
        np.where(is_upper, law.sf(counts - 1 + step, *given), law.cdf(counts - step, *given)) for step in (0, 1)
    )
    assert np.all(outer < 1.003 * tail) and np.all(inner > 0.997 * tail)
