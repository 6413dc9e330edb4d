import csv
import json

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from support import SIGMAS, approx

import jaxrare
from jaxrare import InputError, Study
from jaxrare.report.axes import Canvas
from jaxrare.studies.figures import drawings
from jaxrare.studies.statistics import properties

SMALL = {"const": {"b": 6}, "replications": 4, "key": 1, "options": {"paths": 2000}}


def small_study(**changes):
    return jaxrare.study("mm1b", **(SMALL | {"sweep": {"eps": [0.2, 0.05]}} | changes))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study") / "new"
    return small_study(out=folder), folder


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_papers_update_agrees_with_independent_runs():
    """The reference is 300 replications of section 6.4: medians of 0.0131 and 0.0136, and 53% lost."""
    result = jaxrare.study(
        "mm1b", sweep={"eps": [0.2, 0.05, 0.01]}, replications=60, key=0, options={"safeguard": "off"}
    )
    for errors, median in zip(result.arrays["rel_error_per_path"], (0.0131, 0.0136), strict=False):
        assert abs(np.mean(errors < median) - 0.5) < SIGMAS * 0.5 * np.sqrt(1 / 60 + 1 / 300)
    assert [point["support_lost"] for point in result.points[:2]] == [0, 0]
    assert abs(result.points[2]["support_lost"] - 0.53) < 3 * 0.5 * np.sqrt(1 / 60 + 1 / 300)
    assert result.to_dict()["points"][2]["rel_error_per_path"]["max"] is None
    assert np.array_equal(np.isinf(result.arrays["max_ratio"]), result.arrays["support_lost"])
    assert (result.arrays["iterations"] == 3).all() and "lost support" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_safeguard_keeps_every_run_accurate():
    (point,) = jaxrare.study("mm1b", sweep={"eps": [0.01]}, replications=60, key=0).points
    assert point["support_lost"] == 0 and point["rel_error_per_path"]["max"] < 0.05
    assert stats.binomtest(round(60 * point["coverage"]), 60, 0.95).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_safeguards_error_is_bounded_as_the_event_gets_rarer():
    schedule = {"iterations": 3, "paths": 1000}
    result = jaxrare.study("mm1b", sweep={"eps": [0.2, 1e-5, 1e-12]}, replications=40, options=schedule, key=0)
    usual, *rare = (point["rel_error_per_path"]["q90"] for point in result.points)
    assert max(rare) < 2 * usual < 0.6


@pytest.mark.slow
def test_a_replication_is_an_estimate_and_its_ratio_is_that_of_formula_9():
    arrays = small_study(coupling="common").arrays
    key = jax.random.fold_in(jax.random.key(1), 3)
    result = jaxrare.estimate(jaxrare.mm1b(6, 0.05), method="ce", options={"paths": 2000}, paths=1000, key=key)
    assert arrays["estimate"][1, 3] == approx(result.estimate, rel=1e-10)
    assert arrays["rel_error_per_path"][1, 3] == approx(result.exact["rel_error_per_path"], rel=1e-8)
    state, learned = np.arange(1, 6), result.proposal.matrix
    up = 0.05 * (19.0 ** (state + 1) - 1) / (19.0**state - 1)
    ratios = np.append(up / learned.diagonal(1)[1:], (1 - up[1:]) / learned.diagonal(-1)[1:5])
    assert arrays["max_ratio"][1, 3] == approx(ratios.max(), rel=1e-8)


@pytest.mark.slow
def test_a_run_does_not_depend_on_the_rest_of_the_study_or_on_devices(saved):
    other = small_study(sweep={"eps": [0.05]}, replications=11, devices=jax.devices()[:1], chunk_size=300)
    np.testing.assert_allclose(other.arrays["estimate"][0, :4], saved[0].arrays["estimate"][1], rtol=1e-10)


def test_a_sweep_may_change_the_size_and_the_method_need_not_learn():
    result = jaxrare.study("mm1b", sweep={"b": [3, 5]}, replications=2, key=0, method="swap")
    expected = [np.sqrt((1 - 9.0**-b) / (1 - 1 / 9) - 1) for b in (3, 5)]
    assert [point["rel_error_per_path"]["median"] for point in result.points] == approx(expected)


def test_the_bounds_on_a_small_table():
    errors = np.array([[1.0, 2, 3, 4], [4, 1, 1, 1]])
    found = properties(errors, alpha=0.5, confidence=0.8)
    assert [found[name]["K"] for name in "ABC"] == [7.5, 3, 4]
    errors[0, 0] = np.inf
    assert [bound["K"] for bound in properties(errors, 0.5, 0.8).values()] == [np.inf, 4, 4]


