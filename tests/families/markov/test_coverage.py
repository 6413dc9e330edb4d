"""Parts of an event that a method neglects: the search finds them, `auto` samples them, and sound runs stay ok."""

import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from support import CYCLE, EXAMPLES, SIGMAS, approx, random_chain, seeds, slow

import jaxrare
from jaxrare import Chain, Reach, Rules, Total, estimate, exact
from jaxrare.families.markov.coverage.check import CoverageCheck
from jaxrare.families.markov.coverage.runner import EnsembleRunner, Limits, first_ensemble
from jaxrare.families.markov.methods.searching import space_of
from jaxrare.families.markov.readers.questions import any_question
from jaxrare.hardware.clock import Clock
from jaxrare.paths.runner import Settings
from jaxrare.trust.checks import Checks
from jaxrare.trust.intervals import Sample
from jaxrare.trust.outcome import Outcome, beside_pilots
from jaxrare.trust.request import IntervalChoice, Request
from jaxrare.trust.stopping import Traits, stopping
from jaxrare.trust.verdict import ExactReference

UNLISTED = {"max_states": 0, "rel_error": 0.05, "key": 0}
BUSY_PERIOD = 'P=? [ n>0 U "full" ]'


def watchdog(burn_out=2e-8, top=12):
    """Glitches clear fast. A burn-out never does, and is no nearer to the target when it happens."""
    rules = Rules("ctmc", question=f"P=? [ F<=20 missed={top} ]")
    s, missed = rules.variable("s", 0, 2), rules.variable("missed", 0, top)
    rules.command(s == 0, (0.01, {s: 1}))
    rules.command(s == 1, (2.0, {s: 0}))
    rules.command(s < 2, (burn_out, {s: 2}))
    rules.command((s > 0) & (missed < top), (1.0, {missed: missed + 1}))
    rules.command((s == 0) & (missed < top), (1.0, {missed: 0}))
    return rules


def queue(fault, start=1, decoys=0):
    """Service all but stops after two faults, of which the first is soon repaired. Their variable falls."""
    rules = Rules("ctmc", question=BUSY_PERIOD)
    n, sound = rules.variable("n", 0, 14, initial=start), rules.variable("sound", 0, 5, initial=2)
    rules.command(n < 14, (0.3, {n: n + 1}))
    rules.command(n > 0, ((sound > 0).where(1.0, 0.01), {n: n - 1}))
    rules.command(sound > 0, (fault, {sound: sound - 1}))
    rules.command(sound < 2, ((sound > 0).where(1.0, 0.02), {sound: 2}))
    for number in range(decoys):
        decoy = rules.variable(f"decoy{number}", 0, 1)
        rules.command(decoy == 0, (10.0 ** -(3 + number % 4), {decoy: 1}))
    rules.label("full", n == 14)
    return rules


def synchronised():
    """Both rare steps come together with ordinary ones, and can come again without changing anything."""
    rules = Rules("dtmc", question="P=? [ F x=20 ]")
    x, u, v = rules.variable("x", 0, 20, initial=1), *(rules.variable(name, initial=False) for name in "uv")
    up = (u & v).where(0.8, 0.3)
    rules.command((x > 0) & (x < 20), (up, {x: x + 1}), (1 - up, {x: x - 1}), action="tick", module="x")
    for flag, chance in ((u, 1e-4), (v, 3e-5)):
        rules.command(True, (chance, {flag: True}), (1 - chance, {}), action="tick", module=flag.value)
    return rules


def slow_exit():
    """The rare step is the only one of its state, so only its holding time is unlikely."""
    rules = Rules("ctmc", question="P=? [ F<=20 x=15 ]")
    x, s = rules.variable("x", 0, 15), rules.variable("s", 0, 2)
    rules.command(s == 0, (1.0, {s: 1}), (1e-3, {s: 2}))
    rules.command((s == 1) & (x < 15), (0.25, {x: x + 1}))
    rules.command((s == 1) & (x > 0), (1.0, {x: x - 1}))
    rules.command((s == 2) & (x < 15), (1e-6, {x: 15}))
    return rules


def masked():
    """The alternative that starts nearer hides all progress toward the other from their least distance."""
    rules = Rules("ctmc", question="P=? [ F<=30 n=18 | f=3 ]")
    n, f = rules.variable("n", 0, 18), rules.variable("f", 0, 3)
    rules.command(n < 18, (0.25, {n: n + 1}))
    rules.command(n > 0, (1.0, {n: n - 1}))
    rules.command(f < 3, (1e-4, {f: f + 1}))
    rules.command(f > 0, (0.5, {f: f - 1}))
    return rules


