"""A time limit holds where a step cannot be interrupted. The limits are loose, since a machine may be busy."""

import json
import subprocess
import sys

import pytest

import jaxrare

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
