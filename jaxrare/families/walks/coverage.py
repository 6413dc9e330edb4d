"""The search of a vector walk's target. A sampler gets a twist for each part that the user's rates or points leave out.

The search needs the law of the walk's mean only roughly. A vector of normal scores stands for the mean that has the
same rate in the theory of large deviations, in the same direction of twisting. That is exact for normal increments.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp
from jax.tree_util import Partial

from jaxrare.families.static.coverage.branches import Tracker, Value
from jaxrare.families.static.coverage.check import FunctionCoverage, Searched, log_heaviest
from jaxrare.families.static.coverage.design_points import clusters_of
from jaxrare.families.static.coverage.function import Function
from jaxrare.families.static.jaxprs import Source, cause_at
from jaxrare.families.static.laws import operations as ops
from jaxrare.families.static.laws.light import Law
from jaxrare.families.static.model import Calling
from jaxrare.families.walks.model import VectorWalk
from jaxrare.families.walks.twisting import VectorSampler
from jaxrare.families.walks.twists import cumulant, vector_twist
from jaxrare.methods.plan import Run
from jaxrare.methods.sampler_plans import FixedPlan
from jaxrare.paths.runner import InvalidPathError
from jaxrare.runtime.errors import InputError
from jaxrare.trust.checks import COVERAGE, NO_HIT, NotRun, Search, Unseen
from jaxrare.trust.intervals import Sample
from jaxrare.trust.request import Request

# A part gets a twist if its weights would be this many times the answer, and it is worth this share of that.
_HEAVY, _WORTH_A_TWIST, _MOST_ADDITIONS = 300, 2e-3, 64
# The weights at a mean are known only roughly.
_SLACK = 5
_BLOCK = 512
# The twist is within a factor of exp(this) of the normal law's.
_LOG_RANGE, _HALVINGS = 6.0, 22


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Mean:
    """From scores to the mean of so many `steps`. For a normal law, `root` times the scores is the twist."""

    law: Law
    steps: Any
    root: Any

    def at(self, scores: Array) -> Array:
        def mean_and_rate(log_factor: Array) -> tuple[Array, Array]:
            twist = jnp.exp(log_factor) * (self.root @ scores)
            value, mean = jax.value_and_grad(partial(cumulant, self.law))(twist)
            return mean, self.steps * (twist @ mean - value)

        def halve(number: Array, low: Array) -> Array:
            """A cumulant that diverges counts as too far."""
            middle = low + _LOG_RANGE * 0.5**number
            return jnp.where(mean_and_rate(middle)[1] < scores @ scores / 2, middle, low)

        return mean_and_rate(lax.fori_loop(0, _HALVINGS, halve, jnp.float64(-_LOG_RANGE)))[0]

    def __call__(self, tracker: Tracker, source: Source, scores: Array) -> Value:
        return Value(self.at(scores), True)


def target_function(walk: VectorWalk) -> Function:
    (size,) = ops.shape(walk.increment)
    variances, axes = np.linalg.eigh(jax.jit(jax.hessian(cumulant, 1))(walk.increment, np.zeros(size)))
    root = axes / np.sqrt(walk.steps * np.maximum(variances, 1e-12 * variances.max()))
    fixed = Calling(scalar=False), (size,), ("mean",), True
    return Function(
        (_Mean(walk.increment, np.float64(walk.steps), root),), Partial(walk.target), 1.0, None, None, *fixed
    )


@jax.jit
def _means_and_weights(sampler: VectorSampler, mean: _Mean, scores: Array) -> tuple[Array, Array]:
    """A path's weight is about the exponential of how far the sampler's rate has changed along it."""

    def log_value(position: Array, time: Any) -> Array:
        return logsumexp(-sampler.steps * sampler.parts(position, time)[0])

    # A rate may have no value at the very end.
    time = 1 - bool(sampler.rates) / sampler.steps
    means = jax.vmap(mean.at)(scores)
    return means, log_value(0 * means[0], 0 * time) - jax.vmap(log_value, (0, None))(means * time, time)


def _at_scores(sampler: VectorSampler, searched: Searched, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (transform,) = searched.search.function.transforms
    assert isinstance(transform, _Mean)
    blocks = np.resize(scores, (-(-len(scores) // _BLOCK), _BLOCK, scores.shape[1]))
    means, weights = zip(*(_means_and_weights(sampler, transform, block) for block in blocks), strict=True)
    return np.concatenate(means)[: len(scores)], np.concatenate(weights)[: len(scores)]


def _completed(sampler: VectorSampler, searched: Searched) -> tuple[VectorSampler, int]:
    """With a twist toward the middle of each group of means that it lacks; and their number."""
    added, log_answer = 0, searched.search.log_largest
    while added < _MOST_ADDITIONS:
        at_scores = partial(_at_scores, sampler, searched)
        share, parts = searched.lacking(lambda scores: at_scores(scores)[1], log_answer + math.log(_HEAVY), log_answer)  # noqa: B023
        if share < _WORTH_A_TWIST:
            break
        large = [each.scores for each in parts if each.share > parts[0].share / 2]
        points = np.array(
            [at_scores(scores[places])[0].mean(axis=0) for scores in large for places in clusters_of(scores)]
        )
        known = [] if sampler.points is None else [sampler.points]
        if added and all(np.isclose(known[0], point, 1e-3).all(axis=1).any() for point in points):
            break  # No twist can serve this part.
        all_points = np.vstack([*known, points])
        thetas = np.array([vector_twist(sampler.law, point) for point in all_points])
        sampler, added = replace(sampler, points=all_points, thetas=thetas), added + len(points)
    return sampler, added


@dataclass(frozen=True, kw_only=True)
class VectorPlan(FixedPlan):
    """One that `completes` its sampler adds the twists that it lacks. With an exact value, nothing is searched."""

    sampler: VectorSampler
    coverage: FunctionCoverage
    completes: bool

    def _sampled(self, key_data: np.ndarray, count: int, request: Request) -> tuple[list[Run], np.ndarray]:
        if not self.completes or self.known.log_value is not None:
            return super()._sampled(key_data, count, request)
        sampler, added = _completed(self.sampler, self._searched(request))
        reason = f"The search of the target added {added} twist{'s' * (added > 1)}." if added else self.reason
        return replace(self, sampler=sampler, reason=reason, completes=False)._sampled(key_data, count, request)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except InvalidPathError as error:
            state: Any = error.state
            total, taken = state
            if taken + 1 < self.sampler.steps:
                raise
            cause = cause_at(self.sampler.target, jnp.asarray(total / self.sampler.steps))
            raise InputError(f"{error} The target may compare a NaN, or have an index out of range.{cause}") from None

    def searches(self, entries: np.ndarray, key_data: np.ndarray, request: Request) -> list[Search]:
        if self.traits.counts_hits or self.known.log_value is not None:
            return []
        searched = self._searched(request)
        at_scores = partial(_at_scores, self.sampler, searched)

        def advice(scores: np.ndarray) -> str:
            mean = ", ".join(f"{each:.4g}" for each in at_scores(scores[:1])[0][0][:8])
            return f"An example is the mean ({mean}). Use {self.traits.better}."

        def answer(run: Sample, width: float) -> Unseen | NotRun:
            log_limit = log_heaviest(run) + math.log(_SLACK)
            return searched.compared(lambda scores: at_scores(scores)[1], log_limit, run, width, advice)

        def look(samples: Sequence[Sample], widths: Sequence[float]) -> list[Unseen | NotRun]:
            return [answer(run, width) if run.hits else NO_HIT for run, width in zip(samples, widths, strict=True)]

        return [Search(COVERAGE, look)]

    def _searched(self, request: Request) -> Searched:
        return self.coverage.searched(request.settings, request.clock)
