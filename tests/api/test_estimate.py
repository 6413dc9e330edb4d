import json
import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from scipy import stats
from support import (
    QUEUES,
    agrees,
    approx,
    log10,
    public_file,
    queue_probability,
    random_matrix,
    rational_moment,
    seeds,
    slow,
)

import jaxrare
from jaxrare import Chain, InputError, Reach, estimate, mm1b
from jaxrare.trust import stopping


@pytest.mark.exhaustive_after(5)
@pytest.mark.parametrize("method", ["auto", "swap", "ce"])
@pytest.mark.parametrize(("const", "log10_value"), QUEUES)
@pytest.mark.slow_after_first
def test_reference_queues(const, log10_value, method):
    result = estimate("mm1b", const=const, method=method, key=0)
    assert agrees(result, log10_value, result.exact["rel_error_per_path"])
    assert result.verdict == "ok" and result.rel_error <= 0.01 and result.interval[1] > 0


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_retransmission_protocol():
    result = estimate(public_file("brp-explicit.tra"), 'P=? [ F "target" ]', method="ce", rel_error=0.01, key=0)
    assert agrees(result, math.log10(7.003216941857067e-10), result.exact["rel_error_per_path"])
    assert result.verdict == "ok" and result.exact["rel_error_per_path"] < 0.1


@settings(max_examples=2)
@given(seeds)
@pytest.mark.slow
def test_every_method_on_random_chains(seed):
    matrix = random_matrix(seed, 7)
    for method in ("crude", "zero-variance", "ce"):
        result = estimate(Chain(matrix), Reach(6), method=method, paths=4000, key=seed)
        assert agrees(result, log10(rational_moment(matrix, matrix, 1)), result.exact["rel_error_per_path"])


def test_uniform():
    result = estimate(mm1b(6, 0.3), method="uniform", paths=100_000, key=0)
    assert agrees(result, log10(queue_probability(6, 0.3)), result.exact["rel_error_per_path"])
    assert not agrees(result, log10(queue_probability(6, 0.31)), result.exact["rel_error_per_path"])


@pytest.mark.parametrize("stop", [{"paths": 3000}, slow({"rel_error": 0.005})])
@pytest.mark.slow
@pytest.mark.exhaustive_after(0)
def test_intervals_cover(stop):
    chain, value = mm1b(10, 0.2), float(queue_probability(10, 0.2))
    results = [estimate(chain, method="swap", key=key, confidence=0.9, **stop) for key in range(300)]
    covered = sum(low <= value <= high for low, high in (result.interval for result in results))
    assert stats.binomtest(covered, 300, 0.9).pvalue > 1e-4
    assert sum(result.verdict == "ok" for result in results) >= 295


def test_a_proposal_may_take_transitions_that_the_chain_lacks():
    result = estimate(mm1b(3, 0.1), proposal=np.full((4, 4), 0.25), paths=100_000, key=0)
    assert agrees(result, log10(queue_probability(3, 0.1)), result.exact["rel_error_per_path"])
    assert result.method == "proposal" and result.verdict == "ok"


def test_a_start_distribution_is_no_transition():
    result = estimate(
        Chain([[0, 0, 1, 0], [0, 0, 0.5, 0.5], [0, 0, 1, 0], [0, 0, 0, 1]], [0.5, 0.5, 0, 0]), Reach(2), key=0
    )
    assert result.estimate == approx(0.75) and result.steps == result.paths


@pytest.mark.slow
def test_the_first_rule_reached_stops_the_run():
    def run(**stop):
        return estimate(mm1b(10, 0.2), method="swap", key=0, **stop)

    capped = run(paths=20_000, rel_error=1e-5)
    assert (capped.stopped_by, capped.paths) == ("paths", 20_000) and "--paths" in capped.warnings[0]
    narrow = run(paths=1e9, rel_error=0.002)
    assert narrow.stopped_by == "rel_error" and 0.0015 < narrow.rel_error <= 0.002
    assert run(paths=1e14, time_limit=0.3).stopped_by == "time_limit"


@pytest.mark.slow
@pytest.mark.exhaustive
def test_stopping_on_relative_error_does_not_depend_on_chunks_or_devices():
    one, two = (
        estimate(mm1b(10, 0.2), method="ce", key=9, rel_error=1e-4, chunk_size=size, devices=jax.devices()[:count])
        for size, count in ((3000, 1), (None, 2))
    )
    assert (one.paths, one.steps) == (two.paths, two.steps)
    assert one.interval == approx(two.interval, rel=1e-11)


def test_no_hit_gives_an_upper_bound():
    result = estimate("mm1b", method="crude", paths=1000, key=0)
    assert result.interval == (0, approx(1 - 0.05 ** (1 / 1000)))
    assert result.verdict == "unreliable" and "upper bound" in result.warnings[0]
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["log10_estimate"] is None


def test_the_upper_bound_allows_for_the_weights():
    # Hits are likely in the chain and all but absent under the proposal, so 3/n would be far too low.
    chain = Chain([[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]])
    result = estimate(chain, Reach(2), proposal=[[0, 1, 1e-20], [0, 1, 0], [0, 0, 1]], paths=1000, key=0)
    assert result.hits == 0 and result.interval[1] >= 0.5


