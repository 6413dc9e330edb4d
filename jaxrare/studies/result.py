"""A finished study: its summary, and its folder."""

import codecs
import csv
import itertools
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
from jaxrare.report.text import as_html
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.files import PathLike, is_scratch, make_folder, replacing, write_png
from jaxrare.runtime.report import Report, plain
from jaxrare.studies.grid import Grid, variants_of
from jaxrare.studies.statistics import compared, properties, quantile_bound, spread
from jaxrare.studies.text import METHOD, comparison_table, study_table, study_text

COUPLINGS = {
    "independent": "C joins replication m of every swept value; their random numbers are independent.",
    "common": "C joins replication m of every swept value; they share the same random numbers.",
}
# A study of one constant is written in version 1, which has all that it needs.
_FORMAT, _FORMAT_VERSION = "jaxrare study", 2
MANIFEST, CHECKPOINTS = "manifest.json", "study-checkpoints"
_SUMMARIES = "points", "properties", "warnings", "bounds", "comparisons"
_ARRAYS, _TABLE = "arrays.npz", "replications.csv"


@dataclass(frozen=True, eq=False, repr=False)
class Study(Report):
    """What `study` returns.

    `manifest` says how the study was run. Each result in `arrays` has a row for each point and a column for each
    replication. Beside them are the swept `values` of a single constant, or else each factor's `values_NAME`.
    """

    manifest: dict[str, Any]
    arrays: dict[str, np.ndarray]

    @cached_property
    def _grid(self) -> Grid:
        return Grid(self.manifest["sweep"])

    @cached_property
    def points(self) -> list[dict[str, Any]]:
        """A summary for each combination of the factors' levels. The last factor changes fastest."""
        return [self._point(row) for row in range(len(self._grid.points))]

    def _point(self, row: int) -> dict[str, Any]:
        results, grid = {name: array[row] for name, array in self.arrays.items()}, self._grid
        model, variant = grid.parts[row]
        setting = {"const": self.manifest["const"] | grid.models[model]}
        if not grid.is_one_constant:
            setting |= variants_of(self.manifest)[variant] | {"factors": grid.points[row]}
        return setting | {
            "log10_exact": float(results["log10_exact"][0]),
            "support_lost": float(results["support_lost"].mean()),
            "coverage": float(results["covered"].mean()),
            "verdict_ok": float(np.mean(results["verdict"] == "ok")),
            "rel_error_per_path": spread(results["rel_error_per_path"]),
            "max_ratio": spread(results["max_ratio"]),
        }

    @cached_property
    def properties(self) -> dict[str, Any]:
        """The bounds A, B and C on the relative error, and the bound on Proposition 3's ratio, over all the points."""
        levels = {name: self.manifest[name] for name in ("alpha", "confidence")}
        return self._bounds(slice(None)) | levels | {"coupling": COUPLINGS[self.manifest["coupling"]]}

    @cached_property
    def bounds(self) -> list[dict[str, Any]]:
        """The same bounds for each setting of the method and the swept options, over the swept constants."""
        settings = zip(self._grid.variants, self._grid.rows.T, strict=True)
        return [{"factors": factors} | self._bounds(rows) for factors, rows in settings]

    def _bounds(self, rows: slice | np.ndarray) -> dict[str, Any]:
        levels, ratios = (self.manifest["alpha"], self.manifest["confidence"]), self.arrays["max_ratio"][rows]
        largest = None if np.isnan(ratios).any() else quantile_bound(ratios, *levels)
        return properties(self.arrays["rel_error_per_path"][rows], *levels) | {"max_ratio": largest}

    @cached_property
    def comparisons(self) -> list[dict[str, Any]]:
        """Each pair of the swept methods, compared run by run, at each setting of the other factors."""
        grid, found = self._grid, []
        if METHOD not in grid.sweep or METHOD in grid.constants:
            return []
        methods = grid.sweep[METHOD]
        by_method = np.moveaxis(np.arange(len(grid.points)).reshape(grid.shape), list(grid.sweep).index(METHOD), -1)
        for first, second in itertools.combinations(range(len(methods)), 2):
            for rows in by_method.reshape(-1, len(methods))[:, [first, second]]:
                others = {name: label for name, label in grid.points[rows[0]].items() if name != METHOD}
                results = self.arrays["rel_error_per_path"][rows], self.arrays["support_lost"][rows]
                pair = {"first": methods[first], "second": methods[second], "factors": others}
                found.append(pair | compared(*results, self.manifest["confidence"]))
        return found

    @property
    def warnings(self) -> list[str]:
        arrays, runs = self.arrays, self.arrays["hits"].size
        sampled, solved = ~arrays["rel_error_is_exact"], ~np.isnan(arrays["log10_exact"])
        guardable = any("safeguard" in variant["options"] for variant in variants_of(self.manifest))
        remedy = "Use safeguard=on." if guardable else "Give every useful transition a positive probability."
        troubles = (
            (arrays["support_lost"], f"lost support: they are biased, and their error is infinite. {remedy}"),
            (arrays["truncated"] > 0, "had paths truncated at the step limit. Raise --max-steps."),
            (arrays["hits"] == 0, "had no hit. Use more --paths or a better method."),
            (sampled & ~solved, "were not solved, and a sampled error can be too small. See --max-states."),
            (sampled & solved, "have no exact variance, and a sampled error can be too small."),
        )
        return [f"{flags.sum():,} of {runs:,} runs {text}" for flags, text in troubles if flags.any()]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        summary = {"points": self.points, "properties": self.properties, "warnings": self.warnings}
        if not self._grid.is_one_constant:
            summary |= {"bounds": self.bounds, "comparisons": self.comparisons}
        return plain(summary | self.manifest)

    def __str__(self) -> str:
        return study_text(self)

    def __repr__(self) -> str:
        factors = " by ".join(f"{len(labels)} values of {name}" for name, labels in self._grid.sweep.items())
        return f"Study({factors}, {self.manifest['replications']} replications)"

    def _repr_html_(self) -> str:
        html = as_html(f"{self!r}: the relative error per path", study_table(self), self.warnings, header=True)
        return html + as_html("Methods in pairs", comparison_table(self), header=True) * bool(self.comparisons)

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:
        """The names of each array's axes."""
        first = self._factor_axes[0] if self._grid.is_one_constant else "point"
        return {name: (first, "replication", "iteration")[: array.ndim] for name, array in self.arrays.items()}

    @property
    def _factor_axes(self) -> list[str]:
        """Each factor's name, unless a result or another axis has it."""
        taken = (*self.arrays, "replication", "iteration")
        return [f"const_{name}" if name in taken else name for name in self._grid.sweep]

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of all the results, with a dimension for each factor."""
        grid, factors = self._grid, self._factor_axes
        results = {
            name: ((*factors, *self.axes[name][1:]), array.reshape(grid.shape + array.shape[1:]))
            for name, array in self.arrays.items()
            if array.ndim > 1
        }
        found = _optional("xarray").Dataset(results, dict(zip(factors, grid.sweep.values(), strict=True)))
        numbers = {
            axis: np.arange(size) + (axis == "iteration") for axis, size in found.sizes.items() if axis not in factors
        }
        return found.assign_coords(numbers).assign_attrs(manifest=json.dumps(plain(self.manifest)))

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` with a row for each run, indexed by the factors and the replication.

        It has no learning curves.
        """
        pandas, levels = _optional("pandas"), (*self._grid.sweep.values(), range(self.manifest["replications"]))
        index = pandas.MultiIndex.from_product(levels, names=(*self._factor_axes, "replication"))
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
        version = 1 if self._grid.is_one_constant else _FORMAT_VERSION
        with replacing(folder / _ARRAYS, None) as file:
            np.savez_compressed(file, format_version=version, **self.arrays)  # type: ignore[arg-type]
        with replacing(folder / _TABLE, None) as file:
            csv.writer(codecs.getwriter("utf-8")(file), lineterminator="\n").writerows(self._rows())
        # The manifest marks the data as whole, so it follows them; figures can always be drawn again.
        with replacing(folder / MANIFEST, None) as file:
            header = {"format": _FORMAT, "format_version": version}
            file.write(json.dumps(header | self.to_dict(), indent=1, allow_nan=False).encode())
        self.plot(folder)

    def figures(self, *, size: tuple[float, float] | None = None) -> dict[str, Any]:
        """The figures as Matplotlib's, by name. A `size` is in inches."""
        return {name: self.figure(name, size=size) for name in self._drawings()}

    def figure(self, name: str, *, size: tuple[float, float] | None = None, axes: Any = None) -> Any:
        """One of them, in a new figure or on your `axes`, which need one for each of its panels."""
        from jaxrare.report.axes import Canvas, drawn

        return drawn(self._drawings(), name, Canvas(size, axes))

    def _drawings(self) -> Any:
        from jaxrare.studies import factor_figures, figures

        levels = self.manifest["alpha"], self.manifest["confidence"]
        if self._grid.is_one_constant:
            return figures.drawings(self._grid.constants[0], self.arrays, *levels)
        return factor_figures.drawings(self._grid.sweep, self.arrays, self.comparisons, *levels)

    def plot(self, folder: PathLike) -> list[Path]:
        """Draw the figures as PNG files in a folder, and return their paths."""
        make_folder(Path(folder))
        return [write_png(figure, Path(folder, f"{name}.png")) for name, figure in self.figures().items()]

    def _rows(self) -> Iterator[list[object]]:
        columns = self._columns
        yield [*self._grid.sweep, "replication", *columns]
        factors = [array for array in self.arrays.values() if array.ndim == 1]
        for row in range(len(self._grid.points)):
            labels = [_as_text_in_a_sheet(array[row].item()) for array in factors]
            for replication, cells in enumerate(zip(*(array[row].tolist() for array in columns.values()), strict=True)):
                yield [*labels, replication, *("" if x != x else x for x in cells)]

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
        loaded = cls({name: value for name, value in manifest.items() if name not in _SUMMARIES}, arrays)
        try:
            if arrays["hits"].shape != (len(loaded.to_dict()["points"]), manifest["replications"]):
                raise ValueError("the arrays do not match the manifest")
        except (LookupError, ValueError, TypeError, AttributeError) as error:
            raise InputError(f"The study in {folder} is damaged ({type(error).__name__}: {error}).") from None
        return loaded


def _as_text_in_a_sheet(label: object) -> object:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{label}" if isinstance(label, str) and label.lstrip().startswith(("=", "+", "-", "@")) else label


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
