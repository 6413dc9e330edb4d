"""A user's own method, in each of the three forms that it may prepare."""

import json
import math
import re
import signal
import sys
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies
from support import ROOT, agrees, approx, queue_probability, seeds

import jaxrare
from jaxrare import Draws, InputError
from jaxrare.cli import main
from jaxrare.engine import HIT, MISS, RUNNING, Step

_PAGE = (ROOT / "docs/extending.md").read_text(encoding="utf-8")
EXAMPLE = re.search(r"## Your own method.*?```python\n(.*?)```", _PAGE, re.DOTALL)[1]
_uniforms = jax.jit(jax.vmap(jax.random.uniform))


@dataclass(frozen=True)
class Within:
    """An exponential variable is below eps: its density at a uniform point there, times eps."""

    name = "within"
    bias: float = 1.0
    batch_size: int = 1000

    def prepare(self, task, key):
        eps = task.model.below
        return Draws(
            lambda keys: math.log(self.bias * eps) - eps * np.asarray(_uniforms(keys)), batch_size=self.batch_size
        )


def exact_error(eps):
    return math.sqrt(eps * -math.expm1(-2 * eps) / 2 / math.expm1(-eps) ** 2 - 1)


@dataclass
class Preparing:
    """Whatever `make(task, key)` gives."""

    make: object = field(compare=False)
    name = "mine"

    def prepare(self, task, key):
        return self.make(task, key)


def drawing(draw, **more):
    return Preparing(lambda task, key: Draws(draw, **more))


class Queue(NamedTuple):
    p: float
    q: float

    def start(self):
        return 1

    def step(self, level, stream):
        up = stream.uniform() < self.q
        level = level + jnp.where(up, 1, -1)
        ratio = jnp.where(up, self.p / self.q, (1 - self.p) / (1 - self.q))
        return Step(level, jnp.log(ratio), jnp.where(level == 8, HIT, jnp.where(level == 0, MISS, RUNNING)))


@pytest.fixture
def run_command(tmp_path, monkeypatch, capsys):
    def run(*words):
        monkeypatch.setattr(sys, "argv", ["jaxrare", *words, "--json"])
        with pytest.raises(SystemExit) as stopped:
            main()
        out, err = capsys.readouterr()
        return err if stopped.value.code else json.loads(out)

    monkeypatch.chdir(tmp_path)
    return run


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_example_runs_from_the_command_line(run_command, tmp_path):
    assert len(EXAMPLE.splitlines()) < 60
    (tmp_path / "directional.py").write_text(EXAMPLE)
    method = "--method", "directional.py:Directional"
    result = run_command("estimate", "directional.py:routes", *method, "--option", "halvings=40", "--paths", "1e5")
    assert (result["method"], result["verdict"], result["steps"]) == ("directional", "ok", 40 * 100_000)
    assert abs(result["estimate"] / (2 * math.exp(-30) - math.exp(-45)) - 1) < 2.3 * result["rel_error"] < 0.2
    refusal = run_command("estimate", "mm1b", *method)
    assert re.search(r"directional.py, line \d+: .*needs exponential inputs", refusal)
    assert "Did you mean 'Directional'" in run_command("estimate", "mm1b", "--method", "directional.py:Direction")


@settings(max_examples=10)
@given(seeds, strategies.floats(0.01, 5))
def test_draws_agree_with_the_exact_value_and_variance(seed, eps):
    result = jaxrare.estimate("exponential", const={"eps": eps}, method=Within(), paths=4000, key=seed)
    assert agrees(result, math.log10(-math.expm1(-eps)), exact_error(eps))
    assert result.rel_error_per_path == approx(exact_error(eps), rel=0.1)


def test_the_verdict_needs_evidence():
    def verdict(bias, **more):
        return jaxrare.estimate("exponential", method=Within(bias), paths=2000, key=0, **more).verdict

    assert (verdict(1), verdict(1.01)) == ("ok", "unreliable")
    assert verdict(1, max_states=0) == verdict(1.01, max_states=0) == "suspect"
    # A bound on the draws says nothing of their bias.
    assert verdict(0.5, max_states=0, interval="bounded", weight_bound=0.02) == "suspect"
    heavy = drawing(lambda keys: -0.9 * np.log(_uniforms(keys)))
    found = jaxrare.estimate("exponential", method=heavy, paths=20_000, max_states=0, key=0)
    assert found.verdict == "unreliable" and "tail index" in found.warnings[0]


def test_a_draw_depends_on_neither_batches_nor_devices():
    run = {"const": {"eps": 2}, "paths": 2500, "key": 3}
    usual = jaxrare.estimate("exponential", method=Within, **run)
    other = jaxrare.estimate("exponential", method=Within, options={"batch_size": 77}, devices=jax.devices()[:1], **run)
    assert (other.paths, other.estimate, other.interval) == (2500, approx(usual.estimate), approx(usual.interval))
    logs = other.weights().log_weights
    assert np.exp(logs).mean() == approx(usual.estimate) and np.array_equal(usual.weights(99).log_weights, logs[:99])


def test_it_stops_by_the_usual_rules():
    goal = jaxrare.estimate("exponential", const={"eps": 3}, method=Within(), rel_error=0.01, key=0)
    assert goal.stopped_by == "rel_error" and 0.007 < goal.rel_error <= 0.01
    assert jaxrare.estimate("exponential", method=Within(), time_limit=0.3, key=0).stopped_by == "time_limit"
    nothing = jaxrare.estimate("exponential", method=drawing(lambda keys: np.full(1000, -np.inf)), paths=10, key=0)
    assert (nothing.verdict, nothing.interval) == ("unreliable", (0, 1))


