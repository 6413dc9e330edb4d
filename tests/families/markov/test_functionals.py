"""Estimates of intervals, rewards and arithmetic, with no state listed, against the solver."""

import math
from dataclasses import replace

import numpy as np
import pytest
from random_questions import random_case
from support import approx, near, slow

import jaxrare
from jaxrare import InputError, RewardAt, RewardUpTo, enumerate_states, estimate, exact
from jaxrare.api.combined import _better_founded

# Two kinds of unit share one crew, which mends the first kind first.
CREW = """ctmc
module plant a : [0..6]; b : [0..4];
  [wear] a<6 -> (6-a)*0.02*(1+b) : (a'=a+1);
  [wear] b<4 -> (4-b)*0.05 : (b'=b+1);
  [mend] a>0 -> 3 : (a'=a-1);
  [mend] a=0 & b>0 -> 2 : (b'=b-1);
endmodule
label "out" = a=6;
rewards "loss" a=6 : 1+b; endrewards
rewards "outages" [wear] a=5 : 1; endrewards
rewards "cost" [mend] true : 1; a=6 : 1e9; endrewards
rewards "queue" true : a+b; endrewards
"""
# One stay in 1,700 never ends, and those make about a quarter of the reward.
STICKY = """ctmc module m x : [0..12]; stuck : bool; [] x<12 -> 1 : (x'=x+1); [] x>0 & !stuck -> 5 : (x'=x-1);
[] x=12 & !stuck -> 0.003 : (stuck'=true); endmodule rewards x=12 : 1; endrewards"""
WALK = """dtmc module m x : [0..12]; [] x<12 -> 0.2:(x'=x+1) + 0.8:(x'=max(x-1,0)); [] x=12 -> (x'=11); endmodule
rewards x>=11 : x-10; endrewards"""


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(("kind", "seed", "as_matrix"), [("ctmc", 0, False), slow("dtmc", 2, True)])
def test_crude_paths_and_the_ensemble_follow_every_functional(written, kind, seed, as_matrix):
    case = random_case(seed, kind)
    model = written(case.text())
    model = enumerate_states(model) if as_matrix else model
    # One of each way in which a course can pay.
    kinds = ('P=? [ "a" U[', "P=? [ F>=", 'P=? [ "b" R[', "P=? [ !(", 'R{"r"}=? [ I', "R{1}=? [ C")
    followed = {text: values[0] for text, values in case.questions().items() if text.startswith(kinds)}
    assert sum(0 < value != 1 for value in followed.values()) >= 4
    for text, value in followed.items():
        for method, limits in (
            ("crude", {"paths": 20_000}),
            ("ensemble", {"paths": 12 * 2048, "options": {"size": 2048}}),
        ):
            result = estimate(model, text, key=0, method=method, max_states=0, **limits)
            assert near(result, value), (text, method)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("text", "question"),
    [
        (CREW, 'P=? [ F[10,10] "out" ]'),
        slow(CREW, 'P=? [ b<3 U[5,6] "out" ]'),
        slow(STICKY, "R=? [ C<=300 ]"),
        slow(CREW, 'R{"loss"}=? [ S ]'),
        slow(WALK, "R=? [ I=100 ]"),
    ],
    ids=lambda text: text[:24],
)
@pytest.mark.usefixtures("unsearched")
def test_rare_ones_are_steered(written, text, question):
    model = written(text)
    result, value = estimate(model, question, key=0, rel_error=0.05, max_states=0), exact(model, question).value
    assert value < 1e-4 and (result.method, result.verdict) == ("projection", "ok")
    assert result.rel_error <= 0.05 and near(result, value) and not near(result, 1.2 * value)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(("method", "listed"), [slow("bfb", False), slow("ce", True), ("ensemble", False)])
def test_a_long_run_reward_under_other_methods(written, method, listed):
    model, limits = written(CREW), {} if listed else {"max_states": 0}
    for question in ('R{"outages"}=? [ S ]', 'R{"queue"}=? [ S ]')[: 1 + listed]:
        result = estimate(model, question, key=0, method=method, rel_error=0.05, **limits)
        assert result.rel_error <= 0.05 and near(result, exact(model, question).value)


@pytest.mark.slow
@pytest.mark.usefixtures("unsearched")
def test_a_rare_and_large_term_is_not_hidden_by_a_usual_one(written):
    model, question = written(CREW), 'R{"cost"}=? [ C<=10 ]'
    result, value = estimate(model, question, key=0, rel_error=0.05, max_states=0), exact(model, question).value
    usual, rare = result.parts
    assert (usual.method, rare.method, result.verdict) == ("crude", "projection", "ok")
    assert near(result, value) and usual.estimate < value / 2


