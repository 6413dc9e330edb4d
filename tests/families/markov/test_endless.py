"""Models without bounds: their long run, and rewards that lie beyond the part that is solved."""

import math

import numpy as np
import pytest
from hypothesis import given, strategies
from scipy import stats
from support import approx, seeds

import jaxrare
from jaxrare.families.markov.expressions.expression import INT, apply, variable
from jaxrare.families.markov.expressions.program import evaluate
from jaxrare.families.markov.expressions.ranges import Range, ranges_of


def counting(commands, kind="ctmc", rewards=""):
    return f"{kind} module m n:int init 0; k:int init 0; s:[0..2]; {commands} endmodule {rewards}"


QUEUE = "[] true -> 1:(n'=n+1); [] n>0 -> 2:(n'=n-1);"
POISSON = "[] true -> 3:(n'=n+1); [] n>0 -> 0.5*n:(n'=n-1);"
TANDEM = "[] true -> 1:(n'=n+1); [] n>0 -> 8:(n'=n-1)&(k'=k+1); [] k>0 -> 5:(k'=k-1);"
# Its mean arrival rate is 1, and it grows while s=1. An idle server's share of time is then 1/2.
BURSTY = "[] s=0 -> 1:(s'=1); [] s=1 -> 3:(s'=0) + 4:(n'=n+1); [] n>0 -> 2:(n'=n-1);"


@pytest.mark.parametrize(
    ("text", "question", "value"),
    [
        (counting(POISSON), "S=? [ n>=28 ]", stats.poisson.sf(27, 6)),
        (counting(QUEUE), "S=? [ n>=500 ]", 2.0**-500),
        (counting(QUEUE, rewards="rewards true: n*n; endrewards"), "R=? [ S ]", 3),
        (counting("[] true -> 0.25:(n'=n+1) + 0.75:(n'=max(n-1,0));", "dtmc"), "S=? [ n>=20 ]", 3.0**-20),
        (counting(TANDEM), "S=? [ k>=8 ]", 5.0**-8),
        (counting(BURSTY), "S=? [ n=0 ]", 0.5),
        # Half of the paths end at once, and the others queue for ever.
        (
            counting("[] s=0 -> 1:(s'=1) + 1:(s'=2);" + QUEUE.replace("true", "s=1")),
            "S=? [ n>=10 ]",
            2.0**-11,
        ),
        # A breakdown that needs 600 in the queue is sure in the long run.
        (counting(QUEUE.replace("true", "s=0") + "[] n>=600 -> 1:(s'=1);"), "S=? [ s=1 ]", 1),
    ],
    ids=["Poisson", "far", "reward", "dtmc", "tandem", "bursty", "two classes", "trap"],
)
def test_the_long_run_of_an_unbounded_count(written, text, question, value):
    assert jaxrare.exact(written(text), question).value == approx(value, 1e-8)


def test_a_second_mode_beyond_a_deep_valley_counts(written):
    def birth(n):
        return 1 + 40 * (n / 150) ** 20 / (1 + (n / 150) ** 20) * 150 / (150 + (n / 100) ** 4)

    formula = "1 + 40*pow(n/150,20)/(1+pow(n/150,20))*150/(150+pow(n/100,4))"
    logs = np.cumsum(np.log(np.append(1, birth(np.arange(3000.0)) / 2)))
    log_value = np.logaddexp.reduce(logs[:10]) - np.logaddexp.reduce(logs)
    result = jaxrare.exact(written(counting(QUEUE.replace("1:", f"{formula}:"))), "S=? [ n<10 ]")
    assert log_value < -500 and result.log10_value == approx(log_value / math.log(10), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "commands",
    [
        "[] true -> 2:(n'=n+1); [] n>0 -> 1:(n'=n-1);",
        "[] s=0 -> 1:(n'=1)&(s'=1); [] n>0 -> 2*n:(n'=n+1) + n:(n'=n-1);",
        "[] true -> 1:(n'=n+1); [] n>0 & n<300 -> 2:(n'=n-1);",
    ],
    ids=["unstable", "may die out", "unstable far out"],
)
def test_a_count_that_may_grow_without_end_is_refused(written, commands):
    with pytest.raises(jaxrare.LimitError, match="may grow without end"):
        jaxrare.exact(written(counting(commands)), "S=? [ n=0 ]", max_states=2000)


@pytest.mark.parametrize(
    ("first", "reward", "log_reward"),
    [
        (150, "1e270", lambda n: 270 * math.log(10)),
        (110, "pow(40.0,min(n,130))", lambda n: np.minimum(n, 130) * math.log(40)),
    ],
)
def test_a_reward_beyond_the_first_cut_counts(written, first, reward, log_reward):
    text = counting("[] true -> 1:(n'=n+1);", rewards=f"rewards true: 1; n>={first}: {reward}; endrewards")
    counts = np.arange(first, 400)
    value = 1 + np.exp(stats.poisson.logpmf(counts, 1) + log_reward(counts)).sum()
    assert jaxrare.exact(written(text), "R=? [ I=1 ]").value == approx(value, 1e-8)


@given(seeds, strategies.integers(-6, 3), strategies.integers(0, 6))
def test_a_range_holds_every_value(seed, low, width):
    random, x = np.random.default_rng(seed), variable("x", INT, 10)
    nodes = [x, x * 0.5, abs(x) + 1]
    for _ in range(6):
        a, b, c = (nodes[each] for each in random.integers(0, len(nodes), 3))
        options = [a + b, a - b, a * b, a / b, (a / 1) ** b, apply("min", a, 2), apply("floor", a), apply("log", a)]
        nodes.append([*options, (a < b).where(c, 1), ((a >= 1) & (b != c)).where(a, b)][random.integers(10)])
    points = np.arange(low, low + width + 1)
    for node, (least, most) in zip(nodes, ranges_of(nodes, {"x": Range(points[0], points[-1])}), strict=True):
        if np.isfinite(values := evaluate(node, {"x": points}, len(points))).all():
            assert least - 1e-9 * abs(least) <= values.min() and values.max() <= most + 1e-9 * abs(most)
        else:
            break


@pytest.mark.parametrize(
    "trap",
    ["[] n>30 -> 1:(s'=1);", "[] s=0 -> 1e-12:(s'=1); [] s=1 -> 1:(s'=0) + 1e-12:(s'=2);"],
    ids=["flag", "level"],
)
def test_a_long_run_that_a_rare_trap_decides_is_not_sampled(written, trap):
    with pytest.raises(jaxrare.InputError, match=r"s can become [12], and then never 0 again"):
        jaxrare.estimate(written(counting(QUEUE.replace("true", "s=0") + trap)), "S=? [ n>9 ]", key=0, max_states=0)