def test_a_sampler_is_judged_against_the_model():
    run = {"const": {"b": 8, "eps": 0.1}, "paths": 20_000, "key": 0}
    right, wrong = (
        jaxrare.estimate("mm1b", method=Preparing(lambda *_, p=p: Queue(p, 0.9)), **run) for p in (0.1, 0.11)
    )
    assert right.exact["value"] == approx(float(queue_probability(8, 0.1)))
    assert (right.method, right.verdict, wrong.verdict) == ("mine", "ok", "unreliable")


@pytest.mark.slow
def test_a_proposal_gets_every_check_and_may_be_learned():
    def learn(task, key):
        assert task.seconds == math.inf and isinstance(task.question, jaxrare.Reach)
        return jaxrare.learn(task.model, task.question, key=key, options={"iterations": 2, "paths": 2000}).proposal

    result = jaxrare.estimate("mm1b", const={"b": 6}, method=Preparing(learn), paths=2000, key=0)
    assert result.method == "mine" and result.proposal is not None
    assert agrees(result, math.log10(queue_probability(6, 0.1)), result.exact["rel_error_per_path"])


def test_a_proposal_serves_a_long_run_share():
    chain = jaxrare.Chain([[0.999, 0.001], [0.5, 0.5]])
    result = jaxrare.estimate(chain, jaxrare.LongRun(1), method=Preparing(lambda *_: np.full((2, 2), 0.5)), key=0)
    assert result.estimate == approx(0.001 / 0.501, rel=2.3 * result.rel_error) and result.verdict == "ok"


def test_its_study_is_resumed_and_kept_apart(tmp_path, monkeypatch):
    monkeypatch.setattr(jaxrare.Study, "plot", lambda self, folder: (folder / "sweep.png").touch())
    keys, design = [], {"sweep": {"eps": [0.5, 2]}, "replications": 4, "batch_size": 2, "key": 0}

    def make(task, key):
        keys.append(tuple(jax.random.key_data(key).tolist()))
        if len(keys) == 5:
            signal.raise_signal(signal.SIGINT)
        return Within().prepare(task, key)

    with pytest.raises(KeyboardInterrupt):
        jaxrare.study("exponential", method=Preparing(make), out=tmp_path, **design)
    resumed = jaxrare.study("exponential", method=Preparing(make), out=tmp_path, **design)
    unbroken = jaxrare.study("exponential", method=Within(), **design)
    assert (len(keys), len(set(keys))) == (9, 8)
    assert np.array_equal(resumed.arrays["estimate"], unbroken.arrays["estimate"])
    assert resumed.points[1]["log10_exact"] == approx(math.log10(-math.expm1(-2)))
    jaxrare.study("exponential", method=Within(), out=tmp_path / "within", **design)
    with pytest.raises(InputError, match="differs in options"):
        jaxrare.study("exponential", method=Within(2.0), out=tmp_path / "within", **design)


def test_robustness_weighs_it():
    found = jaxrare.robustness("exponential", method=Within(), sweep={"eps": [1, 0.1, 0.01, 0.001]}, paths=5000, key=0)
    assert found.evidence["VRE"] == "supported"
    assert found.points[0].metrics["relative_moment_2"]["value"] == approx(1 + exact_error(1) ** 2, rel=0.01)


class Nameless:
    def prepare(self, task, key):
        raise AssertionError


@pytest.mark.parametrize(
    ("method", "more", "message"),
    [
        (3, {}, "a name, an update rule, or an object"),
        (Preparing, {}, "cannot be made from its options alone: missing .*'make'"),
        (Nameless(), {}, "needs a name"),
        (Within(), {"options": {"bais": 2}}, "Did you mean 'bias'"),
        (Within(), {"options": {"batch_size": 0.5}}, "batch_size must be a whole number"),
        (Within(), {"proposal": jaxrare.laws.Exponential(3)}, "cannot use a proposal"),
        (Within(), {"interval": "wilson"}, "'wilson' is for"),
        (Within(), {"weight_bound": 1e-9}, "above the bound"),
        (Preparing(lambda *_: None), {}, "must prepare Draws"),
        (Preparing(lambda *_: lambda keys: keys), {}, "must prepare Draws"),
        (drawing(lambda keys: np.random.default_rng(0).normal(size=50), batch_size=50), {}, "same batch twice"),
        (drawing(lambda keys: np.where(np.arange(50) % 2, -np.inf, -3.0), batch_size=50), {}, "same batch twice"),
        (drawing(lambda keys: np.zeros(3)), {}, r"shape \[1000\], not float64\[3\]"),
        (drawing(lambda keys: np.ones(1000, bool)), {}, "must be floats"),
        (drawing(lambda keys: np.full(1000, np.nan)), {}, "nan as the log of draw number 0"),
        (drawing(lambda keys: (np.zeros(1000), -1)), {}, "negative"),
        (drawing(lambda keys: (np.zeros(1000), np.ones(2))), {}, "logs and steps"),
    ],
)
def test_bad_methods_are_refused(method, more, message):
    with pytest.raises(InputError, match=message):
        jaxrare.estimate("exponential", method=method, paths=100, key=0, **more)
