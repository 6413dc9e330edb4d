import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import pytest
from scipy import stats
from support import CYCLE, EXAMPLES, REFERENCE, approx, holds, queue_probability

import jaxrare
from jaxrare import Chain, InputError, Reach, estimate, mm1b
from jaxrare.engine import HIT, Step


def hidden_path(eps):
    return jaxrare.load(EXAMPLES / "hidden-path.pm", const={"eps": eps})


@pytest.mark.parametrize("max_states", [0, 100])
@pytest.mark.parametrize("eps", [1e-4, 1e-6, 1e-8])
@pytest.mark.exhaustive_after(1)
@pytest.mark.slow
def test_the_hidden_path_is_caught(eps, max_states):
    model, value = hidden_path(eps), jaxrare.exact(hidden_path(eps), CYCLE).value
    settings = {"method": "sfb", "options": {"rho": 0.8}, "paths": 10_000, "max_states": max_states}
    results = [estimate(model, CYCLE, key=key, **settings) for key in range(12)]
    wrong = [result for result in results if not holds(result, value)]
    assert wrong and all(result.verdict == "unreliable" for result in wrong)
    if max_states == 0:
        assert "(x=0, y=1) -> (x=0, y=2)" in wrong[0].warnings[0] and "bfb" in wrong[0].warnings[0]
        assert wrong[0].diagnostics["unseen_share"] == approx(1, rel=0.4)
        low, high = wrong[0].diagnostics["mean_likelihood_ratio"]["interval"]
        assert low < 1.1 and high > 0.9


@pytest.mark.parametrize("max_states", [0, 1000])
@pytest.mark.slow
@pytest.mark.exhaustive_after(0)
def test_the_queue_and_the_two_state_chain_are_caught(max_states):
    for key in range(5):
        settings = {"paths": 100_000, "key": key, "max_states": max_states}
        assert estimate(mm1b(60, 0.4), method="sfb", options={"rho": 0.9}, **settings).verdict != "ok"
        assert estimate("two-state", const={"K": 50}, proposal=[[0.4, 0.6], [0.5, 0.5]], **settings).verdict != "ok"


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(("method", "eps"), [("bfb", 1e-8), ("sfb", 0.1)])
def test_sound_biasing_is_ok_without_the_solver(method, eps):
    model, value = hidden_path(eps), jaxrare.exact(hidden_path(eps), CYCLE).value
    results = [estimate(model, CYCLE, method=method, paths=10_000, max_states=0, key=key) for key in range(60)]
    assert sum(result.verdict == "ok" for result in results) >= 57
    assert stats.binomtest(sum(holds(result, value) for result in results), 60, 0.95).pvalue > 1e-3


