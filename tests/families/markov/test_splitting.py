import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import EXAMPLES, approx, holds, ok_and_near, queue_probability

import jaxrare
from jaxrare import InputError, LongRun, Reach, Rules, Static, estimate, exact, mm1b
from jaxrare.families.markov.analysis.distance import distance_to, progress_distance
from jaxrare.families.markov.expressions.program import evaluate
from jaxrare.laws import Normal

OVERFLOW = 'P=? [ !"empty" U "overflow" ]'


@given(st.integers(0, 9), st.integers(0, 9), st.booleans())
def test_the_distance_of_a_formula(x, y, flag):
    rules = Rules("dtmc")
    a, b, c = rules.variable("x", 0, 9), rules.variable("y", 0, 9), rules.variable("flag", initial=False)
    condition = ~((a < 7) & ~((b == 4) & c)) | (a + 20 < b)
    found = evaluate(distance_to(condition), {"x": np.array([x]), "y": np.array([y]), "flag": np.array([flag])}, 1)[0]
    assert found == min(max(7 - x, 0), abs(y - 4) + (not flag), x + 21 - y)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_intervals_cover_on_a_table():
    value = float(queue_probability(10, 0.3))
    results = [estimate(mm1b(10, 0.3), method="splitting", paths=6000, key=key, confidence=0.8) for key in range(24)]
    assert stats.binomtest(sum(holds(result, value) for result in results), 24, 0.8).pvalue > 1e-3
    assert np.mean([result.estimate for result in results]) == approx(value, rel=0.08)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.usefixtures("unsearched")
def test_from_the_rules_whatever_the_devices():
    model = jaxrare.load(EXAMPLES / "tandem-overflow.sm", const={"N": 15})
    settings = {"method": "splitting", "max_states": 0, "rel_error": 0.05, "key": 0}
    one, two = (estimate(model, OVERFLOW, devices=jax.devices()[:count], **settings) for count in (1, 2))
    value = exact(model, OVERFLOW).value
    assert ok_and_near(one, value) and not ok_and_near(one, 1.3 * value) and one.interval == two.interval


@pytest.mark.slow
@pytest.mark.parametrize("property", ['P=? [ F<=2 "down" ]', "P=? [ G<=40 x+y<2 ]"])
@pytest.mark.usefixtures("unsearched")
def test_time_bounds(property):
    model = jaxrare.load(EXAMPLES / "mission-2d.sm", const={"eps": 0.1 if "F" in property else 0.8})
    result = estimate(model, property, method="splitting", max_states=0, rel_error=0.05, key=0)
    assert ok_and_near(result, exact(model, property).value)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_auto_moves_on_from_crude_sampling():
    model = jaxrare.load(EXAMPLES / "tandem-overflow.sm", const={"N": 30})
    result = estimate(model, OVERFLOW, max_states=0, rel_error=0.1, key=0)
    assert ok_and_near(result, exact(model, OVERFLOW).value) and "A pilot of 'crude' had no hit" in result.reason
    assert result.method == "projection"


@pytest.mark.slow
@pytest.mark.usefixtures("unsearched")
def test_a_long_run_share():
    rules = Rules("ctmc")
    n = rules.variable("n", 0, 40)
    rules.command(n < 40, (1.0, {n: n + 1}))
    rules.command(n > 0, ((n > 20).where(2.0, 1.5), {n: n - 1}))
    weights = np.cumprod([1] + [1 / 1.5] * 20 + [0.5] * 20)
    result = estimate(rules, LongRun(n >= 38), method="splitting", max_states=0, rel_error=0.05, key=0)
    assert ok_and_near(result, weights[38:].sum() / weights.sum())


@pytest.mark.slow
@pytest.mark.usefixtures("unsearched")
def test_a_phase_is_as_far_as_the_guard_that_enters_it():
    rules = Rules("dtmc")
    phase, tries = rules.variable("phase", 0, 9), rules.variable("tries", 0, 12)
    rules.command((phase == 0) & (tries < 12), (0.05, {tries: tries + 1}), (0.95, {phase: 9}))
    rules.command((phase == 0) & (tries == 12), (1, {phase: 5}))
    states = {"phase": np.array([0, 0, 9, 5]), "tries": np.array([0, 11, 0, 12])}
    assert evaluate(progress_distance(rules, phase == 5), states, 4).tolist() == [13, 2, 13, 0]
    assert ok_and_near(
        estimate(rules, Reach(phase == 5), method="splitting", max_states=0, rel_error=0.05, key=0), 0.05**12
    )


@pytest.mark.usefixtures("unsearched")
@pytest.mark.slow
def test_paths_that_must_fall_back_before_they_climb_still_count():
    """Nearly all the probability lies on paths that drop from 5 to 0 and are then carried up."""
    rules = Rules("dtmc")
    x, lifted = rules.variable("x", 0, 6), rules.variable("lifted", 0, 2)
    rules.command((lifted == 0) & (x < 5), (0.2, {x: x + 1}), (0.8, {lifted: 2}))
    rules.command((lifted == 0) & (x == 5), (0.01, {x: 6}), (0.5, {x: 0, lifted: 1}), (0.49, {lifted: 2}))
    rules.command((lifted == 1) & (x < 6), (1, {x: x + 1}))
    result = estimate(rules, Reach(x >= 6), method="splitting", max_states=0, rel_error=0.05, key=0)
    assert ok_and_near(result, 0.2**5 * 0.51)


@pytest.mark.slow
@pytest.mark.usefixtures("unsearched")
def test_a_learned_value_can_be_the_importance():
    model, options = (
        jaxrare.load(EXAMPLES / "tandem-overflow.sm", const={"N": 15}),
        {"importance": "value", "iterations": 100},
    )
    result = estimate(model, OVERFLOW, method="splitting", options=options, max_states=0, rel_error=0.05, key=0)
    assert ok_and_near(result, exact(model, OVERFLOW).value)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_static_event_that_happens_in_two_ways():
    result = estimate(Static(abs, Normal(), above=5), method="splitting", rel_error=0.1, key=0)
    assert result.verdict == "ok" and ok_and_near(result, 2 * stats.norm.sf(5))


def test_a_target_that_is_never_approached():
    rules = Rules("dtmc")
    x = rules.variable("x", 0, 2)
    rules.command(x == 0, (1e-30, {x: 2}), (1, {x: 1}))
    result = estimate(rules, Reach(x == 2), method="splitting", max_states=0, time_limit=3, key=0)
    assert (result.verdict, result.interval) == ("unreliable", (0, 1)) and "--time-limit" in result.warnings[0]
    assert math.isinf(result.rel_error)


def test_a_fault_names_its_command():
    rules = Rules("dtmc")
    x = rules.variable("x", 0, 2)
    rules.command(True, (1, {x: x + 1}))
    with pytest.raises(InputError, match=r"\(x=2\).*outside its range"):
        estimate(rules, Reach(x < 0), method="splitting", max_states=0, key=0)
