"""A time limit only stops a run, and holds where a step cannot be interrupted. Limits are loose, for a busy machine."""

import itertools
import json
import subprocess
import sys
from types import SimpleNamespace

import pytest
from support import EXAMPLES, approx

import jaxrare
from jaxrare.api.arguments import EstimateArguments
from jaxrare.api.estimate import estimated
from jaxrare.families.markov.coverage.check import CoverageCheck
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


REPAIRED = (
    """ctmc module m x:[0..2]; [] x<2 -> (2-x)/1000:(x'=x+1); [] x>0 -> (x'=x-1); endmodule label "down" = x=2;"""
)
STUCK_IN_A_CHECK = """
import time

from jaxrare.cli import program
from jaxrare.families.markov.coverage.check import CoverageCheck
from jaxrare.trust.checks import Unseen

# Only for the rare part of a ratio.
CoverageCheck.look = lambda self, sample, *rest: time.sleep(600) if sample.log_mean < -3 else Unseen()
program()
"""


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("question", ['P=? [ F<=1 "down" ]', 'S=? [ "down" ]'])
def test_a_sample_is_not_lost_if_the_time_runs_out_in_its_checks(question, tmp_path):
    (model := tmp_path / "repaired.sm").write_text(REPAIRED)
    settings = "--method bfb --max-states 0 --paths 1e4 --json --time-limit 30"
    command = [sys.executable, "-c", STUCK_IN_A_CHECK, "estimate", model, "--property", question, *settings.split()]
    done = subprocess.run(command, capture_output=True, timeout=200, check=True)
    result, value = json.loads(done.stdout), jaxrare.exact(model, question).value
    assert (result["verdict"], result["stopped_by"]) == ("suspect", "time_limit")
    assert result["estimate"] == approx(value, 0.3)


@pytest.mark.slow
@pytest.mark.usefixtures("unsearched")
def test_the_answer_so_far_is_that_of_the_whole_question_and_never_ok(written):
    model, so_far = written(REPAIRED), []
    arguments = EstimateArguments(0, "bfb", paths=10_000, max_states=0, so_far=so_far.append)
    result = estimated(model, 'S=? [ "down" ]', None, arguments, progress=False)
    assert {(each.verdict, each.interval) for each in so_far} == {("suspect", result.interval)}
    assert result.verdict == "ok" and "--time-limit" in so_far[0].warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "question", ['P=? [ F<=1 "down" ]', pytest.param('S=? [ "down" ]', marks=pytest.mark.exhaustive)]
)
def test_the_search_gives_a_rough_value_if_no_time_is_left_for_a_sample(question, written, monkeypatch):
    model, explore = written(REPAIRED), CoverageCheck.explore_for

    def explore_too_long(search, request):
        explore(search, request)
        request.clock.has_cut_short = True
        return False

    monkeypatch.setattr(CoverageCheck, "explore_for", explore_too_long)
    result = jaxrare.estimate(model, question, method="ensemble", max_states=0, rel_error=0.1, key=0)
    value = jaxrare.exact(model, question).value
    assert (result.verdict, result.stopped_by) == ("unreliable", "time_limit") and "rough" in result.warnings[1]
    assert result.estimate == approx(value, 0.3) and result.interval[0] < value / 10 and result.interval[1] >= 1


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
