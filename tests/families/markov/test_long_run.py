import numpy as np
import pytest
from hypothesis import given
from scipy import linalg, stats
from support import EXAMPLES, approx, holds, ok_and_near, seeds, slow

import jaxrare
from jaxrare import Chain, InputError, LongRun, MeanTime, Rules, estimate, exact


def queue(size=5, load=0.02, initial=0):
    rules = Rules("ctmc")
    n = rules.variable("n", 0, size, initial=initial)
    rules.command(n < size, (3 * load, {n: n + 1}))
    rules.command(n > 0, (3, {n: n - 1}))
    rules.label("full", n == size)
    return rules


def share(size, load):
    return load**size / sum(load**n for n in range(size + 1))


def mean_time(size, load, initial=0):
    """The time to go from n to n + 1 is the mass up to n over the flow between them."""
    return sum(sum(load**k for k in range(n + 1)) / (3 * load ** (n + 1)) for n in range(initial, size))


def test_exact_values_far_beyond_subtraction():
    assert exact(queue(30, 1e-3), 'S=? [ "full" ]').value == approx(share(30, 1e-3))
    assert exact(queue(30, 1e-3, 7), 'T=? [ F "full" ]').value == approx(mean_time(30, 1e-3, 7))


@given(seeds)
def test_exact_shares_of_reducible_chains(seed):
    random = np.random.default_rng(seed)
    rates = random.uniform(0.5, 2, (7, 7)) * (random.uniform(size=(7, 7)) < 0.25)
    states, start = random.uniform(size=7) < 0.5, random.dirichlet(np.ones(7))
    limit = start @ linalg.expm((rates - np.diag(rates.sum(axis=1))) * 1e4)
    assert exact(Chain(rates, start, type="ctmc"), LongRun(states)).value == approx(limit[states].sum(), 1e-7, 1e-9)


@pytest.mark.slow
def test_a_periodic_dtmc():
    chain = Chain([[0, 1, 0], [0.9, 0, 0.1], [0, 1, 0]])
    assert exact(chain, LongRun(2)).value == approx(0.05)
    assert ok_and_near(estimate(chain, LongRun(2), method="crude", key=0), 0.05)
    assert ok_and_near(estimate(chain, LongRun([0, 1]), method="bfb", key=0), 0.95)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("method", "max_states"), [("auto", 99), slow("ce", 99), ("bfb", 99), slow("bfb", 0), ("zva", 99), slow("auto", 0)]
)
def test_unavailability_and_mean_time(method, max_states):
    settings = {"method": method, "max_states": max_states, "rel_error": 0.02, "key": 0}
    result = estimate(queue(), 'S=? [ "full" ]', **settings)
    assert (
        ok_and_near(result, share(5, 0.02))
        and not ok_and_near(result, 1.1 * share(5, 0.02))
        and result.rel_error <= 0.02
    )
    assert ok_and_near(estimate(queue(), MeanTime("full"), **settings), mean_time(5, 0.02))


@pytest.mark.slow
def test_a_start_that_is_not_the_regeneration_state():
    result = estimate(queue(8, 0.2, 7), MeanTime("full"), method="swap", rel_error=0.02, key=0)
    assert ok_and_near(result, mean_time(8, 0.2, 7)) and not ok_and_near(result, mean_time(8, 0.2))
    assert result.exact["value"] == approx(mean_time(8, 0.2, 7)) and "(n=7)" not in result.reason


@pytest.mark.parametrize(("question", "value"), [(LongRun(3), share(3, 0.4)), (MeanTime(9), mean_time(9, 0.4))])
@pytest.mark.slow
@pytest.mark.exhaustive_after(0)
def test_the_intervals_of_ratios_cover(question, value):
    chain = jaxrare.enumerate_states(queue(3 if isinstance(question, LongRun) else 9, 0.4))
    settings = {"method": "swap", "paths": 3000, "confidence": 0.8}
    covered = sum(holds(estimate(chain, question, key=key, **settings), value) for key in range(80))
    assert stats.binomtest(covered, 80, 0.8).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.usefixtures("unsearched")
def test_the_mean_time_to_failure_of_six_types():
    model = jaxrare.load(EXAMPLES / "six-types.sm", const={"eps": 1e-3})
    assert ok_and_near(estimate(model, MeanTime("down"), method="zva", key=0), exact(model, MeanTime("down")).value)


def test_without_a_hit_a_mean_time_has_only_a_lower_bound():
    result = estimate(queue(12, 1e-3), MeanTime("full"), method="sfb", options={"rho": 1e-3}, paths=100, key=0)
    assert result.verdict == "unreliable" and result.interval[1] == np.inf and holds(result, mean_time(12, 1e-3))
    assert result.to_dict()["estimate"] is None


@pytest.mark.slow
def test_chains_that_never_regenerate():
    absorbed = jaxrare.load(EXAMPLES / "mission-1d.sm", const={"eps": 1e-4, "repair": 1})
    assert estimate(absorbed, 'S=? [ "down" ]', key=0).interval == (1, 1) == (exact(absorbed, LongRun("down")).value, 1)
    with pytest.raises(InputError, match="does not regenerate"):
        estimate(absorbed, 'S=? [ "down" ]', key=0, max_states=0)
    drifting = Rules("ctmc")
    n = drifting.variable("n", 0)
    drifting.command(True, (1, {n: n + 1}))
    with pytest.raises(InputError, match="does not regenerate"):
        estimate(drifting, LongRun(n == 3), key=0, max_states=0, method="bfb")
    hurried = estimate(drifting, LongRun(n == 3), key=0, max_states=0, time_limit=1)
    assert (hurried.verdict, hurried.interval, hurried.stopped_by) == ("unreliable", (0, 1), "time_limit")
    assert all(estimate("mm1b", MeanTime("full"), key=0, method=method).infinite for method in ("auto", "bfb"))
    with pytest.raises(InputError, match="several closed classes"):
        estimate(Chain([[0, 0.5, 0, 0.5], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]]), LongRun(1), key=0, method="bfb")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_rare_but_long_outage_counts_in_the_cycle():
    rules = Rules("ctmc")
    n = rules.variable("n", 0, 4)
    rules.command(n < 4, (1e-3, {n: n + 1}))
    rules.command(n > 0, ((n == 4).where(1e-12, 1.0), {n: n - 1}))
    for states in (n == 4, n < 4):
        result = estimate(rules, LongRun(states), method="bfb", max_states=0, rel_error=0.02, key=0)
        assert ok_and_near(result, exact(rules, LongRun(states)).value) and result.estimate == approx(0.5, rel=0.05)
