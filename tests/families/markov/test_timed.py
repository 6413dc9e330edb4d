import json
import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from support import EXAMPLES, REFERENCE, approx, near, public_file, random_matrix, seeds

import jaxrare
from jaxrare import Chain, InputError, LimitError, Reach, estimate, exact
from jaxrare.engine import Moments
from jaxrare.paths.kernel import run_range, shape_for

DOWN = 'P=? [ F<=1 "down" ]'
MISSIONS = [case for case in REFERENCE["chains"] if case["model"].startswith("mission")]
METHODS = [
    ("crude", None),
    ("bfb", None),
    ("sfb", {"forcing": "always"}),
    ("zva", None),
    ("zva", {"form": "one-term"}),
    ("zva", {"form": "polynomial"}),
    ("ce", {"iterations": 2, "paths": 4000}),
    ("auto", None),
]


def mission(dimensions, **const):
    return jaxrare.load(EXAMPLES / f"mission-{dimensions}d.sm", const=const)


def random_rates(seed, states=6):
    """With self-loops, an absorbing trap and an absorbing target."""
    rates = random_matrix(seed, states) * np.random.default_rng(seed).uniform(0.3, 3, (states, 1))
    rates[-1] = 0
    return rates


def transient(rates, time):
    return linalg.expm((rates - np.diag(rates.sum(axis=1))) * time)


@pytest.mark.parametrize("case", MISSIONS, ids=str)
def test_reference_values(case):
    assert exact(EXAMPLES / case["model"], case["property"], const=case["const"]).value == approx(case["value"], 1e-10)


@pytest.mark.parametrize(
    "name", ["cluster_tb", "cluster_ss", "tandem_ss", "toggle_switch", "hill_rare", "futile", "explicit_futile"]
)
def test_public_values(name):
    case = next(case for case in json.loads(public_file("values.json").read_text())["chains"] if case["name"] == name)
    found = exact(
        jaxrare.load(public_file(case["model"]), const=case["const"], type=case.get("type")), case["property"]
    )
    assert found.value == approx(case["value"], 1e-8) and (found.truncation_error > 0) == (case["states"] == "infinite")


@given(seeds, st.floats(0.05, 30))
def test_exact_agrees_with_the_matrix_exponential(seed, time):
    rates, start = random_rates(seed), np.random.default_rng(seed).dirichlet(np.ones(6))
    chain, expected = Chain(rates, start, type="ctmc"), start @ transient(rates, time)[:, 5]
    assert exact(chain, Reach(5, time=time)).value == approx(expected)
    assert exact(chain, Reach((), 5, ignore_at_start="nothing", weak=True, time=time)).value == approx(
        1 - expected, 1e-7
    )


def erlang(stages, rate=1.0):
    return Chain(np.eye(stages + 1, k=1) * rate, type="ctmc")


@pytest.mark.slow
def test_values_below_the_range_of_floats():
    expected = stats.poisson.logpmf(np.arange(300, 400), 2) - stats.poisson.logpmf(300, 2)
    expected = (stats.poisson.logpmf(300, 2) + np.log(np.exp(expected).sum())) / math.log(10)
    assert exact(erlang(300), Reach(300, time=2)).log10_value == approx(expected, 1e-12)
    surviving = Reach((), 1, weak=True, time=5000)
    assert exact(erlang(1), surviving).log10_value == approx(-5000 / math.log(10), 1e-12)
    for model, question, value in (
        (erlang(300), Reach(300, time=2), expected),
        (erlang(1), surviving, -5000 / math.log(10)),
    ):
        result = estimate(model, question, paths=2000, key=0)
        assert abs(result.log10_estimate - value) < 0.02 and result.verdict == "ok"


@pytest.mark.parametrize("time", [1e3, 1e7, 1e12, 1e30])
def test_long_horizons(time):
    eps = 1e-6
    total, product = 3 * eps + 1, 2 * eps**2
    fast = (total + math.sqrt(total**2 - 4 * product)) / 2
    slow = product / fast
    expected = (-fast * math.expm1(-slow * time) - slow) / (fast - slow)
    assert exact(mission(1, eps=eps, repair=1), Reach("down", time=time)).value == approx(expected, 1e-9)


