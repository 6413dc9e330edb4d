"""Slopes of a simulated answer by simultaneous perturbation (Spall, 1992), in a two-level factorial design.

A simulator's answer may depend on a constant through a comparison, a count or a threshold, where differentiating its
code gives 0. Central differences need no such code. The log of a rare probability is nearly quadratic over steps that
change it e-fold, so the steps can be long, and the slopes are about as precise as the value. Every sample moves all the
constants, up or down by a row of a Hadamard matrix, so the cost does not grow with their number.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp
from scipy.linalg import hadamard

from jaxrare.methods.gradients import Parametric, is_precise, scales_of
from jaxrare.numerics.logs import log_sum
from jaxrare.numerics.streams import fold_in
from jaxrare.runtime.errors import InputError


@dataclass(frozen=True)
class _Tuning:
    # The steps of all constants together change the log of the answer by so many nats, and by at most this share of it.
    change: float = 1.5
    share_of_log: float = 0.08
    # No step is longer than this share of its constant, unless the answer is linear in it across 0.
    longest: float = 0.15
    # The second difference may be this share of the first. The bias of a slope is about the square of it.
    curvature: float = 0.1
    most_tries: int = 12
    # The function has a value within this share of each constant, or two of its steps.
    reach: float = 0.3
    # A sample has so many draws at least, and those that choose a step have this share of them, or so many.
    fewest_draws: int = 16
    pilot_share: float = 0.1
    fewest_in_pilot: int = 4
    # Each of so many probes must find that the sample misses less than this share.
    probes: int = 2
    most_missed: float = 0.1


_TUNING = _Tuning()

# From the values, a key and whether it is a probe, to the log of an unbiased estimate; or for a probe, of the part of
# the event that such estimates miss. It can be traced.
Draw = Callable[[Array, Array, Array], Array]


class _Change(NamedTuple):
    """The mean of the changes in the log of the answer over a step to either side, and half of their difference."""

    first: float
    second: float


class _RoughError(Exception):
    """There is no slope in a constant."""


class Perturbed:
    """The value is the mean of about `count` draws, each with the relative deviation `spread`. Needs float64."""

    def __init__(self, draw: Draw, parametric: Parametric, count: int, spread: float, key_data: np.ndarray) -> None:
        self._draw, self._at = draw, parametric.values
        self._signs = hadamard(1 << (len(self._at) - 1).bit_length())[:, : len(self._at)]
        self._count = max(count, _TUNING.fewest_draws, math.ceil(1.3 * len(self._signs)))
        self._usual_error = spread / math.sqrt(self._count)
        in_pilot = max(round(_TUNING.pilot_share * self._count), _TUNING.fewest_in_pilot)
        self._pilot_keys = fold_in(key_data, np.arange(in_pilot))
        self._noise = spread / math.sqrt(len(self._pilot_keys))

        self._pilot_draws = jax.jit(lambda values, keys: lax.map(lambda key: draw(values, key, jnp.bool_(False)), keys))
        self._log_answer = self._pilot(self._at)
        self._wanted = float(np.clip(-_TUNING.share_of_log * self._log_answer, 0.1, _TUNING.change))
        self.refused, self._steps, self._radii = dict[int, str](), np.ones(len(self._at)), np.zeros(len(self._at))
        for place in range(len(self._at)):
            try:
                step, change = self._step_for(place)
            except _RoughError as error:
                self.refused[place] = str(error)
                continue
            self._steps[place] = step * min(self._wanted / math.sqrt(len(self._at)) / change, 1)
            self._radii[place] = max(_TUNING.reach * abs(self._at[place]), 2 * step)
        # A constant that was refused stays where it is.
        self._signs = self._signs * (self._radii > 0)

    def value(self, values: Array, key_data: Array) -> Array:
        return self._value_and_logs(values, key_data, np.zeros((0, len(self._at))), np.zeros(0, int))[0]

    def value_and_slopes(self, values: Array, key_data: Array) -> tuple[Array, Array]:
        # These draws are at most half as many again as the value's. Opposite points share their keys.
        rows = len(self._signs)
        repeats = max(int(0.75 * self._count / rows), 1)
        moves = np.repeat(self._signs * self._steps, repeats, axis=0)
        numbers = np.tile(np.arange(len(moves)), 2)
        value, logs = self._value_and_logs(values, key_data, np.vstack([moves, -moves]), numbers)
        up, down = logsumexp(logs.reshape(2, rows, repeats), axis=2)
        slopes = (up - down) @ self._signs / (2 * rows * self._steps)
        return value, jnp.where(jnp.isfinite(value + slopes) & (self._radii > 0), slopes, jnp.nan)

    def _value_and_logs(
        self, values: Array, key_data: Array, moves: np.ndarray, numbers: np.ndarray
    ) -> tuple[Array, Array]:
        """The value, and a draw with each of these `moves`. One loop takes them all, so that it is compiled once."""
        own = _TUNING.probes + self._count
        moves = np.vstack([np.zeros((own, len(self._at))), moves])
        numbers = np.append(np.arange(own), own + numbers)
        keys = fold_in(key_data, numbers, jnp)
        is_near = jnp.all(jnp.abs(values - self._at) <= self._radii)
        # Far away a path may never end, and the result is of no use.
        points = jnp.where(is_near, values, self._at) + moves
        logs = lax.map(lambda each: self._draw(*each), (points, keys, numbers < _TUNING.probes))

        missed, draws, moved = jnp.split(logs, [_TUNING.probes, own])
        value = logsumexp(draws) - math.log(self._count)
        error = jnp.std(jnp.exp(draws - value), ddof=1) / math.sqrt(self._count)
        is_whole = missed.min() < value + math.log(_TUNING.most_missed)
        return jnp.where(is_near & is_whole & is_precise(error, self._usual_error), value, jnp.nan), moved

    def _pilot(self, values: np.ndarray) -> float:
        logs = np.asarray(self._pilot_draws(values, self._pilot_keys))
        return math.nan if np.isnan(logs).any() else float(log_sum(logs)) - math.log(len(logs))

    def _change(self, place: int, step: float) -> _Change:
        move = step * (np.arange(len(self._at)) == place)
        up, down = self._pilot(self._at + move) - self._log_answer, self._log_answer - self._pilot(self._at - move)
        return _Change((up + down) / 2, (up - down) / 2)

    def _is_straight(self, change: _Change) -> bool:
        bend = _TUNING.curvature * abs(change.first) + 4 * self._noise
        return math.isfinite(change.first) and abs(change.second) <= bend

    def _step_for(self, place: int) -> tuple[float, float]:
        """A step of this constant alone, and the size of the change that it makes."""
        step, change = self._shortened(place, _TUNING.longest * scales_of(self._at)[place])
        if abs(change.first) < self._wanted / 3:
            step, change = self._across_zero(place, step, change)
        if change.first == 0:
            raise _RoughError("the answer does not change with it there, or only in jumps")
        if not abs(change.first - 2 * self._change(place, step / 2).first) <= abs(change.first) / 4 + 6 * self._noise:
            raise _RoughError("the answer changes with it in jumps")
        return step, abs(change.first)

    def _shortened(self, place: int, step: float) -> tuple[float, _Change]:
        """Until its change is straight, and no more than is wanted."""
        was_steep = False
        for _ in range(_TUNING.most_tries):
            change = self._change(place, step)
            if self._is_straight(change) and abs(change.first) <= 1.4 * self._wanted:
                if was_steep and abs(change.first) < self._wanted / 6:
                    break
                return step, change
            was_steep = 1.4 * self._wanted < abs(change.first) < math.inf
            step *= max(self._wanted / abs(change.first), 0.25) if was_steep else 0.5
        if math.isnan(change.first):
            raise _RoughError("the model cannot be simulated with what was learned once it changes")
        raise _RoughError("the answer changes with it in jumps")

    def _across_zero(self, place: int, step: float, change: _Change) -> tuple[float, _Change]:
        """A mean or an offset may be near 0 by chance, and then a share of it is too short a step."""
        longer = max(2 * abs(self._at[place]), 3 * step)
        for _ in range(_TUNING.most_tries):
            further = self._change(place, longer)
            if not self._is_straight(further) or abs(further.first) > 1.4 * self._wanted or further.first == 0:
                break
            if abs(further.first) >= self._wanted / 3:
                return longer, further
            step, change = (longer, further) if abs(further.first) > 4 * self._noise else (step, change)
            longer *= 3
        return step, change


class UntraceableError(InputError):
    def __init__(self, constant: str, cause: str) -> None:
        super().__init__(
            f"The answer cannot be differentiated in {constant}: the model needs its value outside of JAX. Use it "
            "only in jax.numpy, in a threshold, in a law of jaxrare.laws that is not tabulated, or as the loc or scale "
            f"of a law of scipy.stats. {cause}"
        )
        self.constant = constant


def traced_model(parametric: Parametric, values: Array) -> Any:
    """What the model's function works out from plain numbers stays plain, so that it can still be checked."""
    with jax.ensure_compile_time_eval():
        return parametric(values)[0]


def check_traceable(parametric: Parametric, traced: Callable[[Any], object]) -> None:
    """Refuse the first constant that the model's function cannot take from JAX. Needs float64."""

    def attempt(name: str, values: Array) -> None:
        constants = parametric.constants(parametric.values) | {name: parametric.constants(values)[name]}
        with jax.ensure_compile_time_eval():
            model = parametric.build(constants)[0]
        traced(model)

    for name in parametric.at:
        try:
            jax.eval_shape(partial(attempt, name), parametric.values)
        except Exception as error:
            reason = str(error).partition("\n")[0][:200]
            raise UntraceableError(name, f"{type(error).__name__}: {reason}") from error
