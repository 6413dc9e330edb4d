"""All the properties of a file, ranges of constants, and answers that need no sample."""

import json
import math
import subprocess
import sys

import pytest
from support import approx, strict_json

import jaxrare
from jaxrare.families.markov.solvers import answers

MODEL = (
    """ctmc const double rate; module m x : [0..1]; [] x=0 -> rate : (x'=1); endmodule rewards x=1 : 2; endrewards"""
)
PROPERTIES = """const double T;
"fails": P<0.5 [ F<=T x=1 ]
"$x^$\x1b[2J": R=? [ I=T ]
P=? [ G F x=1 ]
T=? [ F x=1 ]
R=? [ C ]
"""
ASKED = "m.sm --properties p.props --const"


@pytest.fixture(autouse=True)
def files(tmp_path):
    (tmp_path / "m.sm").write_text(MODEL)
    (tmp_path / "p.props").write_text(PROPERTIES)


@pytest.fixture
def listings(monkeypatch):
    calls, listed = [], answers.listed
    monkeypatch.setattr(answers, "listed", lambda *arguments: calls.append(1) or listed(*arguments))
    return calls


@pytest.mark.parametrize(("command", "key"), [("exact", "value"), ("estimate", "estimate")])
def test_every_property_is_answered_from_one_listing(run, listings, command, key):
    fails, reward, ltl, time, endless = strict_json(run, f"{command} {ASKED} rate=2,T=0.1")["answers"]
    assert (fails["result"][key], fails["result"]["holds"]) == (approx(-math.expm1(-0.2)), True) and len(listings) == 1
    assert (reward["result"][key], time["result"][key]) == (approx(-2 * math.expm1(-0.2)), approx(0.5))
    assert ltl["result"] is None and "p.props, line 4" in ltl["refused"] and ltl["name"] == "3"
    assert (endless["result"][key], endless["result"]["infinite"]) == (None, True)
    status, out, _ = run(f"{command} {ASKED} rate=2,T=0.1")
    assert status == 0 and "3: refused." in out and "\x1b" not in out


def test_ranges_give_curves(run, listings, tmp_path):
    table = strict_json(run, f"exact {ASKED} T=0:0.1:0.3,rate=1:2 --plot curves.png")
    found = {(row["name"], *row["const"].values()): row["result"] for row in table["answers"]}
    for time in (0, 0.1, 0.2, 0.3):
        assert found["fails", time, 2]["value"] == approx(-math.expm1(-2 * time))
    assert [name for name in found if name[0] in "34"] == [("3", 0, 1), ("4", 1), ("4", 2)]
    assert table["swept"] == ["T", "rate"] and (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")
    listings.clear()
    jaxrare.exact_all(tmp_path / "m.sm", properties=tmp_path / "p.props", const={"rate": 1}, sweep={"T": range(5)})
    assert len(listings) == 1


def test_a_point_that_fails_does_not_stop_the_rest(run):
    rows = strict_json(run, f"estimate {ASKED} T=-1:1,rate=1 --property fails")["answers"]
    assert [bool(row["refused"]) for row in rows] == [True, False, False]


def test_samples_fill_a_table_too(run):
    flags = "--property fails --method crude --max-states 0 --paths 1e4"
    rows = strict_json(run, f"estimate {ASKED} T=0.5:0.5:1,rate=1 {flags}")["answers"]
    assert [row["result"]["holds"] for row in rows] == [True, False] and rows[0]["result"]["paths"] == 10_000


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("T=3:1,rate=1", "rises"),
        ("T=0:0:1,rate=1", "rises"),
        ("T=0:1e-9:1,rate=1", "at most 10,000"),
        ("T=0:1,rat=1", "Unknown constant 'rat'"),
        ("T=1,rate=1 --plot a.png", "a range"),
        ("T=0:1,rate=1 --plot nowhere/a.png", "Cannot write"),
        ("T=1,rate=1 --save-proposal q", "for one property"),
        ("T=1,rate=1 --property 3 --all", "LTL"),
        ("T=1,rate=1 --start x=2", "from 0 to 1"),
    ],
)
def test_bad_input(run, flags, message):
    status, out, error = run(f"estimate {ASKED} {flags}")
    assert (status, out) == (2, "") and message in error


@pytest.mark.parametrize("command", ["exact", "estimate"])
def test_what_is_solved_imports_no_jax(tmp_path, command):
    arguments = [sys.executable, "-X", "importtime", "-m", "jaxrare", command, *ASKED.split(), "T=1,rate=1", "--json"]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "scipy" in imported and "jax" not in imported and len(json.loads(done.stdout)["answers"]) == 5
