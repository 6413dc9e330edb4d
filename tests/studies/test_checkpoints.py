import contextlib
import errno
import math
import os
import shutil
import signal
import threading
import time
from importlib import import_module

import jax
import numpy as np
import pytest
from support import ROOT

import jaxrare
from jaxrare import InputError, Study
from jaxrare.runtime import peers
from jaxrare.runtime.files import locked
from jaxrare.studies import folder as study_folder

workflow = import_module("jaxrare.studies.study")
DESIGN = {"const": {"b": 6}, "key": 1, "options": {"paths": 2000}, "batch_size": 4}
SIZE = {"sweep": {"eps": [0.2, 0.05]}, "replications": 8}


def run(out=None, **changes):
    return jaxrare.study("mm1b", out=out, **(DESIGN | SIZE | changes))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_equal(study, expected):
    assert list(study.arrays) == list(expected.arrays)
    for name, array in expected.arrays.items():
        if jax.default_backend() == "cpu" or array.dtype.kind != "f":
            np.testing.assert_array_equal(study.arrays[name], array, name, strict=True)
        else:
            # A GPU adds the counts in no fixed order.
            np.testing.assert_allclose(study.arrays[name], array, rtol=1e-6, err_msg=name, strict=True)


@pytest.fixture(scope="module")
def unbroken():
    return run()


@pytest.fixture
def batches(monkeypatch):
    """The batches that were run. Its `before` may act as each one starts."""

    class Batches(list):
        def before(self):
            pass

    def replicate(plan, words, wanted, *rest):
        seen.before()
        seen.append(wanted.tolist())
        return real(plan, words, wanted, *rest)

    seen, real = Batches(), workflow.replicate
    monkeypatch.setattr(workflow, "replicate", replicate)
    monkeypatch.setattr(Study, "plot", lambda self, folder: (folder / "sweep.png").touch())
    return seen


def stopped_after(count, batches, folder, number=signal.SIGTERM, **changes):
    batches.before = lambda: len(batches) == count and signal.raise_signal(number)
    with pytest.raises(SystemExit if number == signal.SIGTERM else KeyboardInterrupt) as stopped:
        run(folder, **changes)
    batches.before = lambda: None
    batches.clear()
    return stopped.value


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_the_same_call_resumes(tmp_path, batches, unbroken, number):
    assert "12 of 16 runs are saved" in stopped_after(3, batches, tmp_path, number).__notes__[0]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    with pytest.raises(InputError, match="not finished"):
        Study.load(tmp_path)
    assert_equal(run(tmp_path), unbroken)
    assert batches == [[4, 5, 6, 7]]
    assert_equal(Study.load(tmp_path), unbroken)
    assert not (tmp_path / "study-checkpoints").exists()


def test_a_signal_whose_exception_is_dropped_still_stops(tmp_path, batches):
    def dropped():
        with contextlib.suppress(SystemExit):
            signal.raise_signal(signal.SIGTERM)

    batches.before = dropped
    with pytest.raises(SystemExit) as stopped:
        run(tmp_path)
    assert "4 of 16 runs are saved" in stopped.value.__notes__[0]


@pytest.mark.slow
def test_a_batch_for_each_device_gives_the_same_study(tmp_path, batches, unbroken):
    # Batches of 3 leave a last one of 2.
    dealt = run(batch_size=3, replications=14)
    np.testing.assert_allclose(dealt.arrays["estimate"][:, :8], unbroken.arrays["estimate"], rtol=1e-12)
    batches.clear()
    batches.before = lambda: len(batches) == 4 and once.acquire(blocking=False) and os.kill(os.getpid(), signal.SIGTERM)
    once = threading.Lock()
    with pytest.raises(SystemExit) as stopped:
        run(tmp_path, batch_size=3, replications=14)
    # The other device may or may not have finished its batch.
    assert stopped.value.__notes__[0].startswith(("9 of 28 runs are saved", "12 of 28 runs are saved"))
    assert_equal(run(tmp_path, batch_size=3, replications=14), dealt)


def test_an_error_in_one_thread_ends_the_others():
    def endless():
        while not peers.passed(math.inf):
            time.sleep(0.001)

    with pytest.raises(ZeroDivisionError):
        peers.in_threads([lambda: 1 / 0, endless])


