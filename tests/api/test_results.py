"""Results say what was done, and no output loses anything."""

import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from large_trees import triples
from support import EXAMPLES, approx, queue_probability, strict_json

import jaxrare
from jaxrare.api import combined
from jaxrare.api import estimate as answering
from jaxrare.families.markov.solvers.answers import BEFORE_SAMPLING

QUEUE = "estimate mm1b --const b=5,eps=0.2 --paths 2000"


def test_a_solved_estimate_says_so_and_describes_no_sample(run):
    result = strict_json(run, "estimate mm1b")
    assert (result["method"], result["paths"], result["rel_error_per_path"]) == ("solved", 0, None)
    assert not any(result["diagnostics"].values()) and set(result["relative_moments"].values()) == {None}
    solved = jaxrare.estimate("mm1b", key=0)
    assert solved.proposal is None
    with pytest.raises(jaxrare.InputError, match="give `paths` or a method"):
        solved.weights()


def test_a_network_that_can_be_solved_is_not_sampled():
    rungs = [(f"a{i}", f"b{i}") for i in range(300)]
    rails = [(f"{side}{i}", f"{side}{i + 1}") for side in "ab" for i in range(299)]
    ladder = jaxrare.Network(rungs + rails, ["a0", "a299"], failure_probability=1e-6)
    result = jaxrare.estimate(ladder, key=0)
    assert (result.method, result.verdict, result.links) == ("solved", "ok", 898)
    assert result.estimate == approx(301e-12, 1e-5)


def test_a_tree_that_is_only_bounded_reports_its_bounds_unless_a_sample_does_better(tree, monkeypatch):
    text, (low, high) = triples(40, 300, 0.01)
    monkeypatch.setattr(answering, "BEFORE_SAMPLING", BEFORE_SAMPLING._replace(listing=3e8))
    monkeypatch.setattr("jaxrare.families.fault_trees.structure._WORK", 0)
    model, question = tree(text), 'P=? [ F<=1 "failed" ]'
    bounds = jaxrare.estimate(model, question, key=0, rel_error=1e6)
    assert (bounds.method, bounds.stopped_by, bounds.exact) == ("solved", "bounds", None)
    assert 0 < bounds.interval[0] <= high and low <= bounds.interval[1]

    nothing = replace(bounds, estimate=0.0, interval=(0.0, 1.0), log10_interval=(-math.inf, 0.0), verdict="unreliable")
    monkeypatch.setattr(combined, "sampled_query", lambda *_: nothing)
    kept = jaxrare.estimate(model, question, key=0, rel_error=1e-9)
    assert kept.interval == bounds.interval and "did no better" in " ".join(kept.warnings)
    narrow = replace(bounds, interval=(bounds.estimate, bounds.estimate * (1 + 1e-9)), method="crude", verdict="ok")
    monkeypatch.setattr(combined, "sampled_query", lambda *_: narrow)
    assert jaxrare.estimate(model, question, key=0, rel_error=1e-9).method == "crude"


@pytest.mark.parametrize(
    ("factor", "verdict", "expected"),
    [
        (3, "suspect", "suspect"),
        (3, "ok", "suspect"),
        (1 / 3, "ok", "suspect"),
        (1 / 3, "unreliable", "ok"),
        (1.1, "ok", "ok"),
    ],
)
def test_a_second_run_that_disagrees_takes_away_the_firsts_ok(factor, verdict, expected):
    def run_at(value, width, **more):
        ends = value * (1 - width), value * (1 + width)
        sizes = {"estimate": value, "interval": ends, "log10_interval": tuple(np.log10(ends)), "rel_error": width}
        return replace(jaxrare.estimate("mm1b", key=0), **sizes, **more)

    again = run_at(1e-9 * factor, 0.2, verdict=verdict, paths=10, stopped_by="time_limit")
    assert combined._better_founded(run_at(1e-9, 0.1, paths=100), again).verdict == expected


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_users_weight_bound_leaves_the_search_on():
    question, settings = "P=? [ F<=20 missed=12 ]", {"method": "bfb", "max_states": 0, "paths": 20_000, "key": 0}
    plain = jaxrare.estimate(EXAMPLES / "watchdog.sm", question, **settings)
    largest = plain.estimate * plain.paths * plain.diagnostics["largest_weight_share"]
    bounded = jaxrare.estimate(
        EXAMPLES / "watchdog.sm", question, weight_bound=1.01 * largest, interval="bounded", **settings
    )
    assert "coverage" in bounded.checks.ran and bounded.coverage


