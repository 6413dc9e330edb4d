"""A study's factors, and the points that their levels make."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property

import numpy as np

from jaxrare.plots.study_text import METHOD
from jaxrare.runtime.code_digest import code_digest
from jaxrare.runtime.errors import InputError, LimitError, as_scalar, is_number, shown
from jaxrare.runtime.report import plain

OPTION = "option."
MAX_RUNS, MAX_FACTORS = 10**7, 12
# What results and files call a level.
Label = float | str | bool
# For each factor its levels, or those by their labels.
Sweep = Mapping[str, Iterable[object]]
Setting = dict[str, Label]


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
