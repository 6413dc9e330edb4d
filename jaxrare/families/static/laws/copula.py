"""Inputs that depend on each other through a Gaussian copula."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.families.static.laws.light import Bernoulli, Gamma, Law, Normal, Poisson, Rated
from jaxrare.families.static.laws.scored import Scored, Truncated, exponential_at
from jaxrare.numerics.arrays import Numbers
from jaxrare.runtime.errors import InputError, LimitError, is_number, shown, unknown

MAX_CORRELATED = 2000
_ROUNDING = 1e-8
# The grid of scores and the number of Hermite polynomials on which a correlation is worked out.
_GRID, _TERMS = np.linspace(-16, 16, 2049), 80


class Correlated(Scored):
    """The `laws`, at the scores that the matrix `root` makes of independent ones. A twist shifts those."""

    _fields = ("shift", "root", "laws")

    def __init__(self, laws: Sequence[Law], copula: np.ndarray) -> None:
        self.laws = _by_scores(laws)
        sizes, axes = np.linalg.eigh(copula)
        # The symmetric root serves a singular matrix too, and keeps each score near its own input.
        self.shift, self.root = np.zeros(len(copula)), (axes * np.sqrt(sizes.clip(0))) @ axes.T

    def _value(self, statistic: Numbers) -> Any:
        return _values_at(self.laws, jnp.matmul(self.root, statistic, precision="highest"))

    def __repr__(self) -> str:
        return f"Correlated({', '.join(map(repr, self.laws))}, shift={np.array2string(self.shift, precision=6)})"


def _by_scores(laws: Sequence[Law]) -> tuple[Law, ...]:
    if any(isinstance(law, Poisson | Correlated) for law in laws):
        raise InputError("A Poisson input, or a correlated one, cannot be among correlated inputs.")
    # A gamma law has no quantile in closed form, and this gives it a table.
    return tuple(Truncated(law) if isinstance(law, Gamma) else law for law in laws)


def _values_at(laws: Sequence[Law], scores: Array) -> Array:
    ends = np.cumsum([math.prod(law._shape) for law in laws])
    parts = zip(laws, jnp.split(scores, ends[:-1]), strict=True)
    return jnp.concatenate([jnp.ravel(_value_at(law, part.reshape(law._shape))) for law, part in parts])


def _value_at(law: Law, scores: Array) -> Any:
    if isinstance(law, Bernoulli):
        return (scores > -jax.scipy.special.ndtri(law.p)).astype(jnp.float64)
    if isinstance(law, Rated):
        return law._value(exponential_at(scores) / law._gamma[1])
    assert isinstance(law, Normal | Scored)
    return law._value(law._from_normal(scores))  # type: ignore[arg-type]


def correlation_matrix(given: object, names: Sequence[str], what: str) -> np.ndarray:
    """From a matrix, or from {(input, input): number} with names or positions. `what` is the argument's name."""
    size = len(names)
    if size > MAX_CORRELATED:
        raise LimitError(f"At most {MAX_CORRELATED:,} inputs can be correlated, not {size:,}.")
    try:
        matrix = _from_pairs(given, names, what) if isinstance(given, Mapping) else _from_table(given, names, what)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a matrix of numbers, or {{(input, input): number}}.") from None
    if matrix.shape != (size, size):
        raise InputError(f"{what} must be {size} by {size}, as there are {size} inputs. Its shape is {matrix.shape}.")
    faults = {
        "is not from -1 to 1": ~(np.abs(matrix) <= 1 + _ROUNDING),
        "is on the diagonal, and is not 1": np.diag(np.abs(np.diag(matrix) - 1) > _ROUNDING),
        "differs from its mirror image, so the matrix is not symmetric": np.abs(matrix - matrix.T) > _ROUNDING,
    }
    for fault, where in faults.items():
        for row, column in np.argwhere(where)[:1]:
            entry = f"its entry for {names[row]} and {names[column]}, {matrix[row, column]:g},"
            raise InputError(f"{what} is no correlation matrix: {entry} {fault}.")
    if (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING:
        raise InputError(
            f"{what} is no correlation matrix: it is not positive semi-definite, as it has the eigenvalue {least:.3g}."
        )
    return (matrix + matrix.T) / 2


def _from_table(table: Any, names: Sequence[str], what: str) -> np.ndarray:
    """The labels of a data frame say which input each row and column is for. One that it leaves out is independent."""
    matrix = np.array(table, float)
    if not hasattr(table, "columns"):
        return matrix
    columns = list(table.columns)
    rows = list(getattr(table, "index", columns))
    # A frame numbers the rows or columns that it has no labels for.
    numbers = list(range(len(rows)))
    rows, columns = (columns if rows == numbers else rows), (rows if columns == numbers else columns)
    if len(set(rows)) < len(rows) or len(rows) != len(columns) or set(rows) != set(columns):
        raise InputError(f"The rows and the columns of {what} must have the same labels, each once.")
    matrix = matrix[:, [columns.index(label) for label in rows]]
    has_names = list(names) != [f"x[{place}]" for place in range(len(names))]
    if rows == numbers or (not has_names and not {*names, *range(len(names))} & set(rows)):
        return matrix
    places: dict[object, int] = {key: place for place, name in enumerate(names) for key in (name, place)}
    kept = [row for row, label in enumerate(rows) if label in places]
    if len(kept) < min(len(rows), len(names)):
        raise unknown(f"input among the labels of {what},", str(next(x for x in rows if x not in places)), names)
    whole, order = np.eye(len(names)), [places[rows[row]] for row in kept]
    whole[np.ix_(order, order)] = matrix[np.ix_(kept, kept)]
    return whole


def _from_pairs(pairs: Mapping[Any, Any], names: Sequence[str], what: str) -> np.ndarray:
    places: dict[object, int] = {key: place for place, name in enumerate(names) for key in (name, place)}
    matrix, done = np.eye(len(names)), set[frozenset[int]]()
    for pair, value in pairs.items():
        if not (isinstance(pair, tuple) and len(pair) == 2 and is_number(value)):
            raise InputError(f"{what} takes {{(input, input): number}}, not {shown(pair)}: {shown(value)}.")
        for key in (key for key in pair if key not in places):
            raise unknown("input", str(key), names)
        row, column = (places[key] for key in pair)
        if frozenset((row, column)) in done and matrix[row, column] != value:
            raise InputError(f"{what} gives {names[row]} and {names[column]} two values.")
        matrix[row, column] = matrix[column, row] = value
        done.add(frozenset((row, column)))
    return matrix


def copula_for(laws: Sequence[Law], correlation: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """The correlation of the scores that gives the inputs themselves this one: Nataf's model.

    By Mehler's formula the latter is a power series in the former, with the products of Hermite coefficients.
    """
    rows, columns = np.nonzero(np.triu(correlation, 1))
    coefficients = _hermite_coefficients(laws)
    for place in (
        place for place in np.union1d(rows, columns) if not abs(np.sum(coefficients[:, place] ** 2) - 1) < 1e-3
    ):
        raise InputError(
            f"{names[place]} is discrete, or its tails are too heavy, so its correlation cannot be matched. Give "
            "copula=, the correlation of the normal scores."
        )
    series, wanted = coefficients[:, rows] * coefficients[:, columns], correlation[rows, columns]

    def correlations(of_scores: np.ndarray) -> np.ndarray:
        return np.polynomial.polynomial.polyval(of_scores, series, tensor=False)

    low, high = -np.ones(len(rows)), np.ones(len(rows))
    least, most = correlations(low), correlations(high)
    for pair in np.flatnonzero((wanted < least - 1e-6) | (wanted > most + 1e-6))[:1]:
        raise InputError(
            f"With their laws, {names[rows[pair]]} and {names[columns[pair]]} can have a correlation only from "
            f"{least[pair]:.4g} to {most[pair]:.4g}, not {wanted[pair]:g}."
        )
    for _ in range(50):
        middle = (low + high) / 2
        is_below = correlations(middle) < wanted
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    copula = np.eye(len(names))
    copula[rows, columns] = copula[columns, rows] = low
    if np.linalg.eigvalsh(copula)[0] < -1e-6:
        raise InputError("No Gaussian copula gives these laws this correlation. Give copula=, that of the scores.")
    return copula


def _hermite_coefficients(laws: Sequence[Law]) -> np.ndarray:
    """A column for each input, in units of its standard deviation. Their squares add up to 1 if the series serves."""
    scored, size = _by_scores(laws), sum(math.prod(law._shape) for law in laws)
    with jax.enable_x64():
        at_each_score = jax.vmap(lambda laws, score: _values_at(laws, jnp.full(size, score)), (None, 0))
        values = np.asarray(jax.jit(at_each_score)(scored, _GRID))
    weights = np.exp(-(_GRID**2) / 2)
    weights /= weights.sum()
    polynomials = [np.ones(len(_GRID)), _GRID]
    for degree in range(1, _TERMS):
        polynomials.append((_GRID * polynomials[-1] - math.sqrt(degree) * polynomials[-2]) / math.sqrt(degree + 1))
    with np.errstate(all="ignore"):
        values = values - weights @ values
        return (np.array(polynomials) * weights) @ values / np.sqrt(weights @ values**2)