def test_a_long_horizon_that_mixes_slowly():
    # A fast flip beside three slow stages, which it does not affect.
    rates = np.kron(np.eye(4, k=1) * 1e-12, np.eye(2)) + np.kron(np.eye(4), [[0, 50], [7, 0]])
    assert exact(Chain(rates, type="ctmc"), Reach([6, 7], time=1e9)).value == approx(stats.poisson.sf(2, 1e-3))
    result = estimate(Chain(rates, type="ctmc"), Reach([6, 7], time=1e9), key=0)
    assert result.stopped_by == "solver" and result.estimate == approx(stats.poisson.sf(2, 1e-3))


@pytest.mark.exhaustive_after(0)
@pytest.mark.parametrize(("method", "options"), METHODS)
@pytest.mark.slow_after_first
def test_every_method_on_a_chain_with_a_random_start(method, options):
    rates, start = random_rates(3), np.array([0.5, 0.2, 0, 0.1, 0.15, 0.05])
    value = start @ transient(rates, 1.5)[:, 5]
    result = estimate(
        Chain(rates, start, type="ctmc"), Reach(5, time=1.5), method=method, options=options, paths=1e5, key=0
    )
    assert near(result, value) and not near(result, start @ transient(rates, 1.8)[:, 5])


@pytest.mark.slow
@pytest.mark.exhaustive
@settings(max_examples=3)
@given(seeds)
def test_invariance_on_random_chains(seed):
    rates = random_rates(seed)
    for method in ("crude", "auto"):
        result = estimate(
            Chain(rates, type="ctmc"), Reach((), [3, 5], weak=True, time=2), method=method, paths=2e4, key=seed
        )
        cut = rates * (np.arange(6) != 3)[:, None]
        assert near(result, 1 - transient(cut, 2)[0, [3, 5]].sum())


@pytest.mark.exhaustive_after(0)
@pytest.mark.parametrize(
    ("method", "property"),
    [("crude", 'P=? [ x<2 U<=2 "down" ]'), ("bfb", DOWN), ("uniform", "P=? [ G<=3 y<2 ]"), ("zva", "P=? [ G<=9 y<1 ]")],
)
@pytest.mark.slow_after_first
@pytest.mark.usefixtures("unsearched")
def test_from_the_rules(method, property):
    model = mission(2, eps=0.5)
    result = estimate(model, property, method=method, paths=1e5, max_states=0 if method != "zva" else 99, key=0)
    assert near(result, exact(model, property).value) and result.verdict == "ok"


@pytest.mark.parametrize(("repair", "published"), [(1e-4, 1.491e-7), (1, 6.97e-4)])
def test_the_published_relative_errors(repair, published):
    result = estimate(
        mission(1, eps=1e-4, repair=repair), DOWN, method="zva", options={"form": "one-term"}, paths=1e5, key=0
    )
    assert result.rel_error_per_path / math.sqrt(1e5) == approx(published, rel=0.1)
    assert near(result, result.exact["value"]) and "in eps" in result.reason


@pytest.mark.parametrize("const", [{"repair": 1}, {}])
@pytest.mark.slow_after_first
def test_keeping_the_exponential_cuts_the_variance(const):
    model = mission(2 - len(const), eps=1e-4, **const)
    new, old = (
        estimate(model, DOWN, method="zva", options=x, paths=1e5, key=0) for x in (None, {"form": "polynomial"})
    )
    assert near(new, old.exact["value"]) and near(old, old.exact["value"])
    assert 10 * new.rel_error_per_path**2 < old.rel_error_per_path**2


@pytest.mark.slow
@pytest.mark.exhaustive
def test_fast_repairs_and_a_long_horizon():
    model, question = mission(2, eps=1e-3), Reach("down", time=1e4)
    result = estimate(model, question, method="zva", paths=1e4, key=0)
    assert near(result, exact(model, question).value) and result.rel_error_per_path < 0.2


@pytest.mark.slow
def test_zva_leaves_the_explored_states_without_bias():
    model, question = jaxrare.load(EXAMPLES / "six-types.sm", const={"eps": 0.02}), Reach("down", time=2)
    result = estimate(model, question, method="zva", paths=1e5, max_states=300, key=0)
    assert result.hits < 0.9 * result.paths and near(result, exact(model, question).value)


