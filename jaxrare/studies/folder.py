"""The folder of a running study: its lock, its checkpoints, and the steps that finish it.

Each checkpoint file is written whole or not at all, holds its own design, and is never changed. They are removed
only once the finished files hold every run. So whenever a process dies, what was saved is in one or the other.
"""

import json
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxrare.formats.archive import check_format, read_arrays
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.files import is_scratch, locked, make_folder, replacing
from jaxrare.runtime.report import plain
from jaxrare.studies.grid import Grid, places_in, restricted, variants_of
from jaxrare.studies.result import CHECKPOINTS, MANIFEST, Study, require_empty
from jaxrare.studies.runs import Block, Runs, block_in

_FORMAT, _FORMAT_VERSION = "jaxrare checkpoint", 2
# Saves are spaced by a share of the time so far, within these seconds.
_SHARE, _SOONEST, _LATEST = 0.02, 0.5, 30


class StudyFolder:
    def __init__(self, path: Path, design: dict[str, Any], runs: Runs) -> None:
        self._path, self._design, self._runs = path, plain(design), runs
        self._checkpoints, self.saved = path / CHECKPOINTS, np.zeros_like(runs.done)
        self._started = self._last = time.monotonic()

    def finished(self) -> Study | None:
        """This very study, if the folder holds it whole. Writes nothing."""
        if not (self._path / MANIFEST).is_file():
            return None
        study = Study.load(self._path)
        places_in(self._design, study.manifest, self._path)
        mine, theirs = ((list(each["sweep"].items()), each["replications"]) for each in (self._design, study.manifest))
        same = mine == theirs
        return study if same and not self._checkpoints.exists() and any(self._path.glob("*.png")) else None

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Take the folder and read its runs. However the block ends, the runs that are done are saved."""
        make_folder(self._path)
        with locked(self._path):
            self._read()
            for path in (*self._path.iterdir(), *self._checkpoints.glob("*")):
                if is_scratch(path) and path.suffix == ".part":
                    path.unlink()
            try:
                yield
            except BaseException as error:
                bad_input = isinstance(error, InputError)
                try:
                    self.save()
                except InputError as failure:
                    if not bad_input:
                        error.add_note(str(failure))
                if self.saved.any() or not bad_input:
                    error.add_note(self._state())
                raise

    def _state(self) -> str:
        return (
            f"{self.saved.sum():,} of {self.saved.size:,} runs are saved in {self._path}. Run the same study to go on."
        )

    def _read(self) -> None:
        if (self._path / MANIFEST).is_file():
            study = Study.load(self._path)
            self._add(study.manifest, block_in(study.arrays, np.ones(study.arrays["hits"].shape, bool)))
        elif not self._checkpoints.is_dir():
            require_empty(self._path)
        for path in sorted(self._checkpoints.glob("*.npz")):
            self.saved[self._add(*_read_checkpoint(path))] = True

    def _add(self, theirs: dict[str, Any], block: Block) -> tuple[np.ndarray, np.ndarray]:
        return self._runs.add(block | {"point": places_in(self._design, theirs, self._path)[block["point"]]})

    def save_if_due(self) -> None:
        if time.monotonic() - self._last >= np.clip(_SHARE * (self._last - self._started), _SOONEST, _LATEST):
            self.save()

    def save(self) -> None:
        if not (new := self._runs.done & ~self.saved).any():
            return
        block = block_in(self._runs.arrays, new)
        # Only what it holds, so that a sweep can be mended where nothing has run yet.
        design, block["point"] = restricted(self._design, block["point"])
        design["replications"] = int(block["replication"].max()) + 1
        header = {"format": _FORMAT, "format_version": _FORMAT_VERSION, "design": json.dumps(design)}
        make_folder(self._checkpoints)
        with replacing(self._checkpoints / f"{secrets.token_hex(8)}.npz", None) as file:
            np.savez_compressed(file, **header, **block)  # type: ignore[arg-type]
        self.saved, self._last = self.saved | new, time.monotonic()

    def finish(self, study: Study) -> None:
        self.save()
        # A smaller study's manifest would not match the new arrays.
        (self._path / MANIFEST).unlink(missing_ok=True)
        study._write(self._path)
        shutil.rmtree(self._checkpoints, ignore_errors=True)


def saved_design(path: Path) -> dict[str, Any] | None:
    """That of the study, finished or not, that the folder holds."""
    if (path / MANIFEST).is_file():
        return Study.load(path).manifest
    return next((_read_checkpoint(each)[0] for each in sorted((path / CHECKPOINTS).glob("*.npz"))), None)


def _read_checkpoint(path: Path) -> tuple[dict[str, Any], Block]:
    advice = "Nothing was changed. Delete that file and run the study again: only its runs will be repeated."
    try:
        block = read_arrays(path, "a checkpoint")
    except InputError as error:
        raise InputError(f"{error} {advice}") from None
    found, version, design = (
        np.asarray(block.pop(name, None)).tolist() for name in ("format", "format_version", "design")
    )
    check_format(path, found, version, _FORMAT, _FORMAT_VERSION)
    try:
        design = dict(json.loads(design))
        grid = Grid(design["sweep"])
        if version == 1:
            # It had one constant, and knew a run by its value.
            (values,) = grid.sweep.values()
            rows = {float(value): row for row, value in enumerate(values)}
            block["point"] = np.array([rows[value] for value in block.pop("value").tolist()], int)
        points, numbers = block["point"], block["replication"]
        inside = (points >= 0) & (points < len(grid.points)) & (numbers >= 0) & (numbers < design["replications"])
        sizes = len(design["fingerprints"]), len(variants_of(design)), len(block["hits"])
        whole = inside.all() and sizes == (len(grid.models), len(grid.variants), len(numbers))
    except (LookupError, ValueError, TypeError, AttributeError):
        whole = False
    if not whole:
        raise InputError(f"{path} is damaged. {advice}")
    return design, block
