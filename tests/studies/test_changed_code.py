import optax
import pytest

import jaxrare
from jaxrare import InputError, Study
from jaxrare.runtime.user_code import code_digest

SOURCE = """
import functools, jax, numpy as np
FLOOR, TABLE, SETTINGS, calls = 1e-3, np.arange(3), {"power": 1}, []

@jax.jit
def helper(x):
    return x * TABLE[1] ** SETTINGS["power"]

class Part:
    scale = 2
    def __call__(self, x):
        return self.scale * x

def make(shift):
    def rule(proposal, counts, share=0.5):
        "The first words."
        calls.append(1)
        mixed = share * helper(counts.weight) + FLOOR  # A comment.
        return Part()(mixed) + shift
    return rule

rule = make(0.0)
"""


def rule_in(source):
    exec(compile(source, "rule.py", "exec"), names := {})
    return names["rule"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("+ FLOOR", "- FLOOR"),
        ("1e-3", "1e-4"),
        ("arange(3)", "arange(1, 4)"),
        ('"power": 1', '"power": 2'),
        ("x * TABLE", "x / TABLE"),
        ("scale = 2", "scale = 3"),
        ("self.scale * x", "self.scale + x"),
        ("share=0.5", "share=0.6"),
        ("make(0.0)", "make(0.1)"),
        ("counts.weight", "counts.squared_weight"),
    ],
)
def test_what_a_function_computes_changes_its_digest(old, new):
    assert code_digest(rule_in(SOURCE.replace(old, new))) != code_digest(rule_in(SOURCE))


@pytest.mark.parametrize(
    ("old", "new"),
    [("A comment", "Another"), ("The first", "Other"), ("mixed", "blend"), ("def make", "\n\ndef make"), ("[]", "[1]")],
)
def test_how_it_is_written_does_not(old, new):
    assert old in SOURCE and code_digest(rule_in(SOURCE.replace(old, new))) == code_digest(rule_in(SOURCE))


def test_a_set_that_holds_its_own_reader_has_a_digest():
    def make(scale):
        def rule(x):
            return scale * x * len(known)

        known = {rule}
        return rule

    assert code_digest(make(1)) == code_digest(make(1)) != code_digest(make(2))


@pytest.mark.parametrize("installed", [False, True])
def test_a_package_outside_the_usual_folders_is_known_by_its_record(tmp_path, installed, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    if installed:
        (tmp_path / "helpers-1.0.dist-info").mkdir()
    digests = set()
    for text in ("def f(x): return x", "def f(x): return -x"):
        exec(compile(text, tmp_path / "helpers/__init__.py", "exec"), found := {})
        digests.add(code_digest(found["f"]))
    assert len(digests) == (1 if installed else 2)


def test_an_optimiser_is_known_by_its_settings():
    same, *others = (
        optax.adam(0.1),
        optax.adam(0.2),
        optax.adam(0.1, b1=0.8),
        optax.sgd(0.1),
        optax.adam(optax.linear_schedule(0.1, 0, 9)),
    )
    assert code_digest(same) == code_digest(optax.adam(0.1)) and len(set(map(code_digest, [same, *others]))) == 5


MODEL = """
import jaxrare
def margin(x):
    return x[0] + x[1]
def model(level=3.0):
    return jaxrare.Static(margin, jaxrare.laws.Exponential([1, 1]), above=level)
"""


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("text", "old", "new", "design", "message"),
    [
        (SOURCE, "1e-3", "1e-4", {"model": "mm1b", "method": "own.py:rule", "sweep": {"b": [4]}}, "method's code"),
        (MODEL, "+ x[1]", "* x[1]", {"model": "own.py:model", "sweep": {"level": [3]}}, "model's code"),
    ],
    ids=["rule", "model"],
)
def test_a_study_is_not_resumed_with_other_code(tmp_path, monkeypatch, text, old, new, design, message):
    def run(text, replications):
        (tmp_path / "own.py").write_text(text)
        return jaxrare.study(**design, options={"paths": 500}, replications=replications, key=0, out="study")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Study, "plot", lambda self, folder: (folder / "sweep.png").touch())
    run(text, 2)
    with pytest.raises(InputError, match=f"differs in the {message}"):
        run(text.replace(old, new), 2)
    assert run("# Only a comment is new.\n" + text, 2).arrays["hits"].shape == (1, 2)


READING = """
import json, jax.numpy as jnp, jaxrare
class Data:
    def __init__(self):
        self._loads = json.load(open("loads.json"))
def model(level=3.0):
    data = Data()
    return jaxrare.Static(lambda x: x @ jnp.array(data._loads), jaxrare.laws.Exponential([1, 1]), above=level)
"""


def test_a_study_knows_a_model_by_what_it_computes(tmp_path, monkeypatch):
    def run(text, loads, replications):
        (tmp_path / "own.py").write_text(text)
        (tmp_path / "loads.json").write_text(loads)
        design = {"sweep": {"level": [3]}, "method": "crude", "replications": replications}
        return jaxrare.study("own.py:model", **design, key=0, out="study")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Study, "plot", lambda self, folder: (folder / "sweep.png").touch())
    run(READING, "[1.0, 1.0]", 2)
    for replications in (2, 3):
        with pytest.raises(InputError, match="differs in the model's code or data"):
            run(READING, "[1.0, 1.0000001]", replications)
    assert run(READING.replace("jnp.array(", "jnp.asarray("), "[1.0, 1.0]", 3).arrays["hits"].shape == (1, 3)