def test_a_relative_error_that_cannot_be_reached_ends_the_run(monkeypatch):
    monkeypatch.setattr(stopping, "WORK_LIMIT", 10**6)
    result = estimate("mm1b", method="crude", key=0)
    assert result.stopped_by == "work_limit" and result.verdict == "unreliable"


@pytest.mark.parametrize("eps", [0, 1])
@pytest.mark.parametrize("method", ["auto", "crude", "ce", "zero-variance"])
def test_certain_answers(eps, method):
    result = estimate(mm1b(5, eps), method=method, key=0)
    assert (result.estimate, result.interval, result.verdict, result.paths) == (eps, (eps, eps), "ok", 0)
    assert f"exactly {eps}" in result.reason


@pytest.mark.parametrize("max_states", [0, 100])
def test_equal_weights_do_not_give_an_interval_of_no_width(max_states):
    chain = Chain([[0, 1e-5, 1 - 1e-5], [0, 1, 0], [0, 0, 1]])
    result = estimate(chain, Reach(2), method="crude", paths=1000, key=0, max_states=max_states)
    assert result.hits == 1000 and result.interval[0] < 1 - 1e-5


@pytest.mark.parametrize("stop", [{"paths": 2000}, {"rel_error": 0.01}])
def test_truncation_is_counted_and_spoils_the_verdict(stop):
    result = estimate(mm1b(20, 0.5), method="crude", max_steps=100, key=0, **stop)
    assert result.truncated > 0 and result.verdict == "unreliable" and "--max-steps" in result.warnings[0]


@pytest.mark.slow
def test_endless_paths_end_the_learning():
    chain = Chain([[1, 1e-30, 1e-30], [0, 1, 0], [0, 0, 1]])
    result = estimate(chain, Reach(2), method="ce", proposal=chain.matrix, max_steps=1000, key=0)
    assert len(result.history) == 1 and result.verdict == "unreliable"


@pytest.mark.parametrize("max_states", [0, 100])
@pytest.mark.slow
def test_lost_support_spoils_the_verdict(max_states):
    options = {"safeguard": "off", "paths": 300}
    result = estimate(mm1b(20, 0.001), method="ce", options=options, paths=1000, key=0, max_states=max_states)
    assert result.verdict == "unreliable" and "lost support" in result.warnings[0]


@pytest.mark.parametrize("max_states", [0, 100])
@pytest.mark.slow_after_first
@pytest.mark.usefixtures("unsearched")
def test_degenerate_weights_are_never_ok(max_states):
    keys = range(20 if max_states else 3)
    results = [estimate(mm1b(20, 0.01), method="uniform", paths=1e5, key=key, max_states=max_states) for key in keys]
    assert all(result.verdict != "ok" for result in results)
    assert {result.states_enumerated for result in results} == {21 if max_states else 0}


def test_the_exact_moments_expose_a_path_that_no_sample_takes():
    matrix = [[0, 0.5, 0, 0.25, 0.25], [0, 0, 1, 0, 0], [0, 0, 1, 0, 0], [0, 0, 1, 0, 0], [0, 0, 0, 0, 1]]
    proposal = np.array(matrix)
    proposal[0] = [0, 0.5, 0, 1e-12, 0.5]
    result = estimate(Chain(matrix), Reach(2), proposal=proposal, paths=10_000, key=0)
    assert result.interval[1] < 0.75 and result.verdict == "unreliable" and "too narrow" in result.warnings[0]


def test_infinite_variance_is_reported():
    result = estimate(Chain([[0.9, 0.05, 0.05], [0, 1, 0], [0, 0, 1]]), Reach(2), method="uniform", paths=1e5, key=0)
    assert result.verdict == "unreliable" and any("infinite" in warning for warning in result.warnings)


@pytest.mark.slow
def test_auto_learns_when_it_may_not_solve():
    result = estimate(mm1b(10, 0.2), key=0, max_states=0)
    assert (result.method, result.exact, result.verdict) == ("ce", None, "ok")
    error = jaxrare.exact(mm1b(10, 0.2), proposal=result.proposal).rel_error_per_path
    assert agrees(result, log10(queue_probability(10, 0.2)), error)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"proposal": np.eye(21)}, "lacks support.*1 -> 2"),
        ({"proposal": np.eye(3)}, "3 states"),
        ({"method": "crude", "proposal": np.eye(21)}, "cannot use a proposal"),
        ({"method": "crud"}, "Did you mean 'crude'"),
        ({"method": "crude", "options": {"iterations": 2}}, "no option 'iterations'"),
        ({"method": "ce", "options": {"rho": 2}}, "Unknown option"),
        ({"method": "ce", "options": {"safeguard": "maybe"}}, "on or off"),
        ({"method": "zero-variance", "max_states": 0}, "--max-states"),
        ({"paths": 0}, "paths"),
        ({"paths": 1.5}, "paths"),
        ({"rel_error": math.nan}, "rel_error"),
        ({"time_limit": -1}, "time_limit"),
        ({"confidence": 95}, "confidence"),
        ({"const": {"epsilon": 0.1}}, "Unknown constant"),
        ({"const": {"eps": 2}}, "eps must be"),
        ({"key": -1}, "seed"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        estimate("mm1b", **({"key": 0} | arguments))


def test_swap_needs_births_and_deaths():
    with pytest.raises(InputError, match="birth-and-death"):
        estimate(Chain(random_matrix(0, 9)), Reach(8), method="swap", key=0)
