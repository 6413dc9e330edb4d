"""Each method beside a closed form. The tests share one small simulator, and so its kernels."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from support import EXAMPLES, ROOT, SIGMAS, approx, near, ok_and_near, strict_json

import jaxrare
from jaxrare import InputError, Process
from jaxrare.families.processes.dynamics import dynamics_of
from jaxrare.families.processes.instantons import instantons_of
from jaxrare.families.processes.noise.aims import aims_at, first_aims
from jaxrare.families.processes.runner import Snapshot, _thinned
from jaxrare.families.processes.search import ProcessSearch
from jaxrare.hardware.clock import Clock
from jaxrare.laws import Normal

UP = 0.3


def gamble(fortune, noise):
    return fortune + jnp.where(noise[0] > special.ndtri(1 - UP), 1, -1)


def itself(state):
    return state


def is_ruined(fortune):
    return fortune <= 0


def ruin(goal=20):
    return Process(gamble, 1, Normal(size=1), score=itself, above=goal, avoid=is_ruined)


def winning(goal):
    ratio = (1 - UP) / UP
    return (ratio - 1) / (ratio**goal - 1)


def drift(x, noise):
    return x + noise[0]


def walk(level=20.0):
    exact = special.ndtr(-level / math.sqrt(10))
    return Process(drift, 0.0, Normal(size=1), score=itself, above=level, steps=10, at_end=True, exact=exact)


@pytest.mark.parametrize(
    ("model", "value"), [(ruin(4), winning(4)), (walk(4.0), special.ndtr(-4 / math.sqrt(10)))], ids=["ruin", "at end"]
)
def test_crude(model, value):
    result = jaxrare.estimate(model, method="crude", paths=50_000, key=0)
    assert abs(result.estimate - value) < SIGMAS * math.sqrt(value * (1 - value) / 50_000)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_splitting_with_and_without_a_guide():
    guided = jaxrare.estimate(ruin(), rel_error=0.05, key=0)
    assert ok_and_near(guided, winning(20)) and guided.method == "splitting"
    assert {each["condition"]: each["status"] for each in guided.to_dict()["coverage"]} == {
        "noise[0] > special.ndtri(1 - UP)": "covered",
        "fortune <= 0": "covered",
    }
    by_score = jaxrare.estimate(ruin(), method="splitting", options={"importance": "score"}, rel_error=0.05, key=0)
    assert ok_and_near(by_score, winning(20))
    assert jaxrare.estimate(ruin(3), rel_error=0.05, key=0).method == "crude"


@pytest.mark.slow
@pytest.mark.exhaustive
def test_devices_do_not_change_the_answer():
    one, all_of_them = (jaxrare.estimate(walk(), rel_error=0.05, key=1, devices=x) for x in (jax.devices()[:1], None))
    assert one.estimate == approx(all_of_them.estimate)


@pytest.mark.slow
@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("method", ["ce", "vm"])
def test_a_control_is_learned_saved_and_checked(method, tmp_path):
    value = special.ndtr(-20 / math.sqrt(10))
    learned = jaxrare.estimate(walk(), method=method, rel_error=0.03, key=0)
    assert ok_and_near(learned, value) and learned.rel_error_per_path < 3
    learned.proposal.save(tmp_path / "control.npz")
    assert ok_and_near(jaxrare.estimate(walk(), proposal=tmp_path / "control.npz", rel_error=0.03, key=1), value)
    with pytest.raises(InputError, match="parameters"):
        jaxrare.estimate(ruin(), proposal=learned.proposal, key=0)


@pytest.mark.slow
def test_a_control_that_was_saved_earlier_still_steers():
    """Its numbers have their meaning only in networks of the same form."""
    result = jaxrare.estimate(walk(), proposal=ROOT / "tests/data/format-1/control.npz", rel_error=0.03, key=1)
    assert ok_and_near(result, special.ndtr(-20 / math.sqrt(10))) and result.rel_error_per_path < 3


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_control_that_knows_one_of_two_ways_is_not_ok():
    def ends(score):
        return Process(drift, 0.0, Normal(size=1), score=score, above=20.0, steps=10, at_end=True)

    upward = jaxrare.learn(ends(itself), method="ce", key=0).proposal
    result = jaxrare.estimate(ends(jnp.abs), proposal=upward, paths=20_000, key=0)
    assert near(result, special.ndtr(-20 / math.sqrt(10)), 0.15) and result.verdict != "ok"


@pytest.mark.parametrize(("gain", "count"), [(1.0, 0), (0.01, 1)])
def test_an_instanton_is_dropped_if_a_draw_without_a_gradient_does_better(gain, count):
    def step(x, key):
        first, second = jax.random.split(key)
        return x + gain * jax.random.exponential(first) + jax.random.normal(second)

    with jax.enable_x64():
        dynamics = dynamics_of(Process(step, 0.0, score=itself, above=30.0, steps=6, at_end=True))
        assert instantons_of(dynamics, np.zeros(2, np.uint32), Clock()).count == count


def test_draws_are_aimed_where_they_flip_a_condition():
    def step(x, noise):
        return x + noise[0] + jnp.where(noise[1] > 3, 5, 0) + jnp.where(noise[3] < -4.5, 7, 0)

    with jax.enable_x64():
        aims = first_aims(dynamics_of(Process(step, 0.0, Normal(size=4), score=jnp.abs, above=30, steps=9)), Clock())
    assert aims.shares.tolist() == [0, 0.5, 0, 0.5] and aims.sides[1, 1] == aims.sides[0, 3] == 1
    assert np.exp([aims.log_depths[1, 1], aims.log_depths[0, 3]]) == pytest.approx([3.2, 4.65], abs=0.05)


def test_a_draw_is_aimed_at_the_tail_that_its_own_state_reads():
    def step(turn, noise):
        return turn + (noise[turn] * (-1) ** turn > 2 + turn)

    with jax.enable_x64():
        dynamics = dynamics_of(Process(step, 0, Normal(size=3), score=itself, above=9, steps=9))
        for turn, side in ((0, 1), (1, 0), (2, 1)):
            aims = jax.jit(aims_at)(dynamics, dynamics.start._replace(leaves=[np.int64(turn)]), 0, 0.5)
            assert aims.aimed > 0 and aims.shares[turn] == aims.sides[side, turn] == 1
            assert 2 + turn < np.exp(aims.log_depths[side, turn]) < 2.4 + turn
        assert jax.jit(aims_at)(dynamics, dynamics.start._replace(leaves=[np.int64(20)]), 0, 0.5).aimed == 0


def test_a_thinned_tape_keeps_the_weight_and_the_gains_of_each_snapshot():
    random, shape = np.random.default_rng(0), (3, 20_000)
    gains = random.exponential(size=shape) * (random.random(shape) < 1e-3)
    places = np.broadcast_to(np.arange(shape[1]), shape)
    tape = Snapshot(places, np.arange(3), random.normal(size=shape) / 4, gains, places)
    thin = _thinned(tape, 1000)
    assert np.exp(thin.log_weights).sum(axis=1) == pytest.approx(np.exp(tape.log_weights).sum(axis=1), rel=0.05)
    assert thin.gains.sum(axis=1) == pytest.approx(np.cumsum(gains.sum(axis=1)[::-1])[::-1], rel=0.02)
    assert np.mean(gains[2, thin.state[2]] > 0) == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("components", [1, pytest.param(6, marks=pytest.mark.exhaustive)])
def test_a_chain_of_rare_steps_in_short_paths_is_learned(components):
    """Six high draws in a row add 12 at the very end. That is three quarters of the answer."""
    chance, deviation, noise = 0.02**6, math.sqrt(6), Normal(size=3 + components)

    def step(state, noise):
        run = jnp.where(noise[1 + state[1] % components] > -special.ndtri(0.02), state[1] + 1, 0)
        return state[0] + noise[0] + jnp.where(run == 6, 12.0, 0.0), run

    model = Process(step, (0.0, 0), noise, score=lambda state: state[0], above=17.7, steps=6, at_end=True)
    value = special.ndtr(-17.7 / deviation) + chance * special.ndtr(-5.7 / deviation)
    assert near(jaxrare.estimate(model, rel_error=0.1, key=0), value)


def burst(state, noise):
    """Eight high draws in a row, of which the score shows nothing, end in a jump."""
    x, run = state
    return 0.5 * x + noise[0] + jnp.where(run >= 8, 100.0, 0.0), jnp.where(noise[1] > 1.5, run + 1, 0)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_hidden_mechanism_is_found_or_else_the_verdict_says_so(monkeypatch):
    model = Process(burst, (0.0, 0), Normal(size=2), score=lambda state: state[0], above=9.0, steps=12)
    # A first run of eight ends at one of four steps. By its own noise, the score has under 1e-13.
    high = special.ndtr(-1.5)
    value = high**8 * (1 + 3 * (1 - high))
    assert ok_and_near(jaxrare.estimate(model, rel_error=0.05, key=0), value)
    monkeypatch.setattr(ProcessSearch, "_refit", lambda *given: None)
    unlearned = jaxrare.estimate(model, rel_error=0.05, time_limit=60, key=0)
    assert unlearned.verdict != "ok" or near(unlearned, value)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_study_and_a_sweep_of_rarity():
    study = jaxrare.study(walk, sweep={"level": [12.0, 20.0]}, method="ce", replications=3, paths=4000, key=0)
    values = special.ndtr(-np.array([[12], [20]]) / math.sqrt(10))
    np.testing.assert_allclose(study.arrays["estimate"] / values, 1, atol=SIGMAS * 3 / math.sqrt(4000))
    points = jaxrare.robustness(walk, sweep={"level": [12.0, 20.0]}, paths=4000, key=0).points
    assert [point.estimate for point in points] == approx(values.ravel(), SIGMAS * 3 / math.sqrt(4000))


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "value"),
    [("diffusion.py:channels", 1.2485e-9), ("time_series.py:backlog", 6.2923e-9), ("repairable.py:pumps", 3.4937e-9)],
)
def test_the_command(run, model, value):
    result = strict_json(run, f"estimate {EXAMPLES / model} --rel-error 0.05")
    assert result["verdict"] == "ok" and result["estimate"] == approx(value, 0.1)