@pytest.mark.slow
def test_a_table_is_probed_for_large_weights_and_for_misses():
    chain = Chain([[0, 0.5, 0.25, 0.25], [0, 0, 1, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    proposal = chain.matrix.toarray()
    proposal[0] = [0, 0.5, 1e-12, 0.5]
    result = estimate(chain, Reach(2), proposal=proposal, paths=10_000, key=0, max_states=0)
    assert result.verdict == "unreliable" and "the transition 0 -> 2" in result.warnings[0]
    # The weights differ by a millionth, so a miss in 100,000 paths outweighs the interval.
    proposal[0] = [0, (1 - 1e-5) * (2 / 3 + 1e-6), (1 - 1e-5) * (1 / 3 - 1e-6), 1e-5]
    results = [estimate(chain, Reach(2), proposal=proposal, paths=1000, key=key, max_states=0) for key in range(5)]
    assert {result.verdict for result in results if not holds(result, 0.75)} == {"unreliable"}


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_study_is_probed_too():
    model, settings = EXAMPLES / "hidden-path.pm", {"method": "sfb", "paths": 4000, "max_states": 0}
    found = jaxrare.study(model, CYCLE, sweep={"eps": [0.1, 1e-8]}, replications=4, key=0, **settings)
    assert [point["verdict_ok"] for point in found.points] == [1, 0]


class Pareto(NamedTuple):
    index: float

    def start(self):
        return 0

    def step(self, state, stream):
        return Step(state, -self.index * jnp.log(stream.uniform()), HIT)


def test_a_heavy_tail_is_caught_in_any_sampler():
    heavy, light = ([estimate(Pareto(index), paths=50_000, key=key) for key in range(30)] for index in (0.7, 0.2))
    # Nothing but its own weights can check a sampler, so even a light tail is not ok.
    assert all(result.verdict != "ok" and "No check could run" not in result.warnings[0] for result in heavy)
    assert all([warning[:18] for warning in result.warnings] == ["No check could run"] for result in light)
    assert any("tail index" in result.warnings[0] for result in heavy)
    assert light[0].diagnostics["tail_index"] == approx(0.2, rel=0.3)


def test_the_diagnostics_do_not_depend_on_chunks_or_devices():
    one, two = (
        estimate(Pareto(0.3), paths=70_000, key=0, chunk_size=size, devices=jax.devices()[:count]).diagnostics
        for size, count in ((3000, 1), (None, 2))
    )
    assert one.pop("mean_likelihood_ratio")["estimate"] == approx(two.pop("mean_likelihood_ratio")["estimate"])
    assert one.pop("unseen_share") is two.pop("unseen_share") is None and one == approx(two)


@pytest.mark.slow
@pytest.mark.exhaustive_after(0)
def test_a_few_misses_do_not_fool_the_interval():
    chain, proposal = Chain([[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]]), [[0, 0.004, 0.996], [0, 1, 0], [0, 0, 1]]

    def covered(kind):
        settings = {"proposal": proposal, "paths": 1000, "interval": kind}
        return sum(holds(estimate(chain, Reach(2), key=key, **settings), 0.5) for key in range(400))

    assert covered("student") >= 380 > covered("normal")


@pytest.mark.parametrize("kind", ["wilson", "clopper-pearson"])
def test_binomial_intervals(kind):
    result = estimate(mm1b(5, 0.2), method="crude", paths=3000, key=0, interval=kind)
    expected = stats.binomtest(result.hits, 3000).proportion_ci(method="wilson" if kind == "wilson" else "exact")
    assert result.interval == approx(tuple(expected)) and result.interval_kind == kind


@pytest.mark.parametrize(("method", "kind"), [("swap", "bounded"), ("crude", "clopper-pearson")])
def test_guaranteed_intervals_reach_a_relative_error(method, kind):
    result = estimate(mm1b(5, 0.3), method=method, rel_error=0.02, key=0, interval=kind)
    plain = estimate(mm1b(5, 0.3), method=method, paths=result.paths, key=0, interval="normal")
    assert plain.rel_error < result.rel_error <= 0.02 and result.verdict == "ok"
    assert holds(result, queue_probability(5, 0.3))


def test_the_bounded_interval_allows_for_the_hidden_path():
    value = next(case["value"] for case in REFERENCE["chains"] if case["const"] == {"eps": 1e-8})
    chain = jaxrare.Chain([[0, 1 - 2e-16, 1e-16, 1e-16], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    proposal = [[0, 0.5 - 1e-9, 0.5, 1e-9], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    result = estimate(chain, Reach([2, 3]), proposal=proposal, paths=10_000, key=0, interval="bounded")
    assert holds(result, value) and result.estimate == approx(value / 2, rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"interval": "wilsom"}, "Did you mean 'wilson'"),
        ({"interval": "wilson", "method": "swap"}, "crude"),
        ({"interval": "bounded", "method": "sfb", "options": {"rho": 0.9}}, "--weight-bound"),
        ({"interval": "bounded", "method": "swap", "weight_bound": 1e-9}, "above the bound"),
        ({"weight_bound": math.nan}, "weight_bound"),
    ],
)
def test_intervals_that_cannot_be_honoured(arguments, message):
    with pytest.raises(InputError, match=message):
        estimate(mm1b(8, 0.4), key=0, paths=1000, **arguments)
