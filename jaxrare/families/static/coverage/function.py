"""A function of random inputs, as one of independent standard normal scores. The search works in that space."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy import special

from jaxrare.families.static.coverage.branches import ABOVE, BELOW, Branch, Site, Tracker, Value, is_truth
from jaxrare.families.static.coverage.interpreter import evaluate
from jaxrare.families.static.inputs import Inputs
from jaxrare.families.static.jaxprs import Source, both_readings, disagree, may_be_undefined
from jaxrare.families.static.laws import operations as ops
from jaxrare.families.static.laws.light import Bernoulli, Exponential, Gamma, Law, Normal, Poisson, Rated
from jaxrare.families.static.laws.quantiles import FARTHEST, poisson_edges
from jaxrare.families.static.laws.scored import Uniform
from jaxrare.families.static.model import Calling, Static, calling_of, form_of, input_names, traceable

# The scores at which quantiles are tabulated.
_GRID = np.linspace(-FARTHEST, FARTHEST, 2401)


class FromScores(Protocol):
    """From the scores of some inputs to their values: a pytree."""

    def __call__(self, tracker: Tracker, source: Source, scores: Array) -> Value: ...

    def at(self, scores: Array) -> Array:
        """Just the values."""


class Transform(FromScores, Protocol):
    """That of a law."""

    def in_standard_units(self, scores: Array) -> Array: ...

    def moved_to(self, law: Law) -> "Transform":
        """With the location and scale of another law of its kind, which may be traced. Any table stays as it is."""


class Evaluation(NamedTuple):
    """`violation` is that of the branch, and the `shortfall` is positive unless the event happens there.

    For an expectation, the shortfall is minus the payoff. `gaps` are the tracker's.
    """

    violation: Any
    shortfall: Any
    gaps: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Function:
    """The event is that `sign` times the function reaches `level`. Each of the `transforms` has `sizes` inputs.

    `scales` are those of the gaps, once they are known.
    """

    transforms: tuple[FromScores, ...]
    function: Partial
    sign: Any
    level: Any
    scales: Any
    calling: Calling = field(metadata={"static": True})
    sizes: tuple[int, ...] = field(metadata={"static": True})
    names: tuple[str, ...] = field(metadata={"static": True})
    is_probability: bool = field(metadata={"static": True})

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def traced(self) -> Any:
        return jax.make_jaxpr(lambda x: jnp.asarray(self.calling.call(self.function, x)).reshape(()))(
            np.zeros(self.size)
        )

    def tracked(self, branch: Branch, scores: Array) -> tuple[Evaluation, Tracker]:
        tracker, parts = Tracker(branch, self.scales), jnp.split(scores, np.cumsum(self.sizes)[:-1])
        each = zip(self.transforms, self.names, parts, strict=True)
        inputs = [transform(tracker, Source(f"the input {name}", None), part) for transform, name, part in each]
        mark = jnp.concatenate([each.marked for each in inputs]) if tracker.sites else None
        program, x = self.traced(), jnp.concatenate([each.array for each in inputs])
        (result,) = evaluate(tracker, program, [Value(x, True, mark)])
        if is_truth(result) and self.level is None:
            shortfall = result.distances[0]
        else:
            shortfall = (0.0 if self.level is None else self.level) - self.sign * jnp.asarray(result.array, float)
        if may_be_undefined(program):
            first, second = (self.sign * each for each in both_readings(partial(self.calling.call, self.function), x))
            shortfall = jnp.where(disagree(first, second, self.level), jnp.nan, shortfall)
        gaps = jnp.concatenate([jnp.zeros(0), *(each.ravel() for each in tracker.gaps)])
        return Evaluation(tracker.violation, shortfall, gaps), tracker


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Continuous:
    """A statistic is `origins` plus `units` times the score, or times its quantile in the `rows` of a table of logs."""

    law: Law
    origins: Any
    units: Any
    logs: Any
    rows: Any

    def __call__(self, tracker: Tracker, source: Source, scores: Array) -> Value:
        value = Value(scores, True)
        # A law with a heavier tail can take over late from one that leads at first.
        if type(self.law) not in (Normal, Exponential, Gamma, Uniform):
            value = tracker.at_an_end(source, value, (ABOVE, BELOW))
        return value._replace(array=self.at(value.array))

    def at(self, scores: Array) -> Array:
        statistics = (self.origins + self.units * self.in_standard_units(scores)).reshape(ops.shape(self.law))
        return jnp.ravel(ops.value(self.law, statistics))

    def in_standard_units(self, scores: Array) -> Array:
        if self.logs is None:
            return scores
        standard = jnp.exp(_interpolated(self.logs, self.rows, scores))
        # A CPU makes denormals 0 by itself. A GPU must agree, or an underflow would pass unseen.
        return jnp.where(standard < np.finfo(float).tiny, 0.0, standard)

    def moved_to(self, law: Law) -> Transform:
        inputs = Inputs([law])
        return replace(self, law=law, origins=inputs.origins, units=inputs.units)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Count:
    """A count is the `least` and one for each of the `edges` in its row that its score is above. The first step up
    is a condition like any other.
    """

    least: Any
    edges: Any
    rows: Any

    def __call__(self, tracker: Tracker, source: Source, scores: Array) -> Value:
        first, nowhere = jnp.asarray(self.edges)[self.rows, 0], jnp.zeros(scores.shape, bool)
        is_above, marked = tracker.decided(
            source, tracker.compared(scores > first, scores - first, False, nowhere), nowhere, nowhere
        )
        return Value(self.least + jnp.where(is_above, self._steps_up(scores), 0.0), True, marked)

    def at(self, scores: Array) -> Array:
        return self.least + jnp.where(scores > jnp.asarray(self.edges)[self.rows, 0], self._steps_up(scores), 0.0)

    in_standard_units = at

    def moved_to(self, law: Law) -> Transform:
        return self

    def _steps_up(self, scores: Array) -> Array:
        """At least 1."""
        edges = jnp.asarray(self.edges)
        low, high = jnp.ones(scores.shape, int), jnp.full(scores.shape, edges.shape[1])
        for _ in range((edges.shape[1] - 1).bit_length()):
            is_beyond = (edges[self.rows, (middle := (low + high) // 2)] < scores) & (low < high)
            low, high = jnp.where(is_beyond, middle + 1, low), jnp.where(is_beyond, high, middle)
        return low


def _interpolated(table: Array, rows: Array, scores: Array) -> Array:
    """By the cubic through the four nearest points of the `_GRID`."""
    position = (jnp.clip(scores, -FARTHEST, FARTHEST) + FARTHEST) / (_GRID[1] - _GRID[0])
    cell = jnp.clip(position.astype(jnp.int32), 1, len(_GRID) - 3)
    t, (a, b, c, d) = position - cell, (jnp.ravel(table)[rows * len(_GRID) + cell + shift] for shift in range(-1, 3))
    return b + t * (c - b + (t - 1) * ((a - 2 * b + c) / 2 + (t + 1) * (d - 3 * c + 3 * b - a) / 6))


def transform_of(law: Law) -> Transform:
    inputs = Inputs([law])
    if not isinstance(law, Rated | Bernoulli | Poisson):
        return _Continuous(law, inputs.origins * 1.0, inputs.units * 1.0, None, None)
    means, rows = np.unique(inputs.means, return_inverse=True)
    if isinstance(law, Rated):
        quantiles = ops.from_normal(Gamma(means), np.tile(_GRID[:, None], len(means)))
        return _Continuous(law, inputs.origins * 1.0, inputs.units, np.log(np.maximum(quantiles, 1e-308)).T, rows)
    edges_of: Callable[[float], tuple[float, np.ndarray]] = poisson_edges if isinstance(law, Poisson) else _edge
    least, edges = zip(*map(edges_of, means.tolist()), strict=True)
    width = max(map(len, edges))
    padded = [np.pad(each, (0, width - len(each)), constant_values=np.inf) for each in edges]
    return _Count(np.array(least, float)[rows], np.array(padded), rows)


def _edge(chance: float) -> tuple[float, np.ndarray]:
    return 0.0, -special.ndtri([chance])


def function_of(model: Static) -> Function:
    form, sizes = form_of(model), tuple(Inputs([law]).size for law in model.inputs)
    labels, ends = input_names(model), np.cumsum(sizes)
    names = tuple(
        labels[end - size] + f" to {labels[end - 1]}" * (size > 1) for end, size in zip(ends, sizes, strict=True)
    )
    level = None if form.level is None else np.float64(form.level)
    transforms = tuple(map(transform_of, model.inputs))
    fixed = calling_of(model), sizes, names, form.is_probability
    return Function(transforms, traceable(model), np.float64(form.sign), level, None, *fixed)


def outline_of(function: Function) -> tuple[list[Site], list[Source], int]:
    """Its operations that have branches; those whose inside cannot be seen; and the number of its gaps."""
    trackers = list[Tracker]()

    def gaps_of(function: Function) -> Array:
        found, tracker = function.tracked(Branch(), jnp.zeros(function.size))
        trackers.append(tracker)
        return found.gaps

    with jax.enable_x64():
        gaps = jax.eval_shape(gaps_of, function).size
    return trackers[0].sites, trackers[0].unseen, gaps