@pytest.mark.parametrize("scalar", [np.array, jnp.asarray, lambda x: np.array([x])[0], lambda x: np.float32(x)])
def test_a_scalar_of_numpy_or_jax_is_a_number(scalar, written):
    const = {"b": scalar(5), "eps": scalar(0.2)}
    text = "dtmc const int b; const double eps; module m x:[0..b] init 1; [] x>0 & x<b -> eps:(x'=x+1) + 1-eps:(x'=x-1); endmodule"  # noqa: E501
    result = jaxrare.estimate(written(text, const=const), "P=? [ F x=b ]", key=0, rel_error=scalar(0.1))
    assert result.estimate == approx(float(queue_probability(5, 0.2)))
    table = jaxrare.exact_all("mm1b", const={"eps": scalar(0.5)}, sweep={"b": jnp.arange(4, 6)})
    assert [each["const"] for each in table.to_dict()["answers"]] == [{"b": 4}, {"b": 5}]
    assert jaxrare.Static(lambda x: x, jaxrare.laws.Normal(), above=scalar(0.1)).above == 0.1


def test_printing_a_result_gives_the_commands_text(run):
    for name, result in (("exact", jaxrare.exact("mm1b")), ("estimate", jaxrare.estimate("mm1b", key=0))):
        assert run(f"{name} mm1b")[1] == f"{result}\n" == f"{result!r}\n"
    printed = run("study mm1b --const b=4 --sweep eps=0.2 --method crude --replications 3 --out saved")[1]
    assert printed.startswith(str(jaxrare.Study.load("saved"))) and "Relative error per path" in printed


@pytest.mark.parametrize(
    "command",
    [
        f"{QUEUE} --method uniform --save-proposal kept",
        "exact mm1b --const b=4:6 --plot kept",
        "benchmark --out kept",
    ],
)
def test_no_output_replaces_a_file_of_another_kind(run, tmp_path, command):
    (tmp_path / "kept").write_text("dtmc")
    status, out, error = run(command)
    assert (status, out, (tmp_path / "kept").read_text()) == (2, "", "dtmc") and "left as it is" in error


def test_a_proposal_replaces_only_a_proposal_that_is_no_input(run, tmp_path):
    assert [run(f"{QUEUE} --method uniform --save-proposal p.npz")[0] for _ in range(2)] == [0, 0]
    status, _, error = run(f"{QUEUE} --proposal p.npz --save-proposal ./p.npz")
    assert status == 2 and "also the --proposal" in error
    np.savez(tmp_path / "data.npz", x=np.ones(3))
    with pytest.raises(jaxrare.InputError, match="not a saved proposal"):
        jaxrare.Proposal.load(tmp_path / "p.npz").save(tmp_path / "data.npz")


@pytest.mark.parametrize(
    "asked",
    [
        "mm1b --method splitting",
        "mm1b --method ensemble",
        """mm1b --method uniform --property 'P=? [ F<=40 "full" ]'""",
        "gaussian-walk",
        f"{EXAMPLES / 'watchdog.sm'} --property 'P=? [ F<=20 missed=12 ]' --method bfb --max-states 0",
    ],
)
def test_a_method_without_a_proposal_says_so_before_it_samples(run, monkeypatch, asked):
    monkeypatch.setattr("jaxrare.api.sampled.answer", pytest.fail)
    status, _, error = run(f"estimate {asked} --save-proposal p.npz")
    assert status == 2 and "has neither" in error