def test_orders_from_the_sizes_of_the_rates():
    named = mission(2, eps=1e-3)
    chain = jaxrare.enumerate_states(named)
    settings = {"method": "zva", "options": {"form": "polynomial"}, "paths": 1e4, "key": 0}
    by_name, by_size = (estimate(model, Reach("down", time=1), **settings) for model in (named, chain))
    assert "sizes" in by_size.reason and by_size.estimate == approx(by_name.estimate)


def test_densities_integrate_to_one(tmp_path):
    source, model = {"x": 1, "y": 0}, mission(2, eps=0.1)
    jumps = [{"x": 0, "y": 0}, {"x": 2, "y": 0}, {"x": 1, "y": 1}]
    found = [jaxrare.densities(model, DOWN, source=source, destination=each) for each in jumps]
    for name in ("zero_variance", "one_term", "polynomial"):
        assert sum(getattr(each, name).mean() for each in found) == approx(1, rel=1e-4)
    assert sum(each.forcing_bfb.mean() for each in found) == approx(-math.expm1(-1.11), rel=1e-4)
    found[0].plot(tmp_path / "density.png")
    assert (tmp_path / "density.png").stat().st_size


def test_an_endless_model_is_cut_off_with_a_bound():
    rules = jaxrare.Rules("ctmc")
    n, m = rules.variable("n"), rules.variable("m")
    rules.command(True, (1, {n: n + 1}), (30, {m: m + 1}))
    found = exact(rules, Reach(n >= 20, time=1))
    assert found.value == approx(stats.poisson.sf(19, 1), 2e-9) and 0 < found.truncation_error <= 1e-9
    with pytest.raises(LimitError, match="between"):
        exact(rules, Reach(n >= 20, time=1), max_states=2000)


@pytest.mark.parametrize("max_states", [0, 100])
def test_a_horizon_of_zero(max_states):
    for property, value in (('F<=0 "down"', 0), ("F<=0 x=0", 1), ('G<=0 !"down"', 1)):
        assert estimate(mission(2, eps=0.1), f"P=? [ {property} ]", key=0, max_states=max_states).interval == (
            value,
            value,
        )
        assert exact(mission(2, eps=0.1), f"P=? [ {property} ]").value == value


@pytest.mark.parametrize(
    ("property", "arguments", "message"),
    [
        ('P=? [ F<=-1 "down" ]', {}, "not negative"),
        ('P=? [ F<=(1/0) "down" ]', {}, "finite"),
        ('P=? [ F[2,1] "down" ]', {}, "no step or time"),
        ('P=? [ G<=1 !"down" ]', {"method": "bfb", "options": {"forcing": "first"}}, "forcing"),
        ('P=? [ F "down" ]', {"method": "zva", "options": {"form": "one-term"}}, "within a time"),
        (DOWN, {"method": "zva", "options": {"form": "one-term", "rarity": "e"}}, "Unknown rarity"),
    ],
)
def test_bad_questions(property, arguments, message):
    with pytest.raises(InputError, match=message):
        estimate(mission(2, eps=0.1), property, key=0, **arguments)


def test_rates_are_checked():
    assert exact(Chain([[-2, 2], [0, 0]], type="ctmc"), Reach(1, time=1)).value == approx(-math.expm1(-2))
    for matrix, message in (([[-1, 2], [0, 0]], "diagonal"), ([[0, -2], [0, 0]], "negative")):
        with pytest.raises(InputError, match=message):
            Chain(matrix, type="ctmc")
    with pytest.raises(InputError, match="needs a CTMC"):
        exact("mm1b", Reach("full", time=1))


@pytest.mark.slow
@pytest.mark.parametrize(("method", "options"), [METHODS[1], METHODS[3], METHODS[5]])
def test_the_kernels_lower_for_cuda(method, options):
    result = estimate(mission(2, eps=0.1), DOWN, method=method, options=options, paths=1e5, key=0)
    sampler = jax.tree.map(lambda leaf: leaf[0], result._run.details.replay.samplers())
    kernel = jax.jit(lambda each: run_range(each, Moments(), np.zeros(2, np.uint32), 0, 99, 99, shape_for("gpu", 99)))
    with jax.enable_x64():
        assert "callback" not in jax.export.export(kernel, platforms=["cuda"])(sampler).mlir_module()
