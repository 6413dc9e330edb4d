import math
import runpy
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from scipy import stats
from support import EXAMPLES, approx, compilations, random_matrix, seeds
from wide_models import calls

import jaxrare
from jaxrare import Chain, Component, InputError, Process, Reach, Rules, Static, differentiable, exact
from jaxrare.laws import Bernoulli, Gamma, Lognormal, Normal, Poisson

MISSION = EXAMPLES / "mission-1d.sm"
RATES = {"a": 1e-3, "b": 1e-3, "mu": 1.0, "nu": 0.5}


def system(a=1e-3, b=1e-3, mu=1.0, nu=0.5, n=3):
    kinds = [Component("a", n, a, mu), Component("b", n, 2 * b, nu)]
    return jaxrare.reliable_system(kinds, lambda failed: (failed["a"] >= n) | (failed["b"] >= n), eps=1, repairers=1)


def choices(p=0.2):
    """Two commands are enabled at once, and two branches lead to one state."""
    rules = Rules("dtmc")
    x = rules.variable("x", 0, 6)
    rules.command(x < 6, (p / 2, {x: x + 1}), (p / 2, {x: x + 1}), (1 - p, {}))
    rules.command(x > 0, (1, {x: x - 1}))
    rules.label("full", x == 6)
    return rules


def differences(log_value, at, share=1e-5):
    return {
        name: (log_value(at | {name: x * (1 + share)}) - log_value(at | {name: x * (1 - share)})) / (2 * share * x)
        for name, x in at.items()
    }


def solved(model, question, **fixed):
    return lambda const: math.log(10) * exact(model, question, const=const | fixed).log10_value


def value_and_slopes(log_p, at, key=1):
    with jax.enable_x64():
        return jax.tree.map(np.asarray, jax.jit(jax.value_and_grad(log_p))(at, jax.random.key(key)))


def value_at(log_p, constants):
    with jax.enable_x64():
        return float(log_p(constants, 2))


@pytest.mark.parametrize(
    ("model", "question", "at", "const"),
    [
        ("mm1b", None, {"eps": 0.1}, {"b": 400}),
        (EXAMPLES / "mm1b.pm", 'P=? [ F<=30 "full" ]', {"eps": 0.2}, {"b": 10}),
        (MISSION, 'P=? [ F<=2 "down" ]', {"eps": 0.01, "repair": 1.0}, {}),
        (MISSION, 'P=? [ G<=2 !"down" ]', {"eps": 2.0, "repair": 1.0}, {}),
        (system, None, RATES, {}),
        (system, 'S=? [ "down" ]', RATES, {}),
        (choices, 'S=? [ "full" ]', {"p": 0.2}, {}),
        (choices, 'P=? [ F<=20 "full" ]', {"p": 0.2}, {}),
        (lambda x: system(mu=math.exp(x)), 'P=? [ F<=5 "down" ]', {"x": 0.3}, {}),
    ],
)
def test_the_adjoint_agrees_with_differences_of_exact(model, question, at, const, monkeypatch):
    monkeypatch.setattr("jaxrare.methods.gradients.Exactly._difference", lambda *given: math.nan)
    value, slopes = value_and_slopes(differentiable(model, question, at=at, const=const), at)
    assert value == approx(solved(model, question, **const)(at))
    assert slopes == approx(differences(solved(model, question, **const), at), 1e-6)


@pytest.mark.slow
@settings(max_examples=10)
@given(seeds)
def test_the_adjoint_of_any_matrix_with_a_random_start(seed):
    def chain(x):
        rates = random_matrix(seed, 7, decades=3) * x ** np.random.default_rng(seed).uniform(-1, 1, (7, 7))
        return Chain(rates, {0: 1 / (1 + x), 1: x / (1 + x)}, type="ctmc")

    for question in (Reach(6), Reach(6, time=3.0)):
        slopes = value_and_slopes(differentiable(chain, question, at={"x": 1.5}), {"x": 1.5})[1]
        assert slopes == approx(differences(solved(chain, question), {"x": 1.5}), 1e-6, 1e-9)


@pytest.mark.parametrize(
    ("model", "question", "at"),
    [
        (system, 'T=? [ F "down" ]', RATES),
        (system, 'P=? [ F<=1e9 "down" ]', RATES | {"a": 1e-5, "b": 1e-5}),
        (system, "P=? [ !(a=3) U b=3 ]", RATES | {"a": 1e-5, "b": 1e-5}),
        ("dodecahedron", None, {"q": 0.01}),
    ],
)
def test_what_the_adjoint_cannot_do_is_differenced(model, question, at):
    slopes = value_and_slopes(differentiable(model, question, at=at), at)[1]
    assert slopes == approx(differences(solved(model, question), at), 1e-6)


