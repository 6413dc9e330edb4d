"""The methods for models that are too large to list, against closed forms."""

import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from support import EXAMPLES, ROOT, approx, near, ok_and_near
from wide_models import buffers, calls, overflow_chance, total, wearing

import jaxrare
from jaxrare import InputError, LongRun, Parameters, Reach, Rules, exact
from jaxrare.families.markov.coverage import check
from jaxrare.families.markov.methods.least_squares import TiltedPlan
from jaxrare.families.markov.projection.fitting import Lumped
from jaxrare.families.markov.projection.guide import time_edges
from jaxrare.numerics.arrays import once, quick_log
from jaxrare.trust.checks import NO_TIME

WEARING = wearing(36, 14)
# A long climb and two rare steps, of about equal weight, over a long time.
ROUTES = buffers([(16, 0.25, 1.0), (16, 0.25, 1.0), (2, 1.3e-5, 0.5)], 40)


def estimate(*asked, **options):
    """On one device, since projection compiles for each."""
    return jaxrare.estimate(*asked, **{"key": 0, "max_states": 0, "devices": jax.devices()[:1]} | options)


@pytest.mark.slow
@pytest.mark.usefixtures("cpu_only")
def test_a_tilt_is_learned_alike_on_any_devices():
    rules, reach, _ = wearing(6, 4)
    asked = {"method": "least-squares", "options": {"iterations": 3, "paths": 512}, "key": 0}
    one, two = (jaxrare.learn(rules, reach, devices=jax.devices()[:count], **asked).history[-1] for count in (1, 2))
    assert one.hits == two.hits > 0 and one.log10_estimate == pytest.approx(two.log10_estimate, abs=1e-9)


def test_the_quick_logarithm():
    x = np.concatenate([np.exp(np.linspace(-700, 700, 9999)), 1 + np.linspace(-0.5, 0.5, 9999) ** 7])
    with jax.enable_x64():
        found, ends = (np.asarray(jax.jit(quick_log)(each)) for each in (x, np.array([0, 1, np.inf, -1, np.nan])))
    assert np.allclose(found, np.log(x), rtol=1e-15, atol=0)
    assert np.array_equal(ends, [-np.inf, 0, np.inf, np.nan, np.nan], equal_nan=True)


def test_a_number_that_is_computed_once_is_unchanged():
    with jax.enable_x64():
        for x in (np.array([0, -1e-300, 1 / 3, np.inf, np.nan]), np.array([-(2**31), -1, 0, 2**31 - 1], np.int32)):
            assert np.array_equal(jax.jit(once)(x), x, equal_nan=True)


@given(st.integers(3, 12), st.floats(2, 50))
def test_a_level_that_gains_weight_by_noise_does_not_cost_the_basin_any(size, gain):
    moves = np.diag([0.8] * (size - 1), 1) + np.diag([0.2] * (size - 1), -1)
    moves[-1, -1] = 0.8
    hits, exact_rows = 0.2 * np.eye(size)[0], moves.copy()
    moves[0, 0] = gain
    noisy = Lumped(sparse.csr_array(moves), hits, np.ones(size))
    assert noisy.discounted(1e-6) is None
    damped = noisy.damped(2e-6)
    assert damped.discounted(1e-6) is not None and damped.moves.toarray()[1:] == approx(exact_rows[1:])


@given(st.integers(2, 9), st.floats(0.2, 0.9), st.floats(2, 300))
def test_the_chain_of_levels_over_time(size, up, time):
    # The first level is next to the target, and the last cannot go down.
    rates = np.array([1 + up] * (size - 1) + [up])
    moves = np.diag([1.0] * (size - 1), 1) + np.diag([up] * (size - 1), -1)
    chain = Lumped(sparse.csr_array(moves / rates[:, None]), np.eye(size)[0] * up / rates, 1 / rates)
    ends = [math.log(overflow_chance(size, up, 1.0, each)) for each in time_edges(time, False)[-2:]]
    assert chain.over_time(time, False, np.ones(len(time_edges(time, False)) - 1))[-1, -1] == approx(
        np.mean(ends), abs=1e-4
    )


