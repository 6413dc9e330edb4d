import json
import signal
import subprocess
import sys

import pytest
from support import approx, slow, strict_json

from jaxrare.papers.reproduce import EXPERIMENTS
from jaxrare.paths.runner import Runner


def test_estimate_keys(run):
    result = strict_json(run, "estimate mm1b --const b=400,eps=1/100 --method swap --paths 1e4 --seed 9007199254740993")
    promised = """estimate log10_estimate interval rel_error_per_path paths hits truncated steps states_enumerated
        method seed seconds verdict warnings versions"""
    assert set(promised.split()) <= result.keys() and set(result["seconds"]) >= {"compile", "learn", "sample"}
    assert result["log10_estimate"] == approx(-796.2628, abs=0.002) and result["interval"][1] > 0
    assert (result["paths"], result["seed"]) == (10_000, 2**53 + 1)


@pytest.mark.slow
def test_a_saved_proposal_gives_the_same_estimate(run):
    learned = strict_json(
        run, "estimate mm1b --method ce --option iterations=3,paths=2e4 --save-proposal q --paths 5000"
    )
    again = strict_json(run, "estimate mm1b --proposal q --paths 5000")
    assert again["estimate"] == approx(learned["estimate"], rel=1e-12) and len(learned["history"]) == 3
    assert strict_json(run, "exact mm1b --proposal q")["rel_error_per_path"] == approx(
        learned["exact"]["rel_error_per_path"]
    )


def test_exact_keys(run):
    result = strict_json(run, "exact mm1b --const b=2 --const eps=0.25 --start 0=0.5,1=0.5")
    assert (result["value"], result["states"]) == (approx(0.125), 3)
    assert strict_json(run, "exact mm1b --const eps=0")["log10_value"] is None


@pytest.mark.slow
def test_study(run):
    command = "study mm1b --const b=6 --sweep eps=1/5,0.05 --replications 4 --option paths=2000 --out s"
    status, out, err = run(command)
    assert status == 0 and "support lost" in out and "100% 0:00:00 left" in err
    point = strict_json(run, command)["points"][1]
    assert point["const"] == {"b": 6, "eps": 0.05} and point["support_lost"] == 0
    assert set(point["rel_error_per_path"]) == {"q10", "median", "q90", "max"}


@pytest.mark.parametrize(
    ("command", "text"),
    [
        ("models", "b=20,eps=0.1"),
        ("estimate mm1b --const b=400,eps=0.01", "e-797"),
        ("estimate mm1b --method crude --paths 1", "upper bound"),
        ("estimate mm1b --const eps=0", "exactly 0"),
        ("estimate mm1b --method ce --time-limit 0.0001", "ended the learning"),
        ("estimate mm1b --sensitivities", "d/d eps"),
        ("reproduce", "finite-horizon"),
        ("exact mm1b --method uniform --const b=30,eps=0.3 --moments 2,9", "moment 9"),
    ],
)
def test_text(run, command, text):
    status, out, _ = run(command)
    assert status == 0 and text in " ".join(out.split())


def test_a_model_file_that_prints_does_not_spoil_the_json(run, tmp_path):
    (tmp_path / "m.py").write_text("import jaxrare\nprint('hello')\ndef model():\n    return jaxrare.mm1b(2, 0.25)\n")
    assert strict_json(run, "exact m.py:model")["value"] == approx(0.25)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("estimate mm1c", "Did you mean 'mm1b'"),
        ("estimate nowhere.tra", "Cannot read nowhere.tra"),
        ("estimate mm1b --const b", "NAME=VALUE"),
        ("estimate mm1b --const b=2,b=3", "twice"),
        ("estimate mm1b --const eps=nan", "eps must be"),
        ("estimate mm1b --paths many", "--paths"),
        ("estimate mm1b --time-limit 0", "time_limit"),
        ("estimate mm1b --type mdp", "model type"),
        ("estimate mm1b --proposal none.npz", "Cannot read"),
        ("estimate mm1b --save-proposal no/folder", "Cannot write"),
        ("estimate mm1b --frobnicate", "No such option"),
        ("reproduce table-9", "Unknown experiment"),
        ("estimate mm1b --processes 2", "give all of"),
        ("exact mm1b --moments 2", "belong to a proposal"),
        ("study mm1b --sweep eps --replications 2 --out s", "--sweep takes"),
    ],
)
def test_bad_input_exits_with_2(run, command, message):
    status, out, err = run(command + " --json")
    assert (status, out) == (2, "") and message in err and "Traceback" not in err


def test_help_does_not_import_jax():
    process = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxrare", "--help"], capture_output=True, text=True, check=True
    )
    assert "estimate" in process.stdout and "jaxlib" not in process.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_gives_the_estimate_so_far(run, monkeypatch, number):
    def signalling(runner, count):
        real(runner, count)
        if runner.paths > 10**5:
            signal.raise_signal(number)

    real = Runner._round
    monkeypatch.setattr(Runner, "_round", signalling)
    result = strict_json(run, "estimate mm1b --method swap --paths 1e13")
    assert (result["partial"], result["stopped_by"]) == (True, "interrupt") and "partial" in result["warnings"][0]
    assert 10**5 < result["paths"] < 10**9 and result["estimate"] == approx(result["exact"]["value"], rel=0.01)
    assert not strict_json(run, "estimate mm1b --method swap --paths 1e4")["partial"]


QUICKEST = ("moment-orders", "network-efficiency")


@pytest.mark.parametrize("name", [x if x in QUICKEST else slow(x) for x in EXPERIMENTS])
@pytest.mark.slow_after_first
@pytest.mark.exhaustive_after(3)
def test_reproductions(run, name):
    rows = [
        row for table in strict_json(run, f"reproduce {name} --quick --out figures")["tables"] for row in table["rows"]
    ]
    # The traps are meant to be wrong, and they say so.
    doubted = ("suspect", "unreliable", "lost support", " hits")
    known = [row for row in rows if row["exact"] and not any(word in row["note"] for word in doubted)]
    known += [row for row in rows if "exponential" in row["case"]]
    known = [row for row in known if "ratio" not in row["case"]]
    assert known and [row["ours"] for row in known] == approx([row["exact"] for row in known], rel=0.25)
    assert all(row["ours"] == row["paper"] for row in rows if isinstance(row["paper"], bool))


@pytest.mark.slow
@pytest.mark.exhaustive_after(0)
def test_the_benchmark_records_the_hardware(run, tmp_path):
    status, out, _ = run("benchmark --seconds 0.3 --out speed.json")
    saved = json.loads((tmp_path / "speed.json").read_text())
    assert status == 0 and saved["hardware"]["processor"] in out and saved["format_version"] == 1
    assert all(case["right"] and case["steps_per_second"] > 0 for case in saved["cases"])
