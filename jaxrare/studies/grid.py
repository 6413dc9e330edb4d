"""A study's factors, the points that their levels make, and where a saved study's runs belong among them."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jaxrare.runtime.errors import InputError, LimitError, as_scalar, is_number, shown
from jaxrare.runtime.report import plain
from jaxrare.runtime.user_code import code_digest
from jaxrare.studies.text import METHOD

OPTION = "option."
MAX_RUNS, MAX_FACTORS = 10**7, 12
# What results and files call a level.
Label = float | str | bool
# For each factor its levels, or those by their labels.
Sweep = Mapping[str, Iterable[object]]
Setting = dict[str, Label]

Design = dict[str, Any]
# What may differ between a study and its extension. The fingerprints stand for the model, wherever its file lies.
_BY_POINT = ("model", "sweep", "fingerprints", "replications", "method", "options", "variants", "code")


@dataclass(frozen=True)
class Grid:
    """`sweep` has each factor's labels. The last factor changes fastest from point to point.

    A point joins one of the `models`, which is a setting of the swept constants, with one of the `variants`, which is a
    setting of the method and the swept options.
    """

    sweep: dict[str, list[Label]]

    @cached_property
    def constants(self) -> list[str]:
        return [name for name, labels in self.sweep.items() if _is_constant(name, labels)]

    @property
    def is_one_constant(self) -> bool:
        return len(self.sweep) == len(self.constants) == 1

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.sweep.values()))

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """Each factor's label at each point, by its name in a study's arrays."""
        return {
            "values" if self.is_one_constant else f"values_{name}": np.array([point[name] for point in self.points])
            for name in self.sweep
        }

    @cached_property
    def points(self) -> list[Setting]:
        return self._settings(list(self.sweep))

    @cached_property
    def models(self) -> list[Setting]:
        return self._settings(self.constants)

    @cached_property
    def variants(self) -> list[Setting]:
        return self._settings(self._others)

    @cached_property
    def rows(self) -> np.ndarray:
        """The number of the point, for each model and each variant."""
        numbers = np.arange(len(self.points)).reshape(self.shape)
        order = [list(self.sweep).index(name) for name in (*self.constants, *self._others)]
        return numbers.transpose(order).reshape(len(self.models), len(self.variants))

    @cached_property
    def parts(self) -> list[tuple[int, int]]:
        """The numbers of each point's model and variant."""
        return [divmod(place, len(self.variants)) for place in np.argsort(self.rows.ravel()).tolist()]

    @property
    def _others(self) -> list[str]:
        return [name for name in self.sweep if name not in self.constants]

    def _settings(self, names: list[str]) -> list[Setting]:
        combinations = itertools.product(*(self.sweep[name] for name in names))
        return [dict(zip(names, labels, strict=True)) for labels in combinations]


def _is_constant(name: str, levels: Iterable[object]) -> bool:
    """A model may have a constant that is called "method"."""
    return all(map(is_number, levels)) if name == METHOD else not name.startswith(OPTION)


def read_sweep(
    sweep: Sweep, constants: Iterable[str], options: Iterable[str], replications: int
) -> tuple[Grid, dict[str, dict[Label, object]]]:
    """And each factor's levels by their labels. The other `constants` and `options` are fixed."""
    if not isinstance(sweep, Mapping) or not sweep:
        raise InputError("Sweep at least one constant, option or method, as in sweep={'eps': [0.1, 0.01]}.")
    if len(sweep) > MAX_FACTORS:
        raise LimitError(f"The limit is {MAX_FACTORS} factors.")
    levels = {name: _levels(name, given) for name, given in sweep.items()}
    if math.prod(map(len, levels.values())) * replications > MAX_RUNS:
        raise LimitError(f"Values times replications exceed the limit of {MAX_RUNS:,}.")
    grid = Grid({name: list(labelled) for name, labelled in levels.items()})
    twice = [f"constant {name}" for name in constants if name in grid.constants]
    twice += [f"option {name}" for name in options if f"{OPTION}{name}" in sweep]
    if twice:
        raise InputError(f"The {twice[0]} is both swept and fixed.")
    return grid, levels


def one_constant(sweep: Sweep, constants: Iterable[str]) -> tuple[str, list[float]]:
    """Its name and its values."""
    if (
        not isinstance(sweep, Mapping)
        or len(sweep) != 1
        or not (grid := read_sweep(sweep, constants, (), 1)[0]).constants
    ):
        raise InputError("Sweep exactly one constant, as in sweep={'eps': [0.1, 0.01]}.")
    return grid.constants[0], plain(grid.sweep[grid.constants[0]])


def _levels(name: str, given: Iterable[object]) -> dict[Label, object]:
    if not (isinstance(name, str) and name.removeprefix(OPTION).isidentifier()):
        raise InputError(f"{shown(name)} is not the name of a constant, nor 'method' or 'option.NAME'.")
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"The values of {name} must be a list, not {shown(given)}.")
    levels = list(map(as_scalar, given))
    if _is_constant(name, levels):
        values = plain(levels)
        if not values or not all(map(is_number, values)) or len(set(values)) < len(values):
            raise InputError(f"The values of {name} must be finite, distinct numbers, at least one.")
        return {value: value for value in values}
    labels = [_label(level) for level in levels]
    if not labels or len(set(labels)) < len(labels):
        raise InputError(
            f"The values of {name} must have distinct names, and there must be at least one. A dictionary can name "
            "them, as in {'plain': first, 'smoothed': second}."
        )
    return dict(zip(labels, given.values() if isinstance(given, Mapping) else levels, strict=True))