@pytest.mark.slow
@pytest.mark.usefixtures("unsearched")
def test_failure_biasing_on_arrays_has_the_exact_moments():
    rules, types = Rules("ctmc"), []
    for number in range(4):
        types.append(down := rules.variable(f"f{number}", 0, 2))
        # Many branches, but few states.
        rules.command(down < 2, *[(0.002 * (number + 1), {down: down + 1})] * 4)
        rules.command(down > 0, *[(0.25, {down: down - 1})] * 4)
    cycle = Reach(total(types) >= 3, total(types) == 0)
    known = jaxrare.exact(rules, cycle, method="bfb")
    result = estimate(rules, cycle, method="bfb", paths=10**5)
    assert ok_and_near(result, known.value) and result.rel_error_per_path == approx(known.rel_error_per_path, rel=0.1)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_auto_ends_where_the_ensemble_is_lost():
    """The search finds only a little of this answer, and for some keys takes that for a hidden part."""
    rules, reach, value = WEARING
    result = estimate(rules, reach, rel_error=0.05)
    assert result.method != "ensemble" and near(result, value)


@pytest.mark.slow
@pytest.mark.usefixtures("unsearched")
def test_auto_learns_a_tilt_for_a_model_that_drifts(tmp_path):
    rules, reach, value = WEARING
    result = estimate(rules, reach, rel_error=0.05)
    assert result.method == "least-squares" and ok_and_near(result, value) and value < 1e-12
    assert result.rel_error_per_path < 3 and {"clock shifts", "probes", "coverage"} <= set(result.checks.ran)
    result.proposal.save(tmp_path / "tilts")
    assert Parameters.load(tmp_path / "tilts").kind == "tilts"
    # Saved tilts keep their meaning.
    old = estimate(rules, reach, proposal=ROOT / "tests/data/format-1/tilts.npz", rel_error=0.05)
    assert ok_and_near(old, value) and old.rel_error_per_path < 3


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.usefixtures("unsearched")
def test_the_ways_of_a_tilt_share_the_hits_at_which_both_hold():
    rules = Rules("dtmc")
    x, y = rules.variable("x", 0, 40), rules.variable("y", 0, 40)
    rules.command((x < 40) & (y < 40), (0.1, {x: x + 1, y: y + 1}), (0.05, {x: x + 1}), (0.05, {y: y + 1}), (0.8, {}))
    reach = Reach((x >= 20) | (y >= 20), steps=30)
    result = estimate(rules, reach, method="least-squares", rel_error=0.03)
    assert ok_and_near(result, jaxrare.exact(rules, reach).value)
    guided = estimate(rules, reach, method="projection", rel_error=0.03)
    assert ok_and_near(guided, jaxrare.exact(rules, reach).value)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.usefixtures("unsearched")
def test_projection_finds_the_small_route_that_its_gap_hides():
    # A side is lost with its supply, or with both of its pumps. The first pump brings the target no nearer.
    rules, lost = Rules("ctmc"), []
    for side in "ab":
        supply, pumps = rules.variable(f"supply_{side}", 0, 1), rules.variable(f"pumps_{side}", 0, 2)
        rules.command(supply == 0, (5e-5, {supply: 1}))
        rules.command(pumps < 2, (1.5e-3, {pumps: pumps + 1}))
        lost.append((supply == 1) | (pumps == 2))
    pumps_lost = stats.poisson.sf(1, 1.5e-3)
    value = (1 - math.exp(-5e-5) * (1 - pumps_lost)) ** 2
    result = estimate(rules, Reach(lost[0] & lost[1], time=1), method="projection", rel_error=0.005)
    # Paths on which only the supplies fail make 95.6%.
    assert ok_and_near(result, value) and result.rel_error < 0.01


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.usefixtures("unsearched")
def test_projection_has_no_heavy_tail_where_states_of_one_level_differ():
    # A slow phase and a fast arrival both count as one step to the target.
    rules = Rules("ctmc")
    first, second, phase = rules.variable("first", 0, 6), rules.variable("second", 0, 6), rules.variable("phase", 0, 1)
    served = {first: first - 1, second: second + 1, phase: 0}
    rules.command(first < 6, (30, {first: first + 1}))
    rules.command((first > 0) & (second < 6), (2, served))
    rules.command((first > 0) & (phase == 0), (0.15, {phase: 1}))
    rules.command(second > 0, (5, {second: second - 1}))
    reach = Reach((first == 6) & (second == 6) & (phase == 1), time=20)
    result = estimate(rules, reach, method="projection", rel_error=0.015, options={"size": 256})
    assert ok_and_near(result, jaxrare.exact(rules, reach).value) and result.rel_error_per_path < 3


