"""A time limit only stops a run, and holds where a step cannot be interrupted. Limits are loose, for a busy machine."""

import itertools
import json
import subprocess
import sys
from types import SimpleNamespace

import pytest
from support import EXAMPLES

import jaxrare
from jaxrare.runtime import peers
from jaxrare.smc.runner import Runner

ENDLESS = """
import time

def model():
    time.sleep(600)
"""


@pytest.mark.slow
def test_the_command_answers_and_shows_progress_whatever_it_is_stuck_in(tmp_path):
    (tmp_path / "endless.py").write_text(ENDLESS)
    command = [sys.executable, "-m", "jaxrare", "estimate", "endless.py:model", "--time-limit", "1", "--json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120, check=True)
    result = json.loads(done.stdout)
    assert (result["verdict"], result["paths"], result["interval"]) == ("unreliable", 0, [0, None])
    assert result["stopped_by"] == "time_limit" and "--time-limit" in result["warnings"][0]
    assert " s] " in done.stderr.splitlines()[0]


@pytest.mark.slow
def test_paths_that_are_too_long_for_the_time_are_cut_and_reported():
    rules = jaxrare.Rules("dtmc")
    x = rules.variable("x", 0, 2)
    rules.command(x < 2, (1.0, {x: 1 - x}))
    limits = {"max_states": 0, "max_steps": 5 * 10**8, "time_limit": 1}
    result = jaxrare.estimate(rules, jaxrare.Reach(x == 2), method="crude", key=0, **limits)
    assert result.truncated == result.paths and result.verdict == "unreliable" and result.steps < 10**8 * result.paths


@pytest.mark.parametrize("method", ["splitting", "projection", "auto"])
@pytest.mark.slow_after_first
@pytest.mark.slow
def test_the_answer_is_the_same_on_a_slow_machine_unless_it_names_the_limit(method, monkeypatch):
    model, limit = jaxrare.load(EXAMPLES / "tandem-overflow.sm", const={"N": 15}), 300
    settings = {"method": method, "max_states": 0, "rel_error": 0.05, "time_limit": limit, "key": 0}
    calls, call = [], Runner._call
    monkeypatch.setattr(Runner, "_call", lambda *given, **static: calls.append(1) or call(*given, **static))

    def run(seconds_for_a_look):
        looks = itertools.count()
        monkeypatch.setattr(peers, "time", SimpleNamespace(monotonic=lambda: next(looks) * seconds_for_a_look))
        return jaxrare.estimate(model, 'P=? [ !"empty" U "overflow" ]', **settings), next(looks)

    quick, looks = run(0)
    assert len(calls) < 100
    (slow, _), (stopped, _) = run(0.6 * limit / looks), run(limit)
    assert (quick.verdict, quick.stopped_by) == ("ok", "rel_error") == (slow.verdict, slow.stopped_by)
    assert (slow.interval, slow.steps, slow.reason) == (quick.interval, quick.steps, quick.reason)
    assert stopped.stopped_by == "time_limit" and any("--time-limit" in each for each in stopped.warnings)
