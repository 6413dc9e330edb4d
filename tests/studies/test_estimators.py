"""Studies whose draws are not single paths: repetitions of splitting, and the cycles of a ratio."""

import math
import shutil

import jax
import numpy as np
import pytest
from support import ROOT, SIGMAS, approx, queue_probability, slow

import jaxrare
from jaxrare import InputError, LongRun, MeanTime, Rules, Study
from jaxrare.numerics.streams import fold_in, key_data_of


def plant(eps=0.1):
    rules = Rules("ctmc")
    x = rules.variable("x", 0, 3)
    rules.command(x < 3, (eps, {x: x + 1}))
    rules.command(x > 0, (1, {x: x - 1}))
    rules.label("down", x == 3)
    return rules


def share_down(eps):
    return eps**3 / (1 + eps + eps**2 + eps**3)


def time_to_down(eps):
    return 3 / eps + 2 / eps**2 + 1 / eps**3


def assert_centred(study, values):
    for estimates, errors, value in zip(
        study.arrays["estimate"], study.arrays["rel_error_per_path"], values, strict=True
    ):
        error = math.sqrt(np.mean(errors**2) / study.manifest["paths"] / len(estimates))
        assert len(set(estimates)) == len(estimates)
        assert estimates.mean() == approx(value, rel=SIGMAS * error) and SIGMAS * error < 0.2


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(Study, "plot", lambda self, folder: (folder / "sweep.png").touch())


@pytest.mark.slow
@pytest.mark.exhaustive
def test_splitting_is_studied_and_extended(tmp_path):
    design = {"const": {"b": 7}, "method": "splitting", "paths": 8000, "key": 2}
    jaxrare.study("mm1b", sweep={"eps": [0.3]}, replications=2, out=tmp_path, **design)
    study = jaxrare.study("mm1b", sweep={"eps": [0.3, 0.2]}, replications=3, out=tmp_path, **design)
    assert_centred(study, [float(queue_probability(7, eps)) for eps in (0.3, 0.2)])
    key = fold_in(fold_in(key_data_of(2), np.array(0.3).view(np.uint64)), 2)
    alone = jaxrare.estimate(jaxrare.mm1b(7, 0.3), method="splitting", paths=8000, key=key, devices=jax.devices()[:1])
    assert (study.arrays["estimate"][0, 2], study.arrays["verdict"][0, 2]) == (approx(alone.estimate), alone.verdict)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("question", "exact", "method", "max_states"),
    [
        (LongRun("down"), share_down, "bfb", 100),
        (MeanTime("down"), time_to_down, "bfb", 100),
        slow(LongRun("down"), share_down, "auto", 0),
        slow(LongRun("down"), share_down, "splitting", 0),
        slow(MeanTime("down"), time_to_down, "auto", 100),
    ],
)
@pytest.mark.usefixtures("unsearched")
def test_ratios_are_studied(question, exact, method, max_states):
    values, design = [0.05, 0.02], {"replications": 3, "paths": 4000, "max_states": max_states, "key": 0}
    study = jaxrare.study(plant, question, sweep={"eps": values}, method=method, **design)
    assert_centred(study, map(exact, values))
    assert study.manifest["cycles"] and not study.arrays["truncated"].any()
    if max_states:
        assert [point["log10_exact"] for point in study.points] == approx([math.log10(exact(x)) for x in values])


def test_a_share_is_told_from_a_probability_and_from_another_share(tmp_path):
    def run(question, leaving=0.5):
        def chain(eps):
            return jaxrare.Chain([[1 - eps, eps], [leaving, 1 - leaving]])

        return jaxrare.study(chain, question, sweep={"eps": [0.01]}, replications=1, method="bfb", out=tmp_path, key=0)

    run(LongRun(1))
    for other in ((LongRun(0),), (LongRun(1), 0.4), (jaxrare.Reach(1, steps=2),)):
        with pytest.raises(InputError, match="the model"):
            run(*other)


def test_a_saved_study_of_direct_sums_goes_on_as_it_began(tmp_path):
    shutil.copytree(ROOT / "tests/data/format-1/direct-sums", tmp_path / "study")
    saved, design = Study.load(tmp_path / "study"), {"method": "bfb", "sweep": {"eps": [0.9]}, "key": 0}
    more = jaxrare.study(plant, MeanTime("down"), replications=4, out=tmp_path / "study", **design)
    assert "cycles" not in more.manifest and np.array_equal(more.arrays["estimate"][:, :2], saved.arrays["estimate"])
    assert more.arrays["rel_error_per_path"] == approx(np.full((1, 4), saved.arrays["rel_error_per_path"][0, 0]))