@pytest.mark.slow
def test_a_tilt_that_leaves_at_one_time_is_not_trusted(monkeypatch):
    # As if the paths were too long for it.
    monkeypatch.setattr(check.CoverageCheck, "look", lambda *given: NO_TIME)
    # The direct tilt would find the same part.
    searches = TiltedPlan.searches
    monkeypatch.setattr(TiltedPlan, "searches", lambda *given: searches(*given)[1:])
    rules, reach, value = buffers([(16, 0.25, 1.0)], 100)
    # The rates are swapped from the start, so every path leaves at once.
    coefficients = np.zeros((2, 8))
    coefficients[0, 0] = -math.log(4)
    result = estimate(rules, reach, proposal=Parameters("tilts", np.append(coefficients, 0)), paths=4000)
    assert result.estimate < 0.8 * value and result.verdict != "ok"
    assert any("clock shifted" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_tilt_that_follows_only_the_likelier_of_two_ways_is_caught(written):
    # Most failures come of fatigue, and one in twenty of bad luck alone.
    model = written("""ctmc
        module plant
          duty : [0..2]; fatigue : [0..55]; cache : [0..8]; disk : [0..7];
          [] duty=0 -> 0.02966 : (duty'=2) & (fatigue'=min(fatigue+3, 55));
          [] duty=1 -> 0.2064 : (duty'=2) & (fatigue'=min(fatigue+1, 55));
          [] duty=2 -> 1.324 : (duty'=1);
          [] duty=1 -> 0.5381 : (duty'=0);
          [] cache<8 -> 0.03431 + (duty=2 & fatigue=55 ? 3.914 : 0) : (cache'=cache+1);
          [] cache>0 -> 0.7192 : (cache'=0);
          [] disk<7 -> 0.05077 + (duty=2 & fatigue=55 ? 6.046 : 0) : (disk'=disk+1);
          [] disk>0 -> 1.171 : (disk'=0);
        endmodule""")
    question = "P=? [ F<=31 cache=8 | disk=7 ]"
    result = estimate(model, question, method="least-squares", rel_error=0.01)
    error = abs(result.estimate / exact(model, question).value - 1)
    assert error < 0.02 or (result.verdict != "ok" and any("distance alone" in each for each in result.warnings))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_projection_gives_each_route_its_share():
    rules, reach, value = ROUTES
    result = estimate(rules, reach, rel_error=0.02)
    assert result.method == "projection" and ok_and_near(result, value) and "3 disjuncts" in result.reason
    assert 0.25 < overflow_chance(2, 1.3e-5, 0.5, 40) / value < 0.75


@pytest.mark.slow
@pytest.mark.usefixtures("unsearched")
def test_weight_windows_are_unbiased_under_a_poor_guide(monkeypatch):
    exact_rows = Lumped.over_time
    monkeypatch.setattr(Lumped, "over_time", lambda *given: 0.8 * exact_rows(*given))
    rules, reach, value = ROUTES
    result = estimate(rules, reach, method="projection", options={"size": 1024}, paths=50_000)
    assert abs(result.estimate / value - 1) < 2.3 * result.rel_error < 0.25 and result.rel_error_per_path > 2


@pytest.mark.slow
def test_a_long_run_share_where_no_state_recurs():
    rules, number = calls([5.0, 4.0, 6.0, 3.0, 7.0, 5.0])
    result = estimate(rules, LongRun(number >= 70), rel_error=0.05)
    assert ok_and_near(result, stats.poisson.sf(69, 30)) and "No state recurs" in result.reason


def test_auto_keeps_crude_sampling_if_the_event_is_not_rare():
    rules, reach, value = buffers([(4, 0.5, 1.0)], 5)
    result = estimate(rules, reach, rel_error=0.05)
    assert result.method == "crude" and ok_and_near(result, value)


@pytest.mark.parametrize("method", ["least-squares", "projection"])
def test_what_cannot_be_steered_is_refused(method):
    with pytest.raises(InputError, match="rule-based"):
        jaxrare.estimate(jaxrare.Chain([[0.5, 0.5], [0, 1]]), Reach(1), method=method, key=0)
    with pytest.raises(InputError, match="for reaching a target"):
        estimate(EXAMPLES / "watchdog.sm", "P=? [ G<=20 missed<12 ]", method=method)
