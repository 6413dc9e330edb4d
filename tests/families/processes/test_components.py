"""Components that age, by crude sampling beside closed forms."""

import math

import numpy as np
import pytest
from scipy import linalg, stats
from support import SIGMAS, ok_and_near, slow

import jaxrare
from jaxrare import Component, InputError, reliable_system
from jaxrare.laws import Exponential, Normal, Weibull

PATHS = 40_000


def assert_samples(model, value, question='P=? [ F<=1 "down" ]'):
    result = jaxrare.estimate(model, question, method="crude", paths=PATHS, key=0)
    assert abs(result.estimate - value) < SIGMAS * math.sqrt(value * (1 - value) / PATHS)


def two_down(**fields):
    return reliable_system([Component("unit", 3, **fields)], down=lambda failed: failed["unit"] >= 2)


def with_repairs():
    """Two of three, at the rate 1, while a first is repaired at the rate 4."""
    return linalg.expm(np.array([[-3, 3, 0], [4, -6, 2], [0, 0, 0]]))[0, 2]


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("fields", "value"),
    [
        ({"lifetime": Weibull(2.0, 1.5), "repair_rate": 0}, stats.binom.sf(1, 3, stats.weibull_min.cdf(1 / 1.5, 2))),
        slow({"lifetime": stats.gamma(2, scale=0.3), "repair_rate": 0, "active": 1}, stats.gamma.cdf(1 / 0.3, 4)),
        slow({"lifetime": Exponential(1.0), "repair_time": stats.expon(scale=0.25)}, with_repairs()),
    ],
    ids=["wear", "cold spares", "repairs"],
)
def test_a_system(fields, value):
    assert_samples(two_down(**fields), value)


def test_a_galileo_tree(tree):
    model = tree("toplevel T;\nT and A G; G or B C;\nA shape=2 rate=1.5;\nB mean=0.5 stddev=0.8;\nC lambda=0.2;")
    either = 1 - stats.lognorm.sf(1, 0.8, scale=math.exp(0.5)) * math.exp(-0.2)
    assert_samples(model, stats.weibull_min.cdf(1 / 1.5, 2) * either, 'P=? [ F<=1 "failed" ]')


def test_what_is_refused(tree):
    with pytest.raises(InputError, match="can be negative"):
        two_down(lifetime=Normal(5.0, 1.0))
    with pytest.raises(InputError, match="answer only a question such as"):
        jaxrare.estimate(two_down(lifetime=Exponential(1.0)), 'S=? [ "down" ]', key=0)
    with pytest.raises(InputError, match=r"line 2: .* only and, or and voting gates"):
        tree("toplevel T;\nT pand A B;\nA shape=2 rate=1;\nB lambda=1;")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_rare_failure():
    result = jaxrare.estimate(two_down(lifetime=Weibull(2.0, 200.0), repair_rate=0), 'P=? [ F<=1 "down" ]', key=0)
    assert ok_and_near(result, stats.binom.sf(1, 3, stats.weibull_min.cdf(1 / 200, 2)))
