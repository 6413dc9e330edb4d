"""Sampling a static model under a twist of each input: a path of one step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrare.families.static.inputs import Inputs
from jaxrare.families.static.jaxprs import both_readings, cause_at, disagree
from jaxrare.families.static.laws import operations as ops
from jaxrare.families.static.laws.light import Law
from jaxrare.families.static.model import Calling, Static, calling_of, form_of, traceable
from jaxrare.numerics.arrays import Leaf, Numbers, Scalar
from jaxrare.numerics.streams import Stream
from jaxrare.paths.sampler import Step
from jaxrare.paths.status import HIT, INVALID, MISS
from jaxrare.runtime.errors import InputError, is_traced


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StaticSampler:
    """A hit is a score of at least `level`. With no level, the score is the estimator's own factor."""

    laws: tuple[Law, ...]
    twists: Leaf
    sign: Scalar
    level: Any
    function: Partial
    calling: Calling = field(metadata={"static": True})

    def by_law(self, work: Callable[[int, Law, Array], Numbers], vector: Leaf) -> Array:
        """`work(index, law, its part of the vector)`, joined again."""
        ends = np.cumsum([math.prod(ops.shape(law)) for law in self.laws])
        parts = zip(self.laws, jnp.split(vector, ends[:-1]), strict=True)
        return jnp.concatenate(
            [jnp.ravel(work(i, law, part.reshape(ops.shape(law)))) for i, (law, part) in enumerate(parts)]
        )

    def cumulant(self, twists: Leaf) -> Array:
        return self.by_law(lambda _, law, theta: ops.cumulant(law, theta), twists).sum()

    def draw(self, stream: Stream) -> Array:
        """The inputs' statistics."""
        return self.by_law(lambda index, law, theta: ops.draw(law, stream.bits(index), theta), self.twists)

    def log_ratio(self, statistics: Leaf) -> Array:
        return self.cumulant(self.twists) - jnp.sum(self.twists * statistics, axis=-1)

    def inputs(self, statistics: Leaf) -> Array:
        return self.by_law(lambda _, law, statistic: ops.value(law, statistic), statistics)

    def value(self, inputs: Array) -> Array:
        return jnp.asarray(self.calling.call(self.function, inputs), jnp.float64).reshape(())

    def score(self, statistics: Leaf) -> Array:
        """NaN where the outcome rests on something that is undefined."""
        first, second = both_readings(self.value, self.inputs(statistics))
        return jnp.where(disagree(self.sign * first, self.sign * second, self.level), jnp.nan, self.sign * first)

    def log_payoff(self, score: Array) -> Array:
        """NaN for a score that is not valid."""
        if self.level is None:
            return jnp.log(score)
        return jnp.where(score >= self.level, 0.0, jnp.where(score < self.level, -jnp.inf, jnp.nan))

    def start(self) -> Array:
        return jnp.int32(0)

    def step(self, state: Array, stream: Stream) -> Step:
        statistics = jax.lax.stop_gradient(self.draw(stream))
        return self.ending(state, statistics, self.log_ratio(statistics))

    def ending(self, state: Array, statistics: Array, log_ratio: Array) -> Step:
        """The step that drew these statistics."""
        payoff = self.log_payoff(self.score(statistics))
        status = jnp.where(payoff > -jnp.inf, HIT, jnp.where(payoff == -jnp.inf, MISS, INVALID))
        return Step(state, log_ratio + jnp.where(status == HIT, payoff, 0.0), status)


def static_sampler(model: Static, twists: np.ndarray) -> StaticSampler:
    level: Any = form_of(model).level
    level = level if level is None or is_traced(level) else np.float64(level)
    return StaticSampler(
        model.inputs, twists, np.float64(form_of(model).sign), level, traceable(model), calling_of(model)
    )


def twisted_laws(model: Static, twists: np.ndarray) -> list[Law]:
    parts = np.split(twists, np.cumsum([math.prod(ops.shape(law)) for law in model.inputs])[:-1])
    return [ops.twisted(law, part.reshape(ops.shape(law))) for law, part in zip(model.inputs, parts, strict=True)]


def twists_to(model: Static, proposal: Any) -> np.ndarray:
    """The inverse of `twisted_laws`; None is the model itself."""
    if proposal is None:
        return np.zeros(form_of(model).size)
    laws = [proposal] if isinstance(proposal, Law) else proposal
    pairs = list(zip(model.inputs, laws, strict=False)) if isinstance(laws, list | tuple) else []
    if len(pairs) == len(model.inputs) == len(laws) and all(
        type(a) is type(b) and ops.shape(b) in ((), ops.shape(a)) for a, b in pairs
    ):
        twists = np.concatenate([np.ravel(ops.natural(b) - ops.natural(a)) for a, b in pairs])
        made = jax.tree.leaves(twisted_laws(model, twists))
        if all(
            np.allclose(a, b, 1e-6, 0) or np.allclose(a, b, 0, 1e-12)
            for a, b in zip(made, jax.tree.leaves(laws), strict=True)
        ):
            return twists
    raise InputError(
        "A static model's proposal is its own laws, each with another mean or rate and nothing else changed."
    )


# Showing a static model's input in a message.

_MOST_SHOWN = 12


def some_inputs(sampler: StaticSampler, statistics: Leaf, places: np.ndarray, style: str) -> str:
    """The inputs at these `places`, each number in this `style` of format."""
    values = np.asarray(sampler.inputs(statistics))
    names = sampler.calling.labels(len(values))
    return ", ".join(f"{names[place]} = {float(values[place]):{style}}" for place in places)


def invalid_at(sampler: StaticSampler, statistics: Leaf, note: str = "") -> InputError:
    """The error for an input at which the function is not valid. Needs float64."""
    if sampler.calling.scalar or (sampler.calling.names and len(statistics) <= _MOST_SHOWN):
        where = some_inputs(sampler, statistics, np.arange(len(statistics)), "")
    elif len(statistics) <= _MOST_SHOWN:
        where = f"x = {np.asarray(sampler.inputs(statistics)).tolist()}"
    else:
        inputs = Inputs(sampler.laws)
        points = (np.asarray(statistics)[None] - inputs.origins) / inputs.units
        rarest = np.argsort(-inputs.divergences(inputs.supported(points))[0], kind="stable")
        where = "an x whose least usual inputs are " + some_inputs(sampler, statistics, rarest[:_MOST_SHOWN], "")
    value = float(sampler.sign * sampler.score(statistics))
    if np.isnan(value) or sampler.level is not None:
        cause = cause_at(sampler.value, sampler.inputs(statistics))
        return InputError(
            f"The model's function gave NaN at {where}, or has no value there.{cause}{note} Make it say whether such "
            "an input fails, for example with jax.numpy.where, or choose a law that excludes it."
        )
    return InputError(
        f"The model's function gave {value:g} at {where}.{note} Without a threshold, a value must be finite, "
        "and neither negative nor NaN."
    )
