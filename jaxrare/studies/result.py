"""A finished study: its summary, and its folder."""

import codecs
import csv
import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from jaxrare.formats.archive import check_format, read_arrays
from jaxrare.plots.html import as_html
from jaxrare.plots.text import study_table
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.files import PathLike, is_scratch, make_folder, replacing
from jaxrare.runtime.report import Report, plain
from jaxrare.trust.probabilistic_bounds import properties, quantile_bound, spread

COUPLINGS = {
    "independent": "C joins replication m of every swept value; their random numbers are independent.",
    "common": "C joins replication m of every swept value; they share the same random numbers.",
}
_FORMAT, _FORMAT_VERSION = "jaxrare study", 1
MANIFEST, CHECKPOINTS = "manifest.json", "study-checkpoints"
_ARRAYS, _TABLE = "arrays.npz", "replications.csv"


@dataclass(frozen=True, eq=False, repr=False)
class Study(Report):
    """What `study` returns.

    `manifest` says how the study was run. `arrays` holds the swept `values`, and results with a row for
    each value and a column for each replication.
    """

    manifest: dict[str, Any]
    arrays: dict[str, np.ndarray]

    @property
    def _name(self) -> str:
        return next(iter(self.manifest["sweep"]))

    @cached_property
    def points(self) -> list[dict[str, Any]]:
        """A summary for each swept value."""
        return [self._point(row, value) for row, value in enumerate(self.manifest["sweep"][self._name])]

    def _point(self, row: int, value: float) -> dict[str, Any]:
        results = {name: array[row] for name, array in self.arrays.items()}
        return {
            "const": self.manifest["const"] | {self._name: value},
            "log10_exact": float(results["log10_exact"][0]),
            "support_lost": float(results["support_lost"].mean()),
            "coverage": float(results["covered"].mean()),
            "verdict_ok": float(np.mean(results["verdict"] == "ok")),
            "rel_error_per_path": spread(results["rel_error_per_path"]),
            "max_ratio": spread(results["max_ratio"]),
        }

    @cached_property
    def properties(self) -> dict[str, Any]:
        """The bounds A, B and C on the relative error, and the bound on Proposition 3's ratio."""
        alpha, confidence, ratios = (
            self.manifest["alpha"],
            self.manifest["confidence"],
            self.arrays["max_ratio"],
        )
        return properties(self.arrays["rel_error_per_path"], alpha, confidence) | {
            "max_ratio": None if np.isnan(ratios).any() else quantile_bound(ratios, alpha, confidence),
            "alpha": alpha,
            "confidence": confidence,
            "coupling": COUPLINGS[self.manifest["coupling"]],
        }

    @property
    def warnings(self) -> list[str]:
        arrays, runs = self.arrays, self.arrays["hits"].size
        sampled, solved = ~arrays["rel_error_is_exact"], ~np.isnan(arrays["log10_exact"])
        troubles = (
            (arrays["support_lost"], "lost support: they are biased, and their error is infinite. Use safeguard=on."),
            (arrays["truncated"] > 0, "had paths truncated at the step limit. Raise --max-steps."),
            (arrays["hits"] == 0, "had no hit. Use more --paths or a better method."),
            (sampled & ~solved, "were not solved, and a sampled error can be too small. See --max-states."),
            (sampled & solved, "have no exact variance, and a sampled error can be too small."),
        )
        return [f"{flags.sum():,} of {runs:,} runs {text}" for flags, text in troubles if flags.any()]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return plain({"points": self.points, "properties": self.properties, "warnings": self.warnings} | self.manifest)

    def __repr__(self) -> str:
        return f"Study({len(self.points)} values of {self._name}, {self.manifest['replications']} replications)"

    def _repr_html_(self) -> str:
        return as_html(f"{self!r}: the relative error per path", study_table(self), self.warnings, header=True)

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:
        """The names of each array's axes."""
        return {name: (self._axis, "replication", "iteration")[: array.ndim] for name, array in self.arrays.items()}

    @property
    def _axis(self) -> str:
        """The constant's name, unless a result or another axis has it."""
        return f"const_{self._name}" if self._name in (*self.arrays, "replication", "iteration") else self._name

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of all the results."""
        results = {name: (self.axes[name], array) for name, array in self.arrays.items() if name != "values"}
        found = _optional("xarray").Dataset(results, {self._axis: self.arrays["values"]})
        numbers = {
            axis: np.arange(size) + (axis == "iteration") for axis, size in found.sizes.items() if axis != self._axis
        }
        return found.assign_coords(numbers).assign_attrs(manifest=json.dumps(plain(self.manifest)))

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` with a row for each run, indexed by value and replication. It has no learning curves."""
        pandas, levels = _optional("pandas"), (self.arrays["values"], range(self.manifest["replications"]))
        index = pandas.MultiIndex.from_product(levels, names=(self._axis, "replication"))
        return pandas.DataFrame({name: array.ravel() for name, array in self._columns.items()}, index)

    @property
    def _columns(self) -> dict[str, np.ndarray]:
        return {name: array for name, array in self.arrays.items() if array.ndim == 2}

    def save(self, folder: PathLike) -> None:
        """Write the arrays, the CSV, the manifest and the figures into a new or empty folder."""
        make_folder(Path(folder))
        require_empty(Path(folder))
        self._write(Path(folder))

    def _write(self, folder: Path) -> None:
        with replacing(folder / _ARRAYS) as file:
            np.savez_compressed(file, format_version=_FORMAT_VERSION, **self.arrays)  # type: ignore[arg-type]
        with replacing(folder / _TABLE) as file:
            csv.writer(codecs.getwriter("utf-8")(file), lineterminator="\n").writerows(self._rows())
        # The manifest marks the data as whole, so it follows them; figures can always be drawn again.
        with replacing(folder / MANIFEST) as file:
            header = {"format": _FORMAT, "format_version": _FORMAT_VERSION}
            file.write(json.dumps(header | self.to_dict(), indent=1, allow_nan=False).encode())
        self.plot(folder)

    def figures(self) -> dict[str, Any]:
        """The figures as Matplotlib's, by name."""
        from jaxrare.plots.study import figures

        return dict(figures(self._name, self.arrays, self.manifest["alpha"], self.manifest["confidence"]))

    def plot(self, folder: PathLike) -> list[Path]:
        """Draw the figures as PNG files in a folder, and return their paths."""
        make_folder(Path(folder))
        written = []
        for name, figure in self.figures().items():
            written.append(Path(folder, f"{name}.png"))
            with replacing(written[-1]) as file:
                figure.savefig(file, format="png", dpi=130)
        return written

    def _rows(self) -> Iterator[list[object]]:
        columns = self._columns
        yield [self._name, "replication", *columns]
        for row, replication in np.ndindex(self.arrays["hits"].shape):
            cells = (array[row, replication].item() for array in columns.values())
            yield [self.arrays["values"][row].item(), replication, *("" if x != x else x for x in cells)]

    @classmethod
    def load(cls, folder: PathLike) -> "Study":
        """Read what `save` wrote."""
        path = Path(folder, MANIFEST)
        if not path.exists() and path.with_name(CHECKPOINTS).is_dir():
            raise InputError(f"The study in {folder} is not finished. Run it again to go on.")
        try:
            manifest = dict(json.loads(path.read_bytes()))
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        except (ValueError, TypeError, RecursionError) as error:
            raise InputError(f"{path} is damaged: {error}.") from None
        check_format(path, manifest.pop("format", None), manifest.pop("format_version", None), _FORMAT, _FORMAT_VERSION)
        arrays = read_arrays(path.with_name(_ARRAYS), "a study's arrays")
        arrays.pop("format_version", None)
        loaded = cls({k: v for k, v in manifest.items() if k not in ("points", "properties", "warnings")}, arrays)
        try:
            if arrays["hits"].shape != (len(loaded.to_dict()["points"]), manifest["replications"]):
                raise ValueError("the arrays do not match the manifest")
        except (LookupError, ValueError, TypeError, StopIteration) as error:
            raise InputError(f"The study in {folder} is damaged ({type(error).__name__}: {error}).") from None
        return loaded


def require_empty(folder: Path) -> None:
    try:
        occupied = not all(map(is_scratch, folder.iterdir()))
    except OSError as error:
        raise InputError(f"Cannot use {folder} as the study's folder: {error.strerror}.") from None
    if occupied:
        raise InputError(f"{folder} is not empty, and was left as it is. Choose a new or empty folder.")


def _optional(package: str) -> ModuleType:
    try:
        return import_module(package)
    except ImportError:
        raise ImportError(f"This needs {package}. Install it with `pip install {package}`.") from None
