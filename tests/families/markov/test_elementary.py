"""Logarithms, powers and subnormal arithmetic, bit for bit."""

import itertools
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from java import java_log, java_pow

from jaxrare.families.markov.expressions.arithmetic import FORMS
from jaxrare.families.markov.expressions.operators import EXACT, SUBNORMAL

RANDOM = np.random.default_rng(0)
SPECIAL = [0.0, 5e-324, 1e-310, 2.0**-1022, 0.5, 1, 1.5, 2, 3, 1e300, np.inf]
SPECIAL = np.array([*SPECIAL, *np.negative(SPECIAL), np.nan])


def assert_same(found, wanted):
    """The sign of 0 counts."""
    assert [float(x).hex() for x in found] == [float(x).hex() for x in wanted]


def assert_form(name, wanted, *operands):
    with jax.enable_x64(), np.errstate(all="ignore"):
        assert_same(FORMS[name](np, *operands), wanted)
        assert_same(np.asarray(FORMS[name](jnp, *operands)), wanted)


def test_a_logarithm_is_the_nearest_float():
    near_one = 1 + RANDOM.normal(size=500) * 10.0 ** RANDOM.integers(-15, 0, 500)
    x = np.concatenate([np.arange(1100), 10.0 ** np.arange(-20, 20), near_one, np.exp(RANDOM.uniform(-744, 709, 500))])
    x = np.append(x, SPECIAL)
    assert_form(EXACT + "log", list(map(java_log, x)), x)


def test_a_power_is_the_nearest_float():
    pairs = [
        *itertools.product(SPECIAL, SPECIAL),
        *itertools.product([10, 0.1, 3, -7, 0.5, 0.999], [*range(-40, 41), -308, 308, 320, 1074, 1075]),
        *itertools.product(range(130), [0.5, 1 / 3, 1.5]),
        *zip(np.exp(RANDOM.normal(size=1000) * 3), RANDOM.normal(size=1000) * 20, strict=True),
    ]
    assert_form(EXACT + "pow", list(itertools.starmap(java_pow, pairs)), *np.array(pairs, float).T)


@pytest.mark.parametrize(
    ("op", "function"),
    [("+", operator.add), ("-", operator.sub), ("*", operator.mul), ("/", operator.truediv), ("<", operator.lt)],
)
def test_subnormal_numbers_are_not_flushed(op, function):
    def some(low, high):
        # Short mantissas make ties.
        mantissas = np.append(RANDOM.uniform(-2, 2, 1000), RANDOM.integers(-16, 16, 1000) / 8)
        return np.ldexp(mantissas, RANDOM.integers(low, high, 2000))

    a = np.concatenate([some(-1074, -1015), some(-1074, -1015), some(-540, -505), np.repeat(SPECIAL, len(SPECIAL))])
    b = np.concatenate([some(-1074, -1015), some(-9, 9), some(-540, -505), np.tile(SPECIAL, len(SPECIAL))])
    with np.errstate(all="ignore"):
        assert_form(SUBNORMAL + op, function(a, b), a, b)