def test_a_solved_model_is_right_anywhere_or_nan_and_compiles_once():
    log_p = differentiable("mm1b", at={"eps": 0.1})
    with jax.enable_x64():
        batched = jax.jit(jax.vmap(jax.value_and_grad(log_p), (0, None)))
        batched({"eps": np.full(3, 0.1)}, key := jax.random.key(0))
        with compilations() as compiled:
            values, slopes = jax.device_get(batched({"eps": np.array([1e-9, 0.7, 1.5])}, key))
        with pytest.raises(InputError, match="first derivatives only"):
            jax.hessian(log_p)({"eps": 0.1}, key)
    assert not compiled and np.isnan([values[2], slopes["eps"][2]]).all()
    assert values[:2] == approx([solved("mm1b", None)({"eps": eps}) for eps in (1e-9, 0.7)])
    with pytest.raises(RuntimeError, match="enable_x64"):
        log_p({"eps": 0.1}, 0)


def test_a_constant_may_be_an_array():
    def chain(up):
        return Chain([[0, 1 - up[0], up[0]], [0, 1, 0], [0, 1 - up[1], up[1]]], question=Reach(2, steps=(2, 2)))

    at = {"up": np.array([1e-3, 1e-6])}
    assert value_and_slopes(differentiable(chain, at=at), at)[1]["up"] == approx([1e3, 1e6], 1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("question", "method", "n"),
    [(None, "bfb", 4), ('P=? [ F<=5 "down" ]', "zva", 4), ('P=? [ F<=5 "down" ]', "splitting", 3)],
)
def test_a_sampled_chain(question, method, n, unsearched):
    at, log_value = {"b": 1e-3, "nu": 0.5}, solved(system, question, n=n, a=1e-4)
    settings = {"method": method, "const": {"n": n, "a": 1e-4}, "max_states": 0 if method != "zva" else 1000}
    log_p = differentiable(system, question, at=at, **settings)
    moved = at | {"b": 1.2e-3}
    value, slopes = value_and_slopes(log_p, moved)
    assert value == approx(log_value(moved), 0, 0.08) and slopes == approx(differences(log_value, moved), 0.1)
    assert math.isnan(value_and_slopes(log_p, at | {"b": 0.1})[0])


def queue(up=1.0, down=3.0, idle=2.0, type="ctmc"):
    """It has self-loops, and a lamp that cannot sway it."""
    rules, unit = Rules(type), 1 if type == "ctmc" else up + down + idle
    n, lamp = rules.variable("n", 0, 9, initial=1), rules.variable("lamp", 0, 1)
    rules.command(n < 9, (up / unit, {n: n + 1}), (down / unit, {n: (n > 0).where(n - 1, 0)}), (idle / unit, {}))
    rules.command(n == 9, (down / unit, {n: n - 1}), ((up + idle) / unit, {}))
    rules.command(True, (idle if type == "ctmc" else 1, {lamp: 1 - lamp}))
    rules.label("full", n == 9)
    return rules


@pytest.mark.slow
@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize(
    ("type", "question", "method"),
    [
        ("ctmc", 'P=? [ F<=4 "full" ]', "projection"),
        ("dtmc", 'P=? [ n>0 U "full" ]', "ensemble"),
        ("ctmc", 'T=? [ F "full" ]', "least-squares"),
        ("dtmc", 'P=? [ F<=40 "full" ]', "projection"),
        ("dtmc", 'S=? [ "full" ]', "projection"),
        ("ctmc", 'T=? [ F "full" ]', "projection"),
        ("ctmc", 'P=? [ F<=4 "full" ]', "ensemble"),
        ("ctmc", 'S=? [ "full" ]', "splitting"),
    ],
)
def test_every_kind_of_sampled_question(type, question, method, unsearched):
    model, at = partial(queue, type=type), {"up": 1.0, "down": 3.0, "idle": 2.0}
    log_p, log_value = differentiable(model, question, at=at, method=method, max_states=0), solved(model, question)
    moved = {"up": 1.04, "down": 2.9, "idle": 2.2}
    value, slopes = value_and_slopes(log_p, moved)
    assert value == approx(log_value(moved), 0, 0.08) and abs(value - log_value(at)) > 0.2
    assert slopes == approx(differences(log_value, moved), 0.05, 0.08)