def matrix():
    listed = jaxrare.enumerate_states(queue(4e-4))
    n = listed.variables["n"]
    return Chain(listed.matrix, int(np.argmax(listed.start)), question=Reach(n == 14, n == 0))


def sweeps(model, question, count):
    """Those that explore, and have learned nothing."""
    with jax.enable_x64():
        space, keys = (
            space_of(model, any_question(model, question)),
            np.arange(2 * count, dtype=np.uint32).reshape(-1, 2),
        )
        return EnsembleRunner(space, 2048, jax.devices(), Clock()).run(
            first_ensemble(space), keys, Limits(10**5, 1e12, math.inf)
        )


def assert_unbiased(found, value):
    ratios = np.exp([each.log_estimate - math.log(value) for each in found])
    assert all(each.has_ended for each in found)
    assert abs(ratios.mean() - 1) <= SIGMAS * ratios.std(ddof=1) / math.sqrt(len(ratios)) + 1e-9
    return ratios


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "question"),
    [
        (watchdog, None),
        (lambda: queue(4e-4), None),
        (slow_exit, None),
        (matrix, None),
        slow(lambda: queue(4e-4, decoys=8), None),
        slow(synchronised, None),
        slow(masked, None),
        slow(synchronised, "P=? [ F<=45 x=20 ]"),
        slow(synchronised, "P=? [ G<=150 x>0 ]"),
        slow(lambda: queue(4e-4), "P=? [ G<=30 n>0 ]"),
        slow(lambda: queue(4e-4), Total("full", steps=40)),
    ],
)
def test_repetitions_have_the_exact_value_for_their_mean(model, question):
    ratios = assert_unbiased(sweeps(model(), question, 128), exact(model(), question).value)
    # They are precise enough for this test to reject a sweep that loses a fifth of the answer.
    assert SIGMAS * ratios.std(ddof=1) / math.sqrt(len(ratios)) < 0.2


@pytest.mark.slow
@pytest.mark.exhaustive
@settings(max_examples=5)
@given(seeds)
def test_ensembles_of_random_matrices(seed):
    chain = random_chain(seed, 9)
    if exact(chain).value < 1:
        found = sweeps(chain, None, 4)
        assert np.mean([math.exp(each.log_estimate) for each in found]) == approx(exact(chain).value, rel=0.1)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_ensemble_reaches_below_the_range_of_a_float():
    rules = Rules("dtmc", question="P=? [ F n=40 ]")
    n = rules.variable("n", -1, 40, initial=0)
    rules.command((n >= 0) & (n < 40), (1e-10, {n: n + 1}), (1 - 1e-10, {n: -1}))
    assert sweeps(rules, None, 1)[0].log_estimate == approx(-400 * math.log(10), abs=1)


def test_the_watchdog_has_its_value():
    assert exact(watchdog()).value == approx(4.8031999e-07, rel=1e-7)


@pytest.mark.slow
def test_splitting_is_told_of_the_burn_out():
    # So rare that splitting's few million steps do not take it by luck.
    model = watchdog(1e-10, top=17)
    result, value = estimate(model, method="splitting", paths=5000, max_states=0, key=0), exact(model).value
    assert result.estimate < 0.8 * value and result.verdict == "unreliable"
    assert "by way of s<2" in result.warnings[-1] and "zva" not in " ".join(result.warnings)
    assert result.diagnostics["unseen_share"] * result.estimate == approx(value - result.estimate, rel=0.35)
    assert f"started in {result.repetitions} repetitions" in str(result)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_splitting_is_ok_without_it():
    result = estimate(watchdog(0.0, top=17), method="splitting", paths=5000, max_states=0, key=0)
    assert result.verdict == "ok" and "coverage" in result.checks.ran
    assert result.to_dict()["checks"]["not_run"].keys() == {"exact value", "exact variance"}
    assert "could not run: exact value, exact variance" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["splitting", "ce", "bfb"])
