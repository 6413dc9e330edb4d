"""Files written by earlier releases. They are never regenerated: a new format adds a folder beside them."""

import json

from support import ROOT, approx

from jaxrare import Proposal, Study

FORMAT_1 = ROOT / "tests/data/format-1"


def test_a_proposal_of_format_1():
    proposal = Proposal.load(FORMAT_1 / "proposal.npz")
    assert (proposal.matrix.toarray().tolist(), proposal.start.tolist()) == ([[0.25, 0.75], [0, 1]], [0.5, 0.5])


def test_a_study_of_format_1(tmp_path):
    study, manifest = Study.load(FORMAT_1 / "study"), json.loads((FORMAT_1 / "study/manifest.json").read_text())
    assert study.to_dict()["points"] == manifest["points"]
    assert 10 ** study.points[0]["log10_exact"] == approx(1 / 40)
    assert len(study.plot(tmp_path)) == 4