def test_the_intervals_of_the_bounds_cover():
    random = np.random.default_rng(0)
    truth = {"A": 1 / 3, "B": 0.8, "C": 0.8 ** (1 / 3)}
    found = [properties(random.random((3, 100)), 0.8, 0.9) for _ in range(500)]
    for name, value in truth.items():
        intervals = np.array([bounds[name]["interval"] for bounds in found])
        assert np.mean((intervals[:, 0] <= value) & (value <= intervals[:, 1])) > 0.87
        assert np.mean(intervals[:, 1] - intervals[:, 0]) < 0.2


def test_the_folder(saved):
    result, folder = saved
    manifest = json.loads((folder / "manifest.json").read_text())
    assert (manifest["format_version"], manifest["seed"], manifest["device"]["count"]) == (1, 1, jax.device_count())
    assert manifest["versions"]["jax"] == jax.__version__
    rows = list(csv.DictReader((folder / "replications.csv").read_text().splitlines()))
    assert [float(row["estimate"]) for row in rows] == result.arrays["estimate"].ravel().tolist()
    assert (rows[5]["eps"], rows[5]["replication"]) == ("0.05", "1")
    assert [path.read_bytes()[:4] for path in folder.glob("*.png")] == [b"\x89PNG"] * 4
    assert Study.load(folder).to_dict() == result.to_dict()


def test_a_folder_is_never_overwritten(saved, tmp_path):
    result, folder = saved
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert small_study(out=folder).to_dict() == result.to_dict()
    with pytest.raises(InputError, match=r"another study.*seed"):
        small_study(out=folder, key=2)
    assert before == {path: path.read_bytes() for path in folder.iterdir()}
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="not empty"):
        small_study(out=tmp_path)


@pytest.mark.parametrize("name", ["manifest.json", "arrays.npz"])
def test_a_damaged_study(saved, tmp_path, name):
    for path in saved[1].iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes()[: 300 if path.name == name else None])
    with pytest.raises(InputError, match="damaged"):
        Study.load(tmp_path)


@pytest.mark.parametrize("method", ["crude", "zero-variance"])
def test_figures_of_degenerate_studies(tmp_path, method):
    result = jaxrare.study("mm1b", sweep={"eps": [0.1]}, replications=1, key=0, method=method, out=tmp_path)
    assert (tmp_path / "sweep.png").exists() and result.properties["A"]["interval"][1] == np.inf


def test_a_figure_shows_infinite_errors_and_the_intervals_of_coverage(saved):
    errors = saved[0].arrays["rel_error_per_path"].copy()
    errors[0], errors[1, 0] = np.inf, 0
    arrays = saved[0].arrays | {"rel_error_per_path": errors}
    quantiles, shares = drawings("eps", arrays, 0.9, 0.95)["sweep"](Canvas()).axes
    lines = {line.get_label(): line for line in shares.get_lines()}
    assert sorted(lines["variance infinite"].get_ydata())[-2:] == [0, 1]
    assert lines["variance infinite"].get_linestyle() != lines["support lost"].get_linestyle()
    assert shares.containers[0].has_yerr and "some are infinite" in quantiles.get_legend_handles_labels()[1]


def test_a_figure_takes_a_size_or_axes(saved):
    study, axes = saved[0], Figure().subplots(2)
    assert study.figure("sweep", axes=axes) is axes[0].figure and axes[1].get_xlabel() == "eps"
    assert study.figure("sweep", size=(6, 2)).get_size_inches().tolist() == [6, 2]
    with pytest.raises(InputError, match="takes 2 of Matplotlib's axes"):
        study.figure("sweep", axes=axes[0])


@pytest.mark.slow
def test_without_the_solver_errors_are_sampled_and_said_to_be(tmp_path):
    result = small_study(max_states=0, out=tmp_path)
    assert result.to_dict()["points"][0]["coverage"] is None and "not solved" in result.warnings[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sweep": {"eps": []}}, "at least one"),
        ({"sweep": {"eps": [0.1, 0.1]}}, "distinct"),
        ({"sweep": {"eps": [0.1, 7]}}, "eps must be"),
        ({"sweep": {"eps": [0.1, 0]}}, "exactly 0"),
        ({"sweep": {"b": [3]}}, "both swept and fixed"),
        ({"sweep": {"=cmd()": [3]}}, "not the name"),
        ({"replications": 1e9}, "limit"),
        ({"alpha": 1}, "alpha"),
    ],
)
def test_bad_studies_write_nothing(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        small_study(out=tmp_path / "out", **changes)
    assert not (tmp_path / "out").exists()
