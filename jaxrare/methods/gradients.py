"""The log of an answer as a function of some real constants, and its slopes in them. The families provide both."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare.methods.plan import Run
from jaxrare.runtime.errors import InputError
from jaxrare.trust.request import PathScores

# A sample is as precise as this by default, if that takes no more than this work in rough nanoseconds.
_PRECISE, _MOST_WORK = 0.01, 2e9
# It is usable if its standard error is under this share, and under so many times that where it was learned.
_LARGEST_ERROR, _MOST_GROWTH = 0.15, 4.5
# Exact values are differenced over this share of a constant.
_SHIFT = 1e-4


@dataclass(frozen=True)
class Parametric:
    """A model and its question, which `build` makes from constants like those that it was given `at`.

    Everything else takes those as one vector of values.
    """

    build: Callable[[Mapping[str, Any]], tuple[Any, Any]]
    at: Mapping[str, np.ndarray]

    @property
    def values(self) -> np.ndarray:
        return np.concatenate([np.ravel(each) for each in self.at.values()])

    @property
    def names(self) -> list[str]:
        """One for each value."""
        places = ((name, place) for name, each in self.at.items() for place in np.ndindex(each.shape))
        return [name + (str(list(place)) if place else "") for name, place in places]

    def constants(self, values: Any) -> dict[str, Any]:
        """The values may be in a list or in an array."""
        found, first = {}, 0
        for name, each in self.at.items():
            part, first = values[first : first + each.size], first + each.size
            if each.ndim:
                found[name] = (np.array(part) if isinstance(part, list) else part).reshape(each.shape)
            else:
                found[name] = float(part[0]) if isinstance(part, np.ndarray) else part[0]
        return found

    def __call__(self, values: Any) -> tuple[Any, Any]:
        return self.build(self.constants(values))


def scales_of(values: np.ndarray) -> np.ndarray:
    """What a change in each is a share of."""
    return np.where(values == 0, 1.0, np.abs(values))


class Gradient(Protocol):
    """Its methods can be traced, and give NaN where they cannot be relied on."""

    # For the place of each value in which there is no slope, the reason.
    refused: dict[int, str]

    def value(self, values: Array, key_data: Array) -> Array: ...

    def value_and_slopes(self, values: Array, key_data: Array) -> tuple[Array, Array]: ...


class SampleSize(NamedTuple):
    """What the user asked of each call's sample."""

    paths: int | None
    rel_error: float | None

    def draws(self, spread: float, work: float, paths_per_draw: int = 1) -> int:
        """From the relative deviation of one draw, and its work."""
        if self.paths is not None:
            return max(self.paths // paths_per_draw, 2)
        needed = (2 * spread / (self.rel_error or _PRECISE)) ** 2
        return math.ceil(needed if self.rel_error else min(needed, _MOST_WORK / work))


class GradientSampling(NamedTuple):
    """How a family samples slopes. A run of this `method`, with these `scores`, is made first. `gradient` takes that
    run, a size and a key.
    """

    gradient: Callable[[Run, SampleSize, np.ndarray], Gradient]
    scores: PathScores | None = None
    method: str = "auto"


def is_precise(error: Array, usual_error: float) -> Array:
    """Whether a sample with this relative standard error gives a usable answer. One that has drifted far from where it
    was learned has heavy tails, and is worse than its error shows.
    """
    return error <= min(_LARGEST_ERROR, _MOST_GROWTH * max(usual_error, _PRECISE / 3))


def on_host(function: Callable[[np.ndarray], Any], like: Any, values: Array) -> Any:
    """From a traced program, call a function of the values that gives arrays `like` these. Where the model cannot be
    built or solved, they are NaN.

    The numbers travel as their bits, since JAX would round them to float32 in a thread of its own.
    """

    def on_bits(bits: Array) -> Any:
        try:
            with jax.enable_x64(), jax.core.eval_context():
                found = function(np.array(bits).view(np.float64)[:, 0])
        except (ValueError, ArithmeticError):
            found = jax.tree.map(lambda each: np.full(np.shape(each), np.nan), like)
        return jax.tree.map(lambda each: np.array(each, np.float64, order="C")[..., None].view(np.uint32), found)

    shapes = jax.tree.map(lambda each: jax.ShapeDtypeStruct((*np.shape(each), 2), np.uint32), like)
    bits = jax.pure_callback(on_bits, shapes, lax.bitcast_convert_type(values, jnp.uint32), vmap_method="sequential")
    return jax.tree.map(lambda each: lax.bitcast_convert_type(each, jnp.float64), bits)


class Exactly:
    """For a model that is solved anew at any values. An `adjoint` gives the value too, and NaN for the slopes that it
    cannot find. Those come from central differences.
    """

    def __init__(
        self,
        log_value: Callable[[np.ndarray], float],
        at: np.ndarray,
        adjoint: Callable[[np.ndarray], tuple[float, np.ndarray]] | None = None,
    ) -> None:
        self._log_value, self._adjoint = log_value, adjoint
        self.first_value, self.first_slopes = self._solved(at)
        self.refused = {
            place: "the answer does not change with it there, or only in jumps" if slope == 0 else JUMPS
            for place, slope in enumerate(self.first_slopes)
            if not abs(slope) > 0
        }

    def value(self, values: Array, key_data: Array) -> Array:
        return on_host(self._log_value, 0.0, values)

    def value_and_slopes(self, values: Array, key_data: Array) -> tuple[Array, Array]:
        return on_host(self._solved, (0.0, self.first_slopes), values)

    def _solved(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes = self._adjoint(values) if self._adjoint else (math.nan, np.full(len(values), np.nan))
        value = self._log_value(values) if math.isnan(value) else value
        for place in np.flatnonzero(np.isnan(slopes)).tolist() if math.isfinite(value) else ():
            slopes[place] = self._difference(values, place, value)
        return value, slopes

    def _difference(self, values: np.ndarray, place: int, value: float) -> float:
        shift = _SHIFT * scales_of(values) * (np.arange(len(values)) == place)
        try:
            up, down = self._log_value(values + shift), self._log_value(values - shift)
        except InputError:
            return math.nan
        return float(central_difference(up, value, down, shift[place], 1e-7))


JUMPS = "a small change alters which paths are possible, or which hit"


def central_difference(up: Any, value: Any, down: Any, shift: Any, rounding: Any) -> np.ndarray:
    """NaN at a jump or a kink, where the two sides differ by more than `rounding` explains."""
    with np.errstate(invalid="ignore"):
        is_smooth = np.abs(up + down - 2 * value) <= 0.01 * np.abs(up - down) + rounding
        return np.where(is_smooth & np.isfinite(up - down), (up - down) / (2 * shift), np.nan)
