"""A model as a function of its real constants, and an estimate with the answer's derivatives in them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, cast

import jax
import numpy as np
from jax.typing import ArrayLike
from scipy.special import stdtrit

from jaxrare.api.arguments import EstimateArguments
from jaxrare.api.estimate_result import Estimate, Sensitivity
from jaxrare.api.load import Constants, load, real_constants, reloading
from jaxrare.families.family import Model, family_of, holds_question
from jaxrare.families.markov.expressions.scope import Replacing
from jaxrare.families.table import is_auto
from jaxrare.methods.differences import UntraceableError
from jaxrare.methods.gradients import JUMPS, Exactly, GradientSampling, Parametric, SampleSize, scales_of
from jaxrare.numerics.logs import exp
from jaxrare.numerics.moments import effective_size
from jaxrare.numerics.seeds import SIZES
from jaxrare.numerics.streams import fold_in
from jaxrare.paths.collectors import slopes_and_deviations
from jaxrare.runtime.errors import InputError, as_scalar, is_traced, refuse_tracing, shown, unknown
from jaxrare.runtime.peers import passed
from jaxrare.runtime.progress import announce
from jaxrare.trust.tails import half_widths

# The relative error of an exact slope, and the bias that one from differences of simulations may have.
_EXACT_ERROR, _BIAS = 1e-6, 0.01
# The latter is the mean of so many, each from this share of the estimate's paths.
_REPLICATES, _SHARE = 8, 0.25


def parametric_of(model: Any, question: object, const: Constants, at: Mapping[str, ArrayLike]) -> Parametric:
    refuse_tracing()
    values = dict[str, np.ndarray]()
    for name, value in at.items():
        values[name] = array = np.asarray(as_scalar(value))
        if array.dtype.kind not in "iuf" or not array.size or not np.isfinite(array).all():
            raise InputError(f"{name} must be a finite number, or an array of them, not {shown(value)}.")
        values[name] = array.astype(float)
    reload = reloading(model, const)

    def build(constants: Mapping[str, Any]) -> tuple[Model, Any]:
        loaded = reload({name: _overruling(value) for name, value in constants.items()})
        return family_of(loaded).asked(loaded, question) if holds_question(loaded) else (loaded, question)

    return Parametric(build, values)


def _overruling(value: Any) -> Any:
    """Even a constant that a file defines."""
    return value if is_traced(value) or isinstance(value, Replacing | np.ndarray) else Replacing(value)


def sampled_for(sampling: GradientSampling, arguments: EstimateArguments) -> EstimateArguments:
    is_free = is_auto(arguments.method) and arguments.proposal is None
    return replace(arguments, scores=sampling.scores, method=sampling.method if is_free else arguments.method)


def with_sensitivities(
    model: Any, question: object, arguments: EstimateArguments, run: Callable[[EstimateArguments], Estimate]
) -> Estimate:
    """`run` estimates the loaded `model`. The slopes are exact if that is, and else come from what it sampled."""
    real, wanted = real_constants(model), arguments.sensitivities
    if not real:
        raise InputError("Sensitivities need a model with a real constant, from a file or a function.")
    names = list(real) if isinstance(wanted, bool) else [wanted] if isinstance(wanted, str) else list(wanted)
    for name in (name for name in names if name not in real):
        raise unknown("real constant", str(name), real)
    at, arguments, model = {name: real[name] for name in names}, replace(arguments, sensitivities=False), load(model)
    with jax.enable_x64():
        result, found, reasons = _of_some(model, question, at, arguments, run)

    undefined = math.nan, math.nan
    sensitivities = {
        name: found.get(name) or Sensitivity(at[name], math.nan, undefined, math.nan, undefined) for name in at
    }
    warnings = [f"There is no derivative in {name}: {reason}." for name, reason in reasons.items()]
    return replace(result, sensitivities=sensitivities, warnings=result.warnings + warnings)


Found = tuple[Estimate, dict[str, Sensitivity], dict[str, str]]


def _of_some(
    model: Model, question: object, at: dict[str, float], arguments: EstimateArguments, run: Callable[..., Estimate]
) -> Found:
    """The estimate, the sensitivities that there are, and why there are no others."""
    parametric, family = parametric_of(model, question, None, at), family_of(model)

    def solved() -> Exactly | None:
        is_free = arguments.max_states > 0
        return family.solved_gradient(parametric, int(arguments.max_states), arguments.limit) if is_free else None

    if arguments.needs_no_sample and (exact := solved()):
        return _exactly(run(arguments), parametric, exact)
    try:
        sampling = family.gradient_sampling(parametric)
        result = run(sampled_for(sampling, arguments.for_part(2, 2)))
    except InputError as error:
        if not arguments.needs_no_sample and (exact := solved()):
            return _exactly(run(arguments), parametric, exact)
        if not isinstance(error, UntraceableError) or len(at) == 1:
            raise
        rest = {name: value for name, value in at.items() if name != error.constant}
        result, found, reasons = _of_some(model, question, rest, arguments, run)
        return result, found, reasons | {error.constant: "the model needs its value outside of JAX"}

    if not result.hits or result._run is None:
        return result, {}, dict.fromkeys(at, "no sampled path hit")
    has_scores = result._run.details.slopes() is not None
    return (_by_scores if has_scores else _by_replicates)(result, parametric, sampling, arguments)


def _exactly(result: Estimate, parametric: Parametric, exact: Exactly) -> Found:
    widths = _EXACT_ERROR * np.abs(exact.first_slopes)
    return _found(result, parametric, exp(exact.first_value), exact.first_slopes, widths, widths, {})


def _by_scores(result: Estimate, parametric: Parametric, sampling: GradientSampling, _: EstimateArguments) -> Found:
    moments, sums = cast(Any, result._run).details.slopes()
    slopes, deviations = slopes_and_deviations(moments, sums)
    count, size = float(moments.count), float(effective_size(moments))
    quantile = -stdtrit(max(size - 1, 1), (1 - result.confidence) / 2) / math.sqrt(count)
    # A constant may act only on paths too rare to be in the sample.
    floor = -math.log(1 - result.confidence) / size / scales_of(parametric.values) + _EXACT_ERROR * np.abs(slopes)
    plain = np.sqrt(np.maximum(sums[2] - sums[0] ** 2 / count, 0) / (count - 1)) / moments.mean
    widths, wider = (np.hypot(quantile * each, floor) for each in (deviations, plain))
    return _found(result, parametric, result.estimate, slopes, widths, wider, {})


def _by_replicates(
    result: Estimate, parametric: Parametric, sampling: GradientSampling, arguments: EstimateArguments
) -> Found:
    assert result._run is not None
    keys, deadline = fold_in(fold_in(arguments.key_data, SIZES), np.arange(_REPLICATES + 1)), arguments.limit.deadline
    gradient = sampling.gradient(result._run, SampleSize(math.ceil(_SHARE * result.paths), None), keys[0])
    function, rows = jax.jit(gradient.value_and_slopes), list[np.ndarray]()
    for key in keys[1:]:
        if len(rows) < 2 or not passed(deadline):
            announce(f"sampling the slopes: {len(rows) + 1} of {_REPLICATES}")
            rows.append(np.asarray(function(parametric.values, key)[1]))
    slopes = np.mean(rows, axis=0)
    widths = np.hypot(half_widths(np.array(rows), result.confidence), _BIAS * slopes)
    reasons = dict.fromkeys(range(len(slopes)), "the sample's error is too large") | dict(gradient.refused)
    return _found(
        result, parametric, result.estimate, slopes, widths, np.hypot(widths, result.rel_error * slopes), reasons
    )


def _found(
    result: Estimate,
    parametric: Parametric,
    answer: float,
    slopes: np.ndarray,
    widths: np.ndarray,
    wider: np.ndarray,
    reasons: Mapping[int, str],
) -> Found:
    """From the slopes of the log of the answer and their half-widths. The `wider` allow for the answer's error too."""
    found, lacking = dict[str, Sensitivity](), dict[str, str]()
    for place, (name, value) in enumerate(zip(parametric.names, parametric.values.tolist(), strict=True)):
        slope, width, whole = float(slopes[place]), abs(value) * float(widths[place]), float(wider[place])
        if math.isnan(slope):
            lacking[name] = reasons.get(place, JUMPS)
        else:
            interval, elasticity = (answer * (slope - whole), answer * (slope + whole)), slope * value
            found[name] = Sensitivity(
                value, answer * slope, interval, elasticity, (elasticity - width, elasticity + width)
            )
    return result, found, lacking
