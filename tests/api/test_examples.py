import math

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import linalg, stats
from support import EXAMPLES, SIGMAS, approx, slow

import jaxrare
from jaxrare import InputError, Process, Rules, Static, estimate
from jaxrare.laws import Normal

UP, DOWN, TOP, TIME = 1.0, 3.0, 12, 4.0


def queue():
    rules = Rules("ctmc")
    n = rules.variable("n", 0, TOP, initial=1)
    rules.command(n < TOP, (UP, {n: n + 1}))
    rules.command(n > 0, (DOWN, {n: n - 1}))
    rules.label("full", n == TOP)
    return rules


def generator():
    """Of the states before the top."""
    rates = UP * np.eye(TOP, k=1) + DOWN * np.eye(TOP, k=-1)
    return rates - np.diag(UP + DOWN * (np.arange(TOP) > 0))


def mean_steps_of_a_hit():
    inner = (UP * np.eye(TOP - 1, k=1) + DOWN * np.eye(TOP - 1, k=-1)) / (UP + DOWN)
    visits = np.linalg.inv(np.eye(TOP - 1) - inner)
    return (visits @ visits)[0, -1] / visits[0, -1]


def mean_time_of_a_hit():
    times = np.linspace(0, TIME, 401)
    density = np.array([linalg.expm(generator() * time)[1, -1] for time in times])
    return np.trapezoid(times * density) / np.trapezoid(density)


def is_mean(values, wanted, effective):
    """Particles share ancestors, so they count as fewer."""
    return abs(np.mean(values) - wanted) < SIGMAS * np.std(values) / math.sqrt(effective)


@pytest.mark.slow
@pytest.mark.exhaustive_after(2)
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "splitting"},
        slow({"method": "bfb", "max_states": 0}),
        slow({"method": "projection"}),
        slow({"method": "ensemble"}),
    ],
)
def test_a_chains_examples_have_the_law_of_its_hits(settings, unsearched):
    examples = estimate(queue(), 'P=? [ n>0 U "full" ]', rel_error=0.05, key=0, **settings).examples(2000)
    assert examples.axis == "step" and len(examples) == 2000
    assert all(each.values["n"][0] == 1 and each.values["n"][-1] == TOP for each in examples)
    steps = [each.times[-1] for each in examples]
    assert is_mean(steps, mean_steps_of_a_hit(), 1000) and not is_mean(steps, 1.1 * mean_steps_of_a_hit(), 1000)
    assert all(np.all(np.abs(np.diff(each.values["n"])) == 1) for each in examples)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["zva", "ensemble", "least-squares", "splitting", "projection"])
def test_and_so_have_their_times(method, unsearched):
    examples = estimate(queue(), f'P=? [ F<={TIME} "full" ]', method=method, rel_error=0.05, key=0).examples(2000)
    assert examples.axis == "time" and all(np.all(np.diff(each.times) > 0) for each in examples)
    assert all(each.values["n"][-1] == TOP and each.times[-1] < TIME for each in examples)
    assert is_mean([each.times[-1] for each in examples], mean_time_of_a_hit(), 1000)


@pytest.mark.slow
def test_an_ensemble_shows_no_variable_that_it_leaves_standing(unsearched):
    rules = queue()
    lamp = rules.variable("lamp", 0, 1)
    rules.command(True, (1, {lamp: 1 - lamp}))
    examples = estimate(rules, 'P=? [ n>0 U "full" ]', method="ensemble", rel_error=0.05, key=0).examples(3)
    assert list(examples[0].values) == ["n"]


MODULES = """toplevel top; top 2of3 spare first worn; spare wsp A B; first pand C either; either or D E; cut fdep F C;
A lambda=0.5; B lambda=0.8 dorm=0.3; C lambda=0.6; D lambda=0.7; E lambda=0.4; F prob=0.2; worn lambda=0.9 phases=2;"""