def test_more_replications_and_values_extend_a_study(tmp_path, batches, unbroken):
    run(tmp_path, sweep={"eps": [0.05]}, replications=6)
    batches.clear()
    extended = run(tmp_path)
    assert batches == [[0, 1, 2, 3], [4, 5, 6, 7], [6, 7]]
    np.testing.assert_allclose(extended.arrays["estimate"], unbroken.arrays["estimate"], rtol=1e-12)
    assert Study.load(tmp_path).to_dict() == extended.to_dict()


def test_dying_at_any_write_of_an_extension_loses_nothing(tmp_path, batches, unbroken, monkeypatch):
    """A copy of the folder before each change to it is what SIGKILL would have left."""
    folder, copies = tmp_path / "live", []
    run(folder, replications=4)

    def copying(real):
        def change(*arguments, **keywords):
            copies.append(shutil.copytree(folder, tmp_path / str(len(copies))))
            return real(*arguments, **keywords)

        return change

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink", "rmdir"):
            patch.setattr(os, name, copying(getattr(os, name)))
        run(folder)
    assert len(copies) > 10
    for copy in copies:
        batches.clear()
        assert_equal(run(copy), unbroken)
        assert [0, 1, 2, 3] not in batches and not list(copy.rglob("*.part"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": 2}, "differs in seed"),
        ({"const": {"b": 7}}, "the model"),
        ({"replications": 4}, "runs that this one lacks"),
        ({"sweep": {"eps": [0.05]}}, "runs that this one lacks"),
    ],
)
def test_another_studys_checkpoints_are_left_alone(tmp_path, batches, changes, message):
    stopped_after(2, batches, tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        run(tmp_path, **changes)
    assert contents(tmp_path) == before


def test_a_folder_in_use_is_left_alone(tmp_path):
    with locked(tmp_path):
        before = contents(tmp_path)
        with pytest.raises(InputError, match="in use"):
            run(tmp_path)
        assert contents(tmp_path) == before


def test_a_damaged_checkpoint_is_named_and_costs_only_its_own_runs(tmp_path, batches, unbroken, monkeypatch):
    monkeypatch.setattr(study_folder, "_LATEST", 0)
    stopped_after(3, batches, tmp_path)
    victim, *others = tmp_path.rglob("*.npz")
    data = bytearray(victim.read_bytes())
    data[len(data) // 3] ^= 0xFF
    for damaged in (data[:200], b"", bytes(data).replace(b"estimate.npy", b"estimate.npx")[:-1]):
        victim.write_bytes(damaged)
        before = contents(tmp_path)
        with pytest.raises(InputError, match=f"{victim.name}.*damaged.*Delete that file"):
            run(tmp_path)
        assert contents(tmp_path) == before
    victim.unlink()
    assert_equal(run(tmp_path), unbroken)
    assert len(others) == len(batches) == 2


@pytest.mark.parametrize("writes", [2, 5])
def test_a_full_disk_keeps_what_was_saved(tmp_path, batches, unbroken, monkeypatch, writes):
    monkeypatch.setattr(study_folder, "_LATEST", 0)
    room = iter(range(writes))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        patch.setattr(os, "fsync", fsync)
        run(tmp_path)
    batches.clear()
    assert_equal(run(tmp_path), unbroken)
    assert len(batches) == max(4 - writes, 0)


def test_a_checkpoint_of_format_1_is_resumed(tmp_path, batches, unbroken):
    shutil.copytree(ROOT / "tests/data/format-1/unfinished", tmp_path / "study")
    np.testing.assert_allclose(run(tmp_path / "study").arrays["log10_exact"], unbroken.arrays["log10_exact"])
    assert batches == [[4, 5, 6, 7]]


def test_named_axes_and_conversions(unbroken):
    assert unbroken.axes["effective_sample_size_by_iteration"] == ("eps", "replication", "iteration")
    wanted = unbroken.arrays["estimate"][1, 3]
    assert unbroken.to_pandas().loc[(0.05, 3), "estimate"] == wanted
    assert unbroken.to_xarray()["estimate"].sel(eps=0.05, replication=3) == wanted
    assert "<th>support lost</th>" in unbroken._repr_html_()