@pytest.mark.exhaustive_after(1)
def test_two_unlikely_steps_are_found_under_any_method(method):
    result = estimate(queue(4e-4), method=method, paths=200_000, **UNLISTED)
    assert result.estimate < 0.8 * exact(queue(4e-4)).value
    assert result.verdict != "ok" and "coverage" in result.checks.ran
    assert method == "bfb" or any("search of the model's conditions" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize(
    ("model", "question"),
    [
        (watchdog, None),
        slow(lambda: queue(4e-4), None),
        slow(matrix, None),
        slow(lambda: queue(5e-5, start=0), 'S=? [ "full" ]'),
        slow(lambda: queue(2e-4, start=0), 'T=? [ F "full" ]'),
    ],
)
def test_auto_samples_the_hidden_part(model, question):
    result = estimate(model(), question, time_limit=60, **UNLISTED)
    assert result.verdict == "ok" and result.rel_error <= 0.05 and result.states_enumerated == 0
    assert result.estimate == approx(exact(model(), question).value, rel=2.5 * result.rel_error)


def looked(model, seed, ratios, value):
    """The search's answers for samples of ±2% that are these `ratios` times the value."""
    request = Request(stopping(None, 0.02, None), IntervalChoice(0.95), Settings(), Clock())
    search = CoverageCheck(lambda: space_of(model, any_question(model, None)), np.array([0, seed], np.uint32))
    samples = (Sample(10_000, 10_000, 0, 10**6, math.log(ratio * value), rel_error=1.0) for ratio in ratios)
    with jax.enable_x64():
        return [search.look(sample, 0.02, Traits(), request) for sample in samples]


@pytest.mark.slow
def test_the_search_tells_a_sample_that_lacks_a_fifth_from_a_whole_one():
    model = queue(4e-4)
    for seed in range(3):
        short, whole, high = looked(model, seed, [0.8, 1, 3], exact(model).value)
        assert short.matters(0.02) and not whole.matters(0.02)
        # Sweeps that find far less than the sample cannot vouch that it has their hidden part.
        assert high.matters(0.02) and not high.sure


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_search_that_cannot_finish_says_so():
    rules = Rules("ctmc", question="P=? [ F<=1e9 n=30 ]")
    n = rules.variable("n", 0, 30)
    rules.command(n < 30, (0.1, {n: n + 1}))
    rules.command(n > 0, (1.0, {n: n - 1}))
    (found,) = looked(rules, 0, [1], 1e-20)
    assert found.reason == "the paths are too long"
    assert {each.condition for each in found.conditions if each.status == "open"} == {"n<30", "n=30"}


def test_a_pilot_that_found_more_counts_against_the_run():
    def sample(value, paths, rel_error, effective):
        return Sample(paths, paths, 0, paths, math.log(value), rel_error, effective)

    def verdict(pilot):
        run = Outcome(ExactReference(), sample(1, 10**4, 1, 5000), (-0.02, 0.02), 0.02, "paths", "ok", [], Checks())
        outcome = beside_pilots(run, {"bfb": pilot})
        assert outcome.checks.ran == ["pilots"] and len(outcome.warnings) == (outcome.verdict != "ok")
        return outcome.verdict

    assert verdict(sample(1.7, 400, 1, 200)) == verdict(sample(500, 400, 20, 1)) == "suspect"
    assert verdict(sample(1.1, 400, 1, 200)) == verdict(sample(5, 400, 20, 1)) == "ok"
    assert verdict(sample(0.1, 400, 1, 200)) == "ok"


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_study_shares_one_search_and_does_not_depend_on_its_batches():
    def verdicts(batch_size):
        asked = {"sweep": {"eps": [1e-6]}, "method": "sfb", "options": {"rho": 0.8}, "paths": 5000, "max_states": 0}
        study = jaxrare.study(EXAMPLES / "hidden-path.pm", CYCLE, replications=3, batch_size=batch_size, key=0, **asked)
        return study.arrays["verdict"].tolist()

    assert verdicts(1) == verdicts(3) == [["unreliable"] * 3]


def test_the_key_is_recorded():
    first = estimate("mm1b", method="swap", paths=2000, key=jax.random.fold_in(jax.random.key(1), 2))
    again = estimate("mm1b", method="swap", paths=2000, key=np.array(first.to_dict()["key"], np.uint32))
    assert first.seed is None and again.estimate == first.estimate
    assert estimate("mm1b", method="swap", paths=2000, key=1).estimate != first.estimate


def test_the_ensemble_refuses_what_it_cannot_give():
    with pytest.raises(jaxrare.InputError, match="gives slopes only of"):
        estimate("mm1b", method="ensemble", sensitivities=True, max_states=0, key=0)
    with pytest.raises(jaxrare.InputError, match="'student' or 'normal'"):
        estimate("mm1b", method="ensemble", interval="bounded", key=0)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["crude", "ensemble"])
def test_a_question_without_a_value_is_an_error_from_the_rules(method):
    with pytest.raises(jaxrare.InputError, match="the question has no value"):
        estimate(queue(0.0), "P=? [ F<=9 mod(30,n)=17 ]", method=method, paths=2000, **UNLISTED)
