import csv
import json
import shutil
import sys

import numpy as np
import pytest
from support import ROOT, approx

import jaxrare
from jaxrare import InputError, Study
from jaxrare.cli import main
from jaxrare.studies.grid import Grid, places_in, restricted
from jaxrare.studies.statistics import compared

SWEEP = {"eps": [0.2, 0.05], "option.paths": [1000, 2000], "method": ["ce", "vm"]}


def run(sweep, out=None, **changes):
    return jaxrare.study("mm1b", sweep=sweep, out=out, **({"const": {"b": 6}, "replications": 4, "key": 1} | changes))


@pytest.fixture(scope="module")
def crossed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("factors") / "study"
    return run(SWEEP, folder), folder


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(Study, "plot", lambda self, folder: (folder / "sweep.png").touch())


@pytest.mark.slow
@pytest.mark.exhaustive
def test_each_point_is_the_study_that_would_be_run_alone(crossed):
    study, _ = crossed
    assert [tuple(point["factors"].values()) for point in study.points[:3]] == [
        (0.2, 1000, "ce"),
        (0.2, 1000, "vm"),
        (0.2, 2000, "ce"),
    ]
    point = study.points[5]
    assert (point["const"], point["method"], point["options"]["paths"]) == ({"b": 6, "eps": 0.05}, "vm", 1000)
    alone = run({"eps": [0.05]}, method="vm", options={"paths": 1000})
    np.testing.assert_allclose(study.arrays["estimate"][5], alone.arrays["estimate"][0], rtol=1e-10)
    assert study.to_pandas().loc[(0.05, 1000, "vm", 3), "estimate"] == study.arrays["estimate"][5, 3]
    assert (
        study.to_xarray()["estimate"].sel({"eps": 0.05, "option.paths": 1000, "method": "vm"})[3]
        == study.arrays["estimate"][5, 3]
    )


@pytest.mark.slow
def test_methods_share_their_random_numbers_and_are_compared_in_pairs(crossed):
    study, _ = crossed
    # Both start from the uniform proposal, so their first samples are the same.
    first = study.arrays["effective_sample_size_by_iteration"][:, :, 0]
    np.testing.assert_allclose(first[0::2], first[1::2], rtol=1e-12)
    assert len(np.unique(first[0::2])) > 8
    pair, errors = study.comparisons[2], study.arrays["rel_error_per_path"]
    assert (len(study.comparisons), pair["first"], pair["second"]) == (4, "ce", "vm")
    assert pair["factors"] == {"eps": 0.05, "option.paths": 1000}
    assert pair["error_ratio"]["estimate"] == np.sort(errors[5] / errors[4])[2]
    assert study.bounds[1]["factors"] == {"option.paths": 1000, "method": "vm"}
    assert study.bounds[1]["A"]["K"] == approx(np.mean(errors[[1, 5]] ** 2, axis=1).max())


def test_the_intervals_of_a_comparison_cover_and_use_the_pairing():
    random, found = np.random.default_rng(0), []
    for _ in range(400):
        common, chance = np.exp(3 * random.normal(size=60)), random.random(60)
        errors = np.stack([common, 0.8 * common * np.exp(0.3 * random.normal(size=60))])
        found.append(compared(errors, np.stack([chance < 0.4, chance < 0.2]), 0.9))
    for name, truth in {"error_ratio": 0.8, "second_better": 0.7715, "support_lost_difference": -0.2}.items():
        low, high = np.array([each[name]["interval"] for each in found]).T
        assert np.mean((low <= truth) & (truth <= high)) > 0.87 and np.mean(high - low) < 0.3
    ties = compared(np.full((2, 9), np.inf), np.ones((2, 9), bool), 0.9)
    assert (ties["error_ratio"]["estimate"], ties["second_better"]["estimate"]) == (1, 0)


def test_the_folder(crossed):
    study, folder = crossed
    assert json.loads((folder / "manifest.json").read_text())["format_version"] == 2
    assert Study.load(folder).to_dict() == study.to_dict() == run(SWEEP, folder).to_dict()
    row = list(csv.DictReader((folder / "replications.csv").read_text().splitlines()))[23]
    assert [row[name] for name in (*SWEEP, "replication")] == ["0.05", "1000", "vm", "3"]
    figures = {"sweep_eps", "sweep_option_paths", "sweep_method", "comparison", "rel_error_cdf", "learning"}
    assert {path.stem for path in folder.glob("*.png")} == figures and "second is better" in study._repr_html_()


