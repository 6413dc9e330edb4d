"""Refusing a static model whose answer rests on the last digit of a float.

The inputs, and any numbers in float32, are moved by their last digit. That must change few outcomes. And where an
input's floats end before its law does, the event must not lie beyond that end.
"""

import copy
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn
from scipy.special import log_ndtr

from jaxrare.families.static.inputs import Inputs
from jaxrare.families.static.jaxprs import rewritten
from jaxrare.families.static.laws import operations as ops
from jaxrare.families.static.laws.copula import Correlated
from jaxrare.families.static.laws.light import Bernoulli, Exponential, Law, Normal, Poisson
from jaxrare.families.static.laws.quantiles import FARTHEST
from jaxrare.families.static.laws.scored import missing_mass
from jaxrare.families.static.model import Static, form_of, input_names
from jaxrare.families.static.sampler import StaticSampler, static_sampler
from jaxrare.hardware.clock import Clock
from jaxrare.numerics.logs import scientific
from jaxrare.runtime.errors import InputError

# The normal scores from the middle of a law to each end. There are as many as there are points in one trial.
POINTS = 256
_SCORES = np.linspace(-FARTHEST, FARTHEST, POINTS)
# The share of the answer that may be in doubt.
_TOLERATED = 0.02
# The ways in which last digits move, in turn for each number. The first row moves none.
_SIGNS = np.vstack([np.zeros(61), np.kron(np.random.default_rng(0).choice([-1.0, 1.0], (3, 61)), [[1], [-1]])])
_ADVICE = (
    "Give the far end of an input a law of its own, as Exponential is for -log(1 - u), or move it near 0, where floats "
    "are dense. Keep constants in NumPy arrays or Python floats: outside `jax.enable_x64()`, JAX makes them float32."
)


def check_rounding(model: Static, scores: np.ndarray, log_answer: float, clock: Clock) -> None:
    """`scores` are `POINTS` rows of normal scores: of the event if the answer is roughly known, else of the model."""
    values, _ = _trial(model, model.inputs, scores, clock)
    level, form = form_of(model).level, form_of(model)
    with np.errstate(invalid="ignore"):
        if level is None:
            changed = np.abs(values[1:] - values[0]) > _TOLERATED * np.abs(values[0])
        else:
            changed = (values[1:] >= level) != (values[0] >= level)
    if (share := changed.any(axis=0).mean()) > _TOLERATED:
        raise InputError(
            f"The answer rests on rounding: the last digit of a float decides {share:.0%} of it. {_ADVICE}"
        )
    log_tolerated = log_answer + math.log(_TOLERATED)
    for law in _marginals(model.inputs):
        if form.is_probability and missing_mass(law) > math.exp(log_tolerated):
            raise InputError(
                f"{law}: a mass of {missing_mass(law):.1g} was not found in its density, which is too much beside this "
                "answer. Give the law a `_ppf` and an `_isf`, or write a narrow peak as an input of its own."
            )
    if level is not None and log_answer < 0:
        _check_ends(model, level, log_tolerated, clock)


def _check_ends(model: Static, level: float, log_tolerated: float, clock: Clock) -> None:
    """A function that still rises steeply toward the event at an input's last float may get there beyond it."""
    laws, size = tuple(map(_uncorrelated, model.inputs)), form_of(model).size
    if all(type(law) in (Normal, Exponential, Bernoulli, Poisson) for law in _marginals(laws)):
        return
    _, inputs = _trial(model, laws, np.tile(_SCORES[:, None], size), clock)
    ends = []
    for side in (0, -1):
        # The mass that falls on the last float.
        log_masses = log_ndtr(-np.where(inputs == inputs[side], np.abs(_SCORES)[:, None], np.inf).min(axis=0))
        matters = (log_masses > log_tolerated) & _is_continuous(laws)
        ends += [(log_masses[place], place, side) for place in np.flatnonzero(matters)]
    if not (ends := sorted(ends, reverse=True)[:POINTS]):
        return
    scores = np.zeros((POINTS, size))
    for row, (_, place, side) in enumerate(ends):
        scores[row, place] = _SCORES[side]
    values, _ = _trial(model, laws, scores, clock)
    with np.errstate(invalid="ignore"):
        is_steep = (values[0] < level) & np.any(values[0] - values[1:] > 1e-4 * (level - values[0]), axis=0)
    for log_mass, place, side in itertools.compress(ends, is_steep):
        raise InputError(
            f"The answer rests on rounding: {input_names(model)[place]} is {float(inputs[side, place])!r} with a "
            f"probability of about {scientific(log_mass, 1)}, and the event may lie beyond that float. {_ADVICE}"
        )


def _marginals(laws: Sequence[Law]) -> list[Law]:
    return [each for law in laws for each in (law.laws if isinstance(law, Correlated) else [law])]


def _uncorrelated(law: Law) -> Law:
    if isinstance(law := copy.copy(law), Correlated):
        law.root = np.eye(len(law.root))
    return law


def _is_continuous(laws: Sequence[Law]) -> np.ndarray:
    each = _marginals(laws)
    return np.repeat(
        [not isinstance(law, Bernoulli | Poisson) for law in each], [math.prod(ops.shape(x)) for x in each]
    )


def _trial(model: Static, laws: tuple[Law, ...], scores: np.ndarray, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    """The function's score at each point, for each row of the `_SIGNS`; and the inputs there."""
    inputs = Inputs(laws)
    sampler = replace(static_sampler(model, np.zeros(inputs.size)), laws=laws)
    statistics = inputs.origins + inputs.units * inputs.from_normal(scores)
    values, at = clock.call(_scores, sampler, statistics, _is_continuous(laws))
    return np.asarray(values), np.asarray(at)


@jax.jit
def _scores(sampler: StaticSampler, statistics: Array, is_continuous: Array) -> tuple[Array, Array]:
    inputs, floats = jax.vmap(sampler.inputs)(statistics), jnp.finfo(jnp.float64)
    program = jax.make_jaxpr(sampler.value)(inputs[0])

    def moved_by(signs: Array) -> Array:
        count = itertools.count()

        def widened(equation: JaxprEqn, operands: Sequence[Any], results: list[Array], _: bool) -> list[Array]:
            kinds = [getattr(each.aval, "dtype", None) for each in (*equation.invars, *equation.outvars)]
            if equation.primitive.name != "convert_element_type" or kinds != [jnp.float32, jnp.float64]:
                return results
            (value,) = results
            # A whole number or a short fraction is most likely what was meant.
            is_exact = (jnp.abs(value) < 2**24) & (value * 256 % 1 == 0)
            own = jnp.resize(jnp.roll(signs, next(count)), value.shape)
            return [value * (1 + jnp.where(is_exact, 0, own) * 2.0**-24)]

        steps = jnp.resize(signs, is_continuous.shape) * is_continuous
        finite = jnp.where(steps == 0, inputs, inputs.clip(floats.min, floats.max))
        moved = finite + steps * jnp.maximum(jnp.abs(finite) * floats.eps, floats.tiny)
        return sampler.sign * jax.vmap(lambda x: rewritten(program, [x], widened)[0])(moved)

    return lax.map(moved_by, _SIGNS), inputs