@pytest.mark.slow
@pytest.mark.usefixtures("unsearched")
def test_a_usual_reward_where_no_state_recurs():
    rules = jaxrare.Rules("ctmc")
    switches = [rules.variable(f"x{number}", 0, 1) for number in range(40)]
    for switch in switches:
        rules.command(True, ((switch == 0).where(1.0, 2.0), {switch: 1 - switch}))
    result = estimate(rules, jaxrare.LongRunReward(sum(switches)), key=0, rel_error=0.002)
    assert "averages" in result.reason and result.verdict == "ok" and near(result, 40 / 3)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_ratio_has_one_interval_that_covers(written):
    model = written("dtmc module m x : [0..9]; [] x<9 -> 0.6:(x'=x+1) + 0.4:true; endmodule")
    question, value = "P=? [ F<=3 x=3 ] / P=? [ F<=3 x=2 ]", 0.6**3 / (0.6**3 + 3 * 0.6**2 * 0.4)
    results = [estimate(model, question, key=seed, method="crude", paths=2000, max_states=0) for seed in range(60)]
    errors = np.array([(result.estimate - value) / (result.rel_error * result.estimate / 1.96) for result in results])
    # The intervals are neither too narrow, nor as wide as adding the parts' widths would make them.
    assert np.sqrt(np.mean(errors**2)) == approx(1, abs=4 / math.sqrt(2 * 60)) and len(results[0].parts) == 2
    widths = [(part.interval[1] - part.interval[0]) / 2 / part.estimate for part in results[0].parts]
    assert results[0].rel_error == approx(math.hypot(*widths), 0.02)

    for text, holds in ((f"{question} < 0.5", True), (f"{question} > 0.5", False), (f"{question} < 0.3334", None)):
        assert estimate(model, text, key=0, method="crude", paths=2000, max_states=0).holds is holds
    never = estimate(model, "P<0.5 [ F<=3 x=4 ]", key=0, method="crude", paths=2000, max_states=0)
    assert (never.verdict, never.holds, never.threshold.bound) == ("unreliable", None, 0.5)


def test_a_filter_is_estimated_from_each_initial_state(written):
    model = written("dtmc module m x : [0..9]; [] x<9 -> 0.6:(x'=x+1) + 0.4:true; endmodule init x<3 endinit")
    result = estimate(model, 'filter(max, P=? [ F<=3 x=4 ], "init")', key=0, method="crude", paths=2000, max_states=0)
    assert len(result.parts) == 3 and near(result, 0.6**3 + 3 * 0.6**2 * 0.4)


@pytest.mark.slow
def test_an_infinite_expectation_is_an_answer(written):
    model = written("ctmc module m x : [0..2]; [] x=0 -> 1:(x'=1) + 1:(x'=2); endmodule rewards x=2 : 1; endrewards")
    for question, method in (("T=? [ F x=1 ]", "crude"), ("R=? [ C ]", "ensemble"), ("R=? [ C ]", "crude")):
        for limits in ({}, {"max_states": 0}):
            result = estimate(model, question, key=0, method=method, **limits)
            assert (result.estimate, result.infinite, result.verdict) == (math.inf, True, "ok")


@pytest.mark.slow
def test_what_cannot_be_followed_is_refused(written):
    model = written(CREW)
    with pytest.raises(InputError, match=r"'bfb' cannot take .* Use 'auto'"):
        estimate(model, RewardAt("out", 1), key=0, method="bfb")
    with pytest.raises(InputError, match="the start is one of them"):
        estimate(model, "P=? [ F=1 a=0 ]", key=0, method="projection")
    with pytest.raises(InputError, match="reward is negative"):
        estimate(model, RewardUpTo(-1, 1), key=0, method="ensemble", max_states=0)
    with pytest.raises(InputError, match="Only `estimate` and `exact`"):
        jaxrare.learn(model, RewardAt("out", 1), key=0)


def test_a_fault_that_a_finer_second_run_finds_is_reported():
    first = replace(jaxrare.estimate("mm1b", key=0), rel_error=0.02, paths=1000, stopped_by="rel_error")
    finer = replace(first, rel_error=0.01, paths=4000)
    faulty, cut_short = (
        replace(finer, verdict="suspect"),
        replace(finer, verdict="suspect", paths=9, stopped_by="time_limit"),
    )
    assert _better_founded(first, finer) is finer
    assert _better_founded(first, faulty) is faulty
    kept = _better_founded(first, cut_short)
    assert (kept.verdict, kept.paths, kept.stopped_by) == ("ok", first.paths, "time_limit")
    assert _better_founded(faulty, first) is faulty