@pytest.mark.slow
def test_a_study_of_one_constant_is_extended_by_methods_and_options(crossed, tmp_path, no_figures):
    small = run({"eps": [0.05]}, tmp_path, method="vm", options={"paths": 1000}, replications=3)
    reordered = run(dict(reversed(SWEEP.items())), tmp_path)
    found = reordered.to_xarray()["estimate"].transpose(*SWEEP, "replication").values
    np.testing.assert_allclose(found, crossed[0].to_xarray()["estimate"].values, rtol=1e-10)
    np.testing.assert_array_equal(found[1, 0, 1, :3], small.arrays["estimate"][0])
    with pytest.raises(InputError, match=r"runs that this one lacks.*method=ce,vm"):
        run(SWEEP | {"method": ["ce"]}, tmp_path)
    with pytest.raises(InputError, match="differs in options"):
        run(SWEEP, tmp_path, options={"smoothing": 0.5})


@pytest.mark.slow
def test_a_checkpoint_of_format_1_is_extended_by_a_method(tmp_path, no_figures):
    folder = shutil.copytree(ROOT / "tests/data/format-1/unfinished", tmp_path / "study")
    saved = [np.load(path)["estimate"] for path in folder.rglob("*.npz")]
    study = run({"method": ["vm", "ce"], "eps": [0.2, 0.05]}, folder, replications=8, options={"paths": 2000})
    assert set(np.concatenate(saved)) < set(study.arrays["estimate"][2:].ravel())


@pytest.mark.parametrize("rows", [[0], [7, 7, 2], [1, 4, 6], list(range(8))])
def test_a_checkpoints_design_finds_its_rows_again(crossed, rows):
    design = {name: value for name, value in crossed[0].manifest.items() if name != "seconds"}
    smaller, theirs = restricted(design, np.array(rows))
    assert places_in(design, smaller, "here")[theirs].tolist() == rows
    assert [Grid(smaller["sweep"]).points[row] for row in theirs] == [Grid(SWEEP).points[row] for row in rows]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_constants_and_names_that_stay_text(tmp_path):
    methods = {"=1+1": "swap", "$\\nothing$\x1b": "uniform"}
    study = run({"b": [3, 5], "eps": [0.2, 0.1], "method": methods}, tmp_path, const=None)
    assert 10 ** study.points[6]["log10_exact"] == approx(8 / (9**5 - 1))
    assert (tmp_path / "replications.csv").read_text().splitlines()[1].startswith("3,0.2,'=1+1,0,")


@pytest.mark.slow
def test_the_command(cpu_only, crossed, tmp_path, monkeypatch, capsys):
    flags = (
        "--const b=6 --sweep eps=0.2,1/20 --sweep option.paths=1e3,2e3 --sweep method=ce,vm --replications 4 --seed 1"
    )
    outputs = []
    for more in (["--json"], []):
        monkeypatch.setattr(sys, "argv", ["jaxrare", "study", "mm1b", *flags.split(), "--out", str(tmp_path), *more])
        with pytest.raises(SystemExit):
            main()
        outputs.append(capsys.readouterr().out)
    assert json.loads(outputs[0])["comparisons"] == crossed[0].to_dict()["comparisons"]
    assert "RE, second / first" in outputs[1] and "option.paths  method" in outputs[1]


@pytest.mark.parametrize(
    ("sweep", "changes", "message"),
    [
        ({}, {}, "at least one"),
        ({"method": "ce"}, {}, "must be a list"),
        ({"method": ["ce", "ce"]}, {}, "distinct names"),
        ({"method": ["ce", "cee"]}, {}, "Unknown method"),
        ({"method": ["ce"]}, {"method": "vm"}, "both swept and fixed"),
        ({"option.paths": [10]}, {"options": {"paths": 5}}, "option paths is both swept and fixed"),
        ({"option.paths": [10, -1]}, {}, "option paths must be"),
        ({"option.paths": [10], "method": ["ce", "swap"]}, {}, "'swap' has no option 'paths'"),
        ({"option.": [1]}, {}, "not the name"),
        ({f"option.x{k}": range(100) for k in range(9)}, {}, "limit"),
    ],
)
def test_bad_sweeps_write_nothing(tmp_path, sweep, changes, message):
    with pytest.raises(InputError, match=message):
        run(sweep, tmp_path / "out", **changes)
    assert not (tmp_path / "out").exists()
