"""Exact answers to intervals, rewards, filters and arithmetic."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings, strategies
from random_questions import random_case
from scipy import sparse
from scipy.stats import poisson
from support import approx, seeds

import jaxrare
from jaxrare import Chain, InputError, LimitError, LongRunReward, RewardAt, RewardUpTo, exact
from jaxrare.families.markov.questions.enclosures import OPERATIONS, Enclosure, exactly, wide_arithmetic

# Each of N units fails at the rate f and is repaired at the rate 1, on its own.
UNITS = """ctmc const int N; const double f;
module units down : [0..N];
  [fail] down<N -> (N-down)*f : (down'=down+1);
  [mend] down>0 -> down : (down'=down-1);
endmodule
label "out" = down=N;
rewards "outage" down=N : 1; endrewards
rewards "blackouts" [fail] down=N-1 : 1; endrewards
"""
IMMIGRATION = """ctmc module m x : int init 0; [] true -> 3 : (x'=x+1); [] x>0 -> x : (x'=x-1); endmodule
rewards "x" true : x; endrewards rewards "far" x>=40 : 1; endrewards"""


@pytest.mark.slow
@given(seeds)
@settings(max_examples=10)
def test_every_question_agrees_with_dense_algebra(written, seed):
    case = random_case(seed)
    starts = [0, len(case.a) - 1]
    one, several = written(case.text()), written(case.text(starts))
    for text, values in case.questions().items():
        result = exact(one, text)
        assert (result.value, result.infinite) == (approx(values[0], 1e-8, 1e-12), values[0] == math.inf), text
        for kind, fold in (("min", min), ("avg", np.mean)):
            found = exact(several, f'filter({kind}, {text}, "init")').value
            assert found == approx(fold(values[starts]), 1e-8, 1e-12), (kind, text)


def log10_of_all_down(size, rate, time):
    return size * math.log10(rate / (1 + rate) * -math.expm1(-(1 + rate) * time))


@pytest.mark.parametrize(("size", "rate"), [(10, 1e-3), (40, 1e-9)])
@pytest.mark.parametrize("time", [0.01, 3, 1e4, 1e9])
def test_tiny_values_keep_their_digits(written, size, rate, time):
    model = written(UNITS, const={"N": size, "f": rate})
    for text in (f'P=? [ F[{time},{time}] "out" ]', f"R=? [ I={time} ]", f'1 - P=? [ G={time} !"out" ]'):
        assert exact(model, text).log10_value == approx(log10_of_all_down(size, rate, time), 0, 1e-9)
    share = log10_of_all_down(size, rate, math.inf)
    assert exact(model, "R=? [ S ]").log10_value == approx(share, 0, 1e-9)
    # As many blackouts begin as end.
    assert exact(model, 'R{"blackouts"}=? [ S ] / S=? [ "out" ]').value == approx(size)
    # The integral of (1 - exp(-t))^N is t less the first N terms of its series in 1 - exp(-t).
    scaled, down = (1 + rate) * time, -math.expm1(-(1 + rate) * time)
    terms = [down**k / k for k in range(1, 3000)]
    integral = (scaled - sum(terms[:size]) if time > 3 else sum(terms[size:])) / (1 + rate)
    assert exact(model, f"R=? [ C<={time} ]").log10_value == approx(share + math.log10(integral), 0, 1e-9)


def test_a_long_time_ends_early_in_a_chain_too_large_to_square():
    """Every state jumps to any of ten others, to a rare state, or to its death."""
    size, random = 3000, np.random.default_rng(0)
    rows = np.repeat(np.arange(size), 12)
    columns = np.column_stack([random.integers(size, size=(size, 10)), np.tile([size, size + 1], (size, 1))])
    rates = np.append(np.tile([1.0] * 10 + [1e-30, 1e-9], size), [2.0, 1e-9])
    matrix = sparse.coo_array(
        (rates, (np.append(rows, [size] * 2), np.append(columns, [0, size + 1]))), (size + 2,) * 2
    )
    chain = Chain(matrix, labels={"rare": size}, type="ctmc")
    assert exact(chain, RewardAt("rare", 1e9)).value == approx(0.5e-30 / math.e, 1e-8)
    assert exact(chain, RewardUpTo("rare", 1e9)).value == approx(0.5e-21 * (1 - 1 / math.e), 1e-8)
    assert exact(chain, RewardUpTo("rare")).value == approx(0.5e-21, 1e-8)
    assert exact(chain, LongRunReward("rare")).value == 0


def test_an_endless_model_is_cut_off(written):
    model, mean = written(IMMIGRATION), 3 * -math.expm1(-2)
    assert exact(model, 'R{"x"}=? [ I=2 ]').value == approx(mean)
    assert exact(model, 'R{"x"}=? [ C<=2 ]').value == approx(6 - mean)
    for text in ('R{"far"}=? [ I=2 ]', "P=? [ F=2 x>=40 ]"):
        result = exact(model, text)
        assert result.value == approx(poisson.sf(39, mean)) and 0 < result.truncation_error <= 1e-9
    with pytest.raises(LimitError, match=r"unbounded variables.*`estimate`"):
        exact(model, "P=? [ F=2 x>=400 ]", max_states=150)


@pytest.mark.parametrize(
    ("text", "value", "holds"),
    [
        ('P<1e-9 [ F=1 "out" ]', "p", True),
        ('P>=1e-9 [ F=1 "out" ]', "p", False),
        ('1e-9 > P=? [ F=1 "out" ]', "p", True),
        ('P>0 [ F=1 "out" ]', "p", True),
        ('P>=1 [ F=1 !"out" ]', 1, False),
        ('P>=1 [ F "out" ]', 1, True),
        ("P<=0 [ F down>N ]", 0, True),
        ('P>0 [ F=1 "out" ] & !(P>=1 [ G<=1 !"out" ])', 1, True),
        ('(1 - P=? [ F=1 !"out" ]) / P=? [ F=1 "out" ]', 1, None),
        ('P=? [ F=1 "out" ] / P=? [ F=1 down>=N ] - 3', -2, None),
        ('log(P=? [ F=1 "out" ], 10)', "log", None),
        ('P<0.5 [ F=1 "out" ] ? N : 0', 10, None),
        ("N * 2 + down", 20, None),
        ('down = 0 & "init"', 1, True),
        ('filter(count, P>0 [ F "out" ], "init")', 1, None),
    ],
)
def test_arithmetic_and_thresholds(written, text, value, holds):
    log10 = log10_of_all_down(10, 1e-3, 1)
    result = exact(written(UNITS, const={"N": 10, "f": 1e-3}), text)
    assert (result.value, result.holds) == (approx({"p": 10**log10, "log": log10}.get(value, value)), holds)


def test_what_the_solver_cannot_tell_is_said(written):
    model = written(UNITS, const={"N": 1, "f": 1})
    tie = exact(model, 'S>=0.5 [ "out" ]')
    assert (tie.value, tie.holds, tie.threshold.bound) == (approx(0.5), None, 0.5) and "undecided" in tie.warnings[0]
    difference = 'P=? [ F<=1 "out" ] - P=? [ F<=1.0000000000001 "out" ]'
    assert "lies between" in exact(model, difference).warnings[0]
    assert jaxrare.estimate(model, difference, key=0).verdict == "unreliable"
    undefined = exact(model, "P=? [ F false ] / P=? [ F down>1 ]")
    assert math.isnan(undefined.value) and "undefined" in undefined.warnings[0]
    endless = exact(model, "R=? [ C ]").to_dict()
    assert (endless["value"], endless["infinite"]) == (None, True)


def test_several_initial_states(written):
    text = UNITS.replace("label", "init down<3 endinit label", 1)
    model, reach = written(text, const={"N": 3, "f": 1}), 'T=? [ F "out" ]'
    # The mean times to go up from 0, 1 and 2 are 1/3, 2/3 and 7/3.
    times = [Fraction(10, 3), 3, Fraction(7, 3)]
    for asked, value in {
        f'filter(max, {reach}, "init")': times[0],
        f'filter(sum, {reach}, "init" & down>0)': sum(times[1:]),
        f'filter(state, {reach}, down=1 & "init")': times[1],
        f'filter(max, {reach}, "init") - filter(min, {reach} + down, "init")': 0,
        f'filter(count, {reach} > 2.5, "init")': 2,
        'T=? [ F "out" {"init"}{min} ]': times[2],
    }.items():
        assert exact(model, asked).value == approx(float(value), abs=1e-8), asked
    worst = exact(model, 'T<3.1 [ F "out" ]')
    assert (worst.value, worst.holds) == (approx(float(times[0])), False)
    assert exact(written(text, const={"N": 3, "f": 1}, start={"down": 2}), reach).value == approx(float(times[2]))
    assert exact(written(text, const={"N": 3, "f": 1}, start={"down": 3}), reach).value == 0
    for asked in (reach, jaxrare.Reach("out")):
        with pytest.raises(InputError, match=r"3 initial states.*--start down="):
            exact(model, asked)
    for start, message in (
        ({"dwn": 1}, "Unknown variable"),
        ({"down": 4}, "from 0 to 3"),
        (1, "values to its variables"),
    ):
        with pytest.raises(InputError, match=message):
            written(text, const={"N": 3, "f": 1}, start=start)


numbers = strategies.lists(strategies.integers(-8, 8).map(lambda x: x / 2), min_size=3, max_size=3).map(sorted)


@given(strategies.sampled_from(sorted(OPERATIONS.keys() - {"!", "&", "|", "?"})), numbers, numbers)
@settings(max_examples=600)
def test_an_enclosure_holds_every_value_within_its_operands(op, a, b):
    operands = [a] if op in ("log", "abs", "sign", "floor", "ceil") else [a, b]
    with wide_arithmetic():
        point = OPERATIONS[op](*(exactly(middle) for _, middle, _ in operands)).middle
        found = OPERATIONS[op](
            *(Enclosure(*(exactly(x).middle for x in (mid, low, high))) for low, mid, high in operands)
        )
    assert point.is_nan() or found.low <= point <= found.high