@pytest.mark.slow
@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("question", ['S=? [ "down" ]', 'S=? [ !"down" ]'])
def test_a_sampled_long_run_share(question, unsearched):
    at, moved, log_value = {"b": 1e-3, "nu": 0.5}, {"b": 1e-3, "nu": 0.55}, solved(system, question)
    value, slopes = value_and_slopes(differentiable(system, question, at=at, method="bfb", max_states=0), moved)
    assert value == approx(log_value(moved), 0.04 / max(-log_value(moved), 1))
    assert slopes == approx(differences(log_value, moved, 1e-3), 0.05)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_share_from_a_recurrent_set_allows_for_the_change_in_the_long_run_law(unsearched):
    def model(load):
        rules, number = calls(load * np.array([5.0, 4.0, 6.0, 3.0, 7.0, 5.0]))
        rules.label("busy", number >= 60)
        return rules

    def log_value(at):
        return stats.poisson.logsf(59, 30 * at["load"])

    log_p = differentiable(model, 'S=? [ "busy" ]', at={"load": 1.0}, method="projection", max_states=0)
    value, slopes = value_and_slopes(log_p, moved := {"load": 1.01})
    assert "No state recurs" in log_p.estimate.reason and value == approx(log_value(moved), 0, 0.08)
    assert slopes == approx(differences(log_value, moved), 0.05)


def test_an_exponent_may_leave_a_whole_number(written):
    text = "ctmc const double h; module m x:int init 1; [] x>0&x<6 -> 1/(1+pow(x/2,h)):(x'=x+1)+1:(x'=x-1); endmodule"
    model, question = written(text, const={"h": 2}), "P=? [ F x=6 ]"
    slopes = value_and_slopes(differentiable(model, question, at={"h": 2.0}), {"h": 2.0})[1]
    assert slopes == approx(
        differences(lambda at: math.log(exact(written(text, const=at), question).value), {"h": 2.0}), 1e-6
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_sampled_matrix():
    log_p = differentiable("mm1b", at={"eps": 0.2}, method="ce")
    value, slopes = value_and_slopes(log_p, {"eps": 0.21})
    assert value == approx(solved("mm1b", None)({"eps": 0.21}), 0, 0.02)
    assert slopes == approx(differences(solved("mm1b", None), {"eps": 0.21}), 0.01)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_static_model_by_a_law_its_function_and_its_threshold():
    def model(mean, sd, gain, level):
        return Static(lambda x: gain * x.sum(), [Normal(mean), stats.norm(0, sd)], above=level)

    def log_value(c):
        return stats.norm.logsf((c["level"] / c["gain"] - c["mean"]) / math.hypot(1, c["sd"]))

    at = {"mean": 0.01, "sd": 1.0, "gain": 2.0, "level": 17.0}
    log_p = differentiable(model, at=at)
    with jax.enable_x64():
        batched = jax.jit(jax.vmap(jax.value_and_grad(log_p)))
        points = {name: np.array([x, x, x]) for name, x in at.items()} | {"level": np.array([17, 18, 3.0])}
        keys = jax.random.split(jax.random.key(0), 3)
        batched(points, keys)
        with compilations() as compiled:
            values, slopes = jax.device_get(batched(points, keys))
    for row in range(2):
        point = {name: column[row] for name, column in points.items()}
        assert values[row] == approx(log_value(point), 0, 0.03)
        assert {name: column[row] for name, column in slopes.items()} == approx(differences(log_value, point), 0.05)
    assert np.isnan([values[2], slopes["sd"][2]]).all() and not compiled


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("law", "level", "log_value"),
    [
        (lambda x: Gamma(x, size=3), 30, lambda x: stats.gamma.logsf(30, 3 * x)),
        (lambda x: Bernoulli(x / 50, size=20), 8, lambda x: stats.binom.logsf(7, 20, x / 50)),
        (lambda x: Poisson(x, size=2), 14, lambda x: stats.poisson.logsf(13, 2 * x)),
        (lambda x: Lognormal.from_moments(x, x), 99, lambda x: stats.norm.logsf(math.log(99 / x * 2**0.5) / 0.83255)),
    ],
)
def test_the_parameters_that_change_a_points_density(law, level, log_value):
    log_p = differentiable(lambda x: Static(jnp.sum, law(x), above=level), at={"x": 0.8})
    value, slopes = value_and_slopes(log_p, {"x": 0.85})
    assert value == approx(log_value(0.85), 0, 0.04)
    assert slopes == approx(differences(lambda c: log_value(c["x"]), {"x": 0.85}), 0.05)


@pytest.mark.slow
def test_a_failure_mode_that_was_negligible_is_not_missed_quietly():
    def model(edge):
        return Static(lambda x: jnp.where(jnp.all(x[1:4] > edge), 9.0, x[0] - edge / 4), Normal(size=8), above=5.0)

    log_p = differentiable(model, at={"edge": 4.0})
    assert value_at(log_p, {"edge": 3.9}) == approx(stats.norm.logsf(5 + 3.9 / 4), 0, 0.03)
    assert math.isnan(value_at(log_p, {"edge": 3.0}))


