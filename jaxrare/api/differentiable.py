"""The log of an answer as a JAX function of the model's constants."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.extend.core import jaxpr_as_fun
from jax.typing import ArrayLike

from jaxrare.api.arguments import EstimateArguments
from jaxrare.api.choosing import MethodChoice
from jaxrare.api.estimate import estimated
from jaxrare.api.estimate_result import Estimate
from jaxrare.api.load import Constants, ModelSource
from jaxrare.api.sensitivities import parametric_of, sampled_for
from jaxrare.families.family import family_of
from jaxrare.families.markov.analysis.listing import DEFAULT_MAX_STATES
from jaxrare.families.markov.readers.questions import Question
from jaxrare.families.table import AUTO
from jaxrare.hardware.devices import Device
from jaxrare.methods.gradients import Gradient, Parametric, SampleSize
from jaxrare.numerics.arrays import require_x64
from jaxrare.numerics.seeds import SIZES
from jaxrare.numerics.streams import Key, fold_in, key_data_of
from jaxrare.runtime.errors import InputError, shown, unknown
from jaxrare.runtime.options import Options
from jaxrare.runtime.peers import together
from jaxrare.trust.checks import OK

# The run that learns and is judged need only be this precise.
_JUDGED = 0.05


class Differentiable:
    """Call it with {constant: value} and a key. A constant that is left out has its value in `at`.

    `estimate` is the run that was judged at `at`, or None if the model is solved.
    """

    def __init__(self, gradient: Gradient, parametric: Parametric, estimate: Estimate | None) -> None:
        for place, reason in gradient.refused.items():
            name = parametric.names[place]
            raise InputError(f"The answer cannot be differentiated in {name}: {reason}. Move it from at to const.")
        self.at, self.estimate = parametric.at, estimate
        self._function = jax.jit(_with_slopes(gradient, parametric.values))

    def __call__(self, constants: Mapping[str, ArrayLike], key: Key) -> Array:
        require_x64()
        if not isinstance(constants, Mapping):
            raise InputError(f"The constants must be {{name: value}}, not {shown(constants)}.")
        for name, value in constants.items():
            if name not in self.at:
                raise unknown("constant", str(name), self.at)
            if jnp.shape(value) != self.at[name].shape:
                raise InputError(f"{name} must have the shape {self.at[name].shape}. For several values, use vmap.")
        parts = [jnp.ravel(jnp.asarray(constants.get(name, first), jnp.float64)) for name, first in self.at.items()]
        return self._function(jnp.concatenate(parts), key_data_of(key))


def _with_slopes(gradient: Gradient, at: np.ndarray) -> Callable[[Array, Array], Array]:
    """A sample already fills the device, so under `vmap` they are taken in turn."""

    def traced(function: Callable[[Array, Array], Any]) -> Any:
        # Within a transformation, JAX would no longer tell where a model's conditions and draws are written.
        return jax.custom_jvp(sequential_vmap(jaxpr_as_fun(jax.make_jaxpr(function)(at, key_data_of(0)))))

    value, value_and_slopes = traced(gradient.value), traced(gradient.value_and_slopes)

    @value.defjvp
    def first_derivative(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[list, list]:
        log_answer, slopes = value_and_slopes(*primals)
        return [log_answer], [jnp.sum(jnp.where(jnp.isfinite(log_answer), slopes, jnp.nan) * tangents[0])]

    @value_and_slopes.defjvp
    def second_derivative(primals: object, tangents: object) -> Any:
        raise InputError("jaxrare.differentiable gives first derivatives only.")

    return lambda values, key_data: value(values, key_data)[0]


@together(sharing=False)
def differentiable(
    model: ModelSource,
    question: Question | Sequence[Hashable] = None,
    at: Mapping[str, ArrayLike] | None = None,
    key: Key = 0,
    *,
    const: Constants = None,
    method: MethodChoice = AUTO,
    options: Options = None,
    proposal: object = None,
    paths: int | None = None,
    rel_error: float | None = None,
    time_limit: float | None = None,
    confidence: float = 0.95,
    max_states: int = DEFAULT_MAX_STATES,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Device] | None = None,
    progress: bool = False,
) -> Differentiable:
    """The log of the answer as a pure function `log_p(constants, key)`, for `jit`, `vmap` and `grad` in float64.

    It is exact where "auto" can solve the model. Otherwise each call samples with what was learned at `at`, and gives
    NaN where that cannot carry the answer. Then call this again, at the new values.

    Args:
        model: a file or a function that has the constants of `at`.
        at: {constant: value}. A function's constant may be an array.
        const: the other constants.
        paths, rel_error: the size of each call's sample. By default it aims at ±1%, within a few seconds' work.
        time_limit: for the run that learns.

    The other arguments are those of `estimate`.
    """
    limits: dict[str, Any] = {"max_states": max_states, "max_steps": max_steps, "chunk_size": chunk_size}
    arguments = EstimateArguments(
        key, method, options, proposal, paths, rel_error, time_limit, confidence, devices=devices, **limits
    )
    arguments.check()
    if not isinstance(at, Mapping) or not at:
        raise InputError('Give the constants to differentiate in, and where, as in at={"mu": 2.0}.')
    for name in at.keys() & (const or {}).keys():
        raise InputError(f"{name} is both in at and in const.")
    parametric = parametric_of(model, question, const, at)
    family = family_of(parametric(parametric.values)[0])
    with jax.enable_x64():
        may_solve = arguments.is_left_to_auto and arguments.max_states
        if may_solve and (solved := family.solved_gradient(parametric, int(max_states), arguments.limit)):
            return Differentiable(solved, parametric, None)
        sampling = family.gradient_sampling(parametric)
        judged = replace(arguments, paths=None, rel_error=max(rel_error or 0, _JUDGED))
        result = estimated(*parametric(parametric.values), None, sampled_for(sampling, judged), progress)
        if result.verdict != OK or result._run is None or not result.hits:
            reason = " ".join(result.warnings) or result.reason
            raise InputError(f"The estimate at these constants is {result.verdict}, and can give no slopes. {reason}")
        gradient = sampling.gradient(result._run, SampleSize(paths, rel_error), fold_in(arguments.key_data, SIZES))
        return Differentiable(gradient, parametric, result)
