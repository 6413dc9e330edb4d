"""Files written by earlier releases. They are never regenerated: a new format adds a folder beside them."""

import json
import math
import shutil

import numpy as np
import pytest
from support import ROOT, approx

import jaxrare
from jaxrare import Proposal, Study, Total, load
from jaxrare.api.choosing import job_for
from jaxrare.families.markov.fingerprint import fingerprint

FORMAT_1, FORMAT_2 = ROOT / "tests/data/format-1", ROOT / "tests/data/format-2"


def test_a_proposal_of_format_1():
    proposal = Proposal.load(FORMAT_1 / "proposal.npz")
    assert (proposal.matrix.toarray().tolist(), proposal.start.tolist()) == ([[0.25, 0.75], [0, 1]], [0.5, 0.5])


def test_a_study_of_format_1(tmp_path):
    study, manifest = Study.load(FORMAT_1 / "study"), json.loads((FORMAT_1 / "study/manifest.json").read_text())
    assert study.to_dict()["points"] == manifest["points"]
    assert 10 ** study.points[0]["log10_exact"] == approx(1 / 40)
    assert len(study.plot(tmp_path)) == 4


@pytest.mark.parametrize(
    ("question", "saved"),
    [
        ("P=? [ F<=3 x=9 ]", "9aa84c301714a474"),
        ("P=? [ x>0 U x/9>=1 ]", "6b8e5409ff26df0e"),
        ("T=? [ F x=9 ]", "473ad23a638fc79b"),
        (Total(1, steps=5), "c4117f98766c0ab4"),
    ],
)
def test_a_study_of_format_1_still_knows_its_rules(question, saved):
    def fingerprint_at(eps):
        model = load(ROOT / "tests/data/operators.sm", const={"eps": eps})
        return fingerprint(model, job_for(model, question, None, 0, math.inf, None).question, "")

    assert fingerprint_at(0.01) == saved != fingerprint_at(0.02)


def test_a_study_of_format_2(tmp_path):
    study, manifest = Study.load(FORMAT_2 / "study"), json.loads((FORMAT_2 / "study/manifest.json").read_text())
    assert [study.to_dict()[name] for name in ("points", "comparisons")] == [
        manifest["points"],
        manifest["comparisons"],
    ]
    assert [point["factors"]["method"] for point in study.points] == ["ce", "vm"]
    assert len(study.plot(tmp_path)) == 5


@pytest.mark.slow
def test_a_checkpoint_of_format_2_is_resumed(tmp_path):
    folder = shutil.copytree(FORMAT_2 / "unfinished", tmp_path / "study")
    (saved,) = (np.load(path)["estimate"] for path in folder.rglob("*.npz"))
    design = {"const": {"b": 4}, "sweep": {"eps": [0.25], "method": ["ce", "vm"]}, "options": {"paths": 1000}}
    resumed = jaxrare.study("mm1b", **design, replications=3, key=0, out=folder)
    assert resumed.arrays["estimate"][0].tolist() == saved.tolist() and resumed.arrays["hits"].all()