@pytest.mark.slow
def test_a_process_by_its_step_its_noise_its_start_and_its_threshold():
    def model(memory, sd, start, level):
        def step(x, noise):
            return jnp.where(x > -50, memory * x, 0) + noise[0]

        return Process(step, start, Normal(0, sd, size=1), score=lambda x: x, above=level, steps=8, at_end=True)

    def log_value(c):
        deviation = c["sd"] * np.linalg.norm(c["memory"] ** np.arange(8))
        return stats.norm.logsf((c["level"] - c["start"] * c["memory"] ** 8) / deviation)

    at = {"memory": 0.9, "sd": 1.0, "start": 0.0, "level": 12.0}
    moved = at | {"start": 0.1}
    log_p = differentiable(model, at=at, rel_error=0.015)
    value, slopes = value_and_slopes(lambda c, key: jax.vmap(log_p, (None, 0))(c, key[None])[0], moved)
    assert value == approx(log_value(moved), 0, 0.04) and slopes == approx(differences(log_value, moved), 0.05)


@pytest.mark.parametrize(
    ("model", "question", "at", "message"),
    [
        ("mm1b", None, {"b": 20.0}, "differentiated in b"),
        ("mm1b", None, {"epsilon": 0.1}, "Unknown constant 'epsilon'"),
        ("mm1b", None, {"eps": math.nan}, "eps must be a finite number"),
        ("mm1b", None, {}, "Give the constants"),
        ("mm1b", None, {"eps": 0.0}, "its logarithm has no slope"),
        (lambda a, unused: system(a), None, {"a": 1e-3, "unused": 1.0}, "in unused: the answer does not change"),
        (lambda a: Static(lambda x: math.exp(a) * x, Normal(), above=9), None, {"a": 1.0}, "in a: the model needs"),
        (lambda a: Static(jnp.sum, stats.t(a), above=99), None, {"a": 4.0}, "in a: the model needs"),
        ("mg1-delay", None, {"x": 100.0}, "only where it can be solved"),
    ],
)
def test_refusals(model, question, at, message):
    with pytest.raises(InputError, match=message):
        differentiable(model, question, at=at)


@pytest.mark.parametrize("top", [4.0, 4.5])
def test_a_chains_threshold_is_refused(top, written):
    model = written("dtmc const double top; module m x:[0..9] init 1; [] x>0&x<9 -> .3:(x'=x+1)+.7:(x'=x-1); endmodule")
    with pytest.raises(InputError, match="differentiated in top"):
        differentiable(model, "P=? [ F x>=top ]", at={"top": top})


@pytest.mark.slow
def test_the_threshold_of_a_count_is_refused():
    with pytest.raises(InputError, match="in level: the answer changes with it in jumps"):
        differentiable(lambda level: Static(jnp.sum, Poisson(0.8, size=2), above=level), at={"level": 13.5})


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda function: lambda x: jax.vmap(function)(jnp.ones(2))])
@pytest.mark.parametrize(
    "call",
    [
        lambda x: jaxrare.estimate("mm1b", const={"eps": x}, key=0),
        lambda x: jaxrare.estimate(Static(jnp.sum, Normal(x), above=5), key=0),
        lambda x: jaxrare.exact(jaxrare.mm1b(eps=x)),
        lambda x: jaxrare.exact(Chain(jnp.array([[1 - x, x], [0, 1]]))),
        lambda x: jaxrare.learn("mm1b", key=jax.random.key(x.astype(int))),
        lambda x: jaxrare.study("mm1b", sweep={"eps": [x]}, replications=1, key=0),
        lambda x: jaxrare.robustness("mm1b", sweep={"eps": [x]}, key=0),
        lambda x: jaxrare.tail("exponential-sum", x),
    ],
)
def test_the_other_entry_points_point_here(transform, call):
    with pytest.raises(InputError, match=r"jaxrare\.differentiable"):
        transform(call)(0.1)


@pytest.mark.slow
def test_the_design_example_finds_the_best_spread_of_its_budget():
    design = runpy.run_path(str(EXAMPLES / "design.py"))
    with jax.enable_x64():
        rates = design["spread_budget"](jax.random.key(0), rounds=1, steps=24)

    def failure(rates):
        return exact(design["plant"](rates), design["MISSION"]).value

    moves = 0.1 * (np.eye(4) - np.roll(np.eye(4), 1, axis=1))
    assert rates.sum() == approx(20) and all(failure(rates) < failure(rates + move) for move in [*moves, *-moves])