@pytest.mark.slow
def test_a_trees_examples_from_its_sequences_have_the_law_of_its_failures(tree):
    model, count = tree(MODULES), 4000

    def chance(condition="true", time=1):
        return jaxrare.exact(model, f'P=? [ !"failed" U<={time} "failed" & {condition} ]').value

    examples = estimate(model, 'P=? [ F<=1 "failed" ]', method="sequences", rel_error=0.05, key=0).examples(count)
    assert examples.axis == "time" and is_mean(
        [each.times[-1] < 0.6 for each in examples], chance(time=0.6) / chance(), count
    )
    for name in ("A", "B", "C", "D", "E", "F", "worn"):
        has_begun = [each.values[name][-1] > 0 for each in examples]
        assert is_mean(has_begun, chance(f"{name}>0") / chance(), count)
        assert not is_mean(has_begun, 0.06 + chance(f"{name}>0") / chance(), count)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mixture", slow("splitting")])
def test_a_static_models_examples_have_the_law_of_its_failures(method):
    model = Static(lambda load, wind: jnp.maximum(load, wind), {"load": Normal(), "wind": Normal(0, 0.97)}, above=5)
    examples = estimate(model, method=method, rel_error=0.05, key=0).examples(2000)
    loads, winds = (np.array([each.values[name] for each in examples]) for name in ("load", "wind"))
    assert examples.axis is None and np.all(np.maximum(loads, winds) >= 5)
    assert is_mean(loads, stats.norm.pdf(5) / (stats.norm.sf(5) + stats.norm.sf(5 / 0.97)), 500)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "level"), [("auto", 15.0), ("crude", 5.0)])
def test_a_processs_examples_are_bridges(method, level):
    def step(state, noise):
        return {"x": state["x"] + noise[0]}

    model = Process(step, {"x": 0.0}, Normal(size=1), score=lambda s: s["x"], above=level, steps=8, at_end=True)
    examples = estimate(model, method=method, rel_error=0.05, key=0).examples(1000)
    paths = np.array([each.values["state['x']"] for each in examples])
    assert paths.shape == (1000, 9) and np.all(paths[:, 0] == 0) and np.all(paths[:, -1] >= level)
    score = level / math.sqrt(8)
    assert is_mean(paths[:, 4], math.sqrt(2) * stats.norm.pdf(score) / stats.norm.sf(score), 500)


@pytest.mark.exhaustive_after(1)
@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("model", "settings", "name", "is_hit"),
    [
        ("gamblers-ruin", {}, "position", lambda x: x[-1] == 40),
        ("dodecahedron", {}, "failed", lambda x: x.sum() >= 3),
        (queue, {"question": 'S=? [ "full" ]'}, "n", lambda x: x.max() == TOP),
        (queue, {"question": 'S=? [ "full" ]', "method": "bfb", "max_states": 0}, "n", lambda x: x.max() == TOP),
        (queue, {"question": "P=? [ F[1,2] n=4 ]", "method": "crude"}, "n", lambda x: x[-1] == 4),
        ("two-state", {}, "x", lambda x: x.max() == 1),
        ("gaussian-walk", {}, "position", lambda x: x[-1] > 99.9),
        ("mg1-delay", {}, "position", lambda x: x[-1] >= 100),
        ("two-targets", {}, "position", lambda x: x[-1].max() >= 50),
    ],
)
def test_other_models_and_questions(model, settings, name, is_hit, unsearched):
    examples = estimate(model, rel_error=0.1, key=0, **settings).examples(30)
    assert all(is_hit(each.values[name]) for each in examples)
    assert examples._repr_png_().startswith(b"\x89PNG")


def test_they_are_drawn_by_the_command_and_on_a_users_axes(run, tmp_path):
    status, out, _ = run("estimate mm1b --out pictures")
    assert status == 0 and "solved" in out and (tmp_path / "pictures/failures.png").stat().st_size > 10_000
    examples, axes = estimate("mm1b", key=0).examples(3), Figure().subplots()
    assert examples.figure(axes=axes) is axes.figure and axes.get_ylabel() == "n"
    assert examples.figure(size=(3, 2)).get_size_inches() == approx([3, 2])
    with pytest.raises(InputError, match="Unknown name 'm'"):
        examples.figure(["m"])


def test_refusals():
    with pytest.raises(InputError, match="No sampled path hit"):
        estimate("mm1b", method="crude", paths=100, key=0).examples()
    with pytest.raises(InputError, match="count must be"):
        estimate("mm1b", key=0).examples(0)
    with pytest.raises(InputError, match="one by one"):
        estimate(
            jaxrare.load(EXAMPLES / "mm1b.pm", const={"b": 4, "eps": 0.1}), '2 * P=? [ F "full" ]', key=0
        ).examples()