def _label(level: object) -> Label:
    if isinstance(level, str | bool) or (is_number(level) and math.isfinite(level)):
        return plain(level)
    if level is None or is_number(level):
        return str(level)
    name = getattr(level, "name", None) or getattr(level, "__name__", None)
    if isinstance(name, str):
        return name
    # An optax optimiser is a tuple of functions, with nothing to tell it by but what they hold.
    if isinstance(level, tuple):
        return f"{type(level).__name__}-{code_digest(level)[:6]}"
    values = [getattr(level, each.name) for each in fields(level)] if is_dataclass(level) else []
    shown_values = ", ".join(str(value) for value in values if isinstance(value, str | int | float))
    return f"{type(level).__name__}({shown_values})" if shown_values else type(level).__name__


def variants_of(design: Design) -> list[dict[str, Any]]:
    """The method and its options, for each of the grid's variants."""
    return design.get("variants") or [{"method": design["method"], "options": design["options"]}]


def places_in(mine: Design, theirs: Design, path: Path) -> np.ndarray:
    """For each of their points, my row."""
    grid, other = Grid(mine["sweep"]), Grid(theirs["sweep"])
    different = [name for name, value in mine.items() if name not in _BY_POINT and theirs.get(name) != value]
    # A run's key is made from the swept constants, so those cannot change.
    different += ["the swept constant"] * (set(grid.constants) != set(other.constants))
    rows = {frozenset(model.items()): number for number, model in enumerate(grid.models)}
    models = [rows.get(frozenset(model.items())) for model in other.models]
    for number, match in enumerate(models):
        if match is not None:
            different += ["the model"] * (mine["fingerprints"][match] != theirs["fingerprints"][number])
            different += ["the model's code or data"] * _model_differs(mine, theirs, match, number)
    variants = []
    for number in range(len(other.variants)):
        match, faults = _nearest_variant(mine, theirs, number)
        variants.append(match)
        different += faults
    if different:
        raise InputError(
            f"{path} holds another study (it differs in {', '.join(dict.fromkeys(different))}), and was left as it "
            "is. Choose a new or empty folder."
        )
    if None in models or None in variants or theirs["replications"] > mine["replications"]:
        values = "; ".join(_listed(name, labels, len(other.sweep) > 1) for name, labels in other.sweep.items())
        raise InputError(
            f"{path} holds another study, with runs that this one lacks, and was left as it is. "
            f"To extend it, keep its values ({values}) and at least its {theirs['replications']:,} replications."
        )
    return np.array([grid.rows[models[model], variants[variant]] for model, variant in other.parts])


def _listed(name: str, labels: Sequence[object], named: bool) -> str:
    return f"{name}=" * named + ",".join(map(str, labels[:20])) + ",..." * (len(labels) > 20)


def _nearest_variant(mine: Design, theirs: Design, number: int) -> tuple[int | None, list[str]]:
    """Among mine with the same labels, and how it differs. A factor that only one study sweeps has no say in that."""
    labels, settings = Grid(theirs["sweep"]).variants[number], variants_of(theirs)[number]
    found = []
    for match, (my_labels, my_settings) in enumerate(zip(Grid(mine["sweep"]).variants, variants_of(mine), strict=True)):
        if all(my_labels.get(name, label) == label for name, label in labels.items()):
            faults = [name for name in ("method", "options") if my_settings[name] != settings[name]]
            found.append(
                (match, faults or ["the method's code"] * _code_differs(mine, theirs, "methods", match, number))
            )
    return min(found, key=lambda each: len(each[1]), default=(None, []))


def _model_differs(mine: Design, theirs: Design, match: int, number: int) -> bool:
    """By what it computes. Under another version of JAX only its code can be compared."""
    code, other = mine["code"], theirs.get("code") or {}
    if code["jax"] == other.get("jax"):
        return bool(code["computations"][match] != other["computations"][number])
    return _code_differs(mine, theirs, "models", match, number)


def _code_differs(mine: Design, theirs: Design, kind: str, match: int, number: int) -> bool:
    """Digests compare only within one version of Python, and a study of format 1 may have none."""
    code, other = mine.get("code"), theirs.get("code")
    return bool(code and other and code["python"] == other["python"] and code[kind][match] != other[kind][number])


def restricted(design: Design, rows: np.ndarray) -> tuple[Design, np.ndarray]:
    """The design with only the levels that these `rows` have, and their rows in it."""
    grid = Grid(design["sweep"])
    places = np.unravel_index(rows, grid.shape)
    kept, new_places = zip(*(np.unique(place, return_inverse=True) for place in places), strict=True)
    sweep = {
        name: [labels[each] for each in used] for (name, labels), used in zip(grid.sweep.items(), kept, strict=True)
    }
    old_rows = np.ravel_multi_index(np.ix_(*kept), grid.shape).ravel()
    layout = old_rows[Grid(sweep).rows]
    models, variants = [grid.parts[row][0] for row in layout[:, 0]], [grid.parts[row][1] for row in layout[0]]
    smaller = design | {"sweep": sweep, "fingerprints": [design["fingerprints"][each] for each in models]}
    if "variants" in design:
        smaller["variants"] = [design["variants"][each] for each in variants]
    if code := design.get("code"):
        digests = {
            "models": [code["models"][each] for each in models],
            "methods": [code["methods"][each] for each in variants],
        }
        digests["computations"] = [code["computations"][each] for each in models]
        smaller["code"] = code | digests
    return smaller, np.ravel_multi_index(new_places, [len(used) for used in kept])
