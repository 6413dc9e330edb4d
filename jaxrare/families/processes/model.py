"""A simulator that a user writes in JAX, and its rare event."""

import math
import traceback
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.typing import ArrayLike

from jaxrare.families.family import Model
from jaxrare.families.static.jaxprs import is_of_jax
from jaxrare.families.static.laws import operations as ops
from jaxrare.families.static.model import as_laws, threshold_text
from jaxrare.numerics.streams import to_key
from jaxrare.paths.checks import check_leaves, leaves_of
from jaxrare.runtime.errors import InputError, LimitError, finite, is_traced, number_between, shown, whole_number

MAX_STATE_SIZE, MAX_NOISE_SIZE, MAX_STEPS = 10_000, 1000, 10**8
_CONTROL_FLOW = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Process(Model):
    """The probability that a simulated path reaches `score(state) >= above`, which is looked at after each step.

    Args:
        step: from a state and the noise to the next state, for one path, in `jax.numpy`.
        start: the first state: any pytree of arrays and numbers.
        noise: a law of `jaxrare.laws` or `scipy.stats`, or a list of them. `step` gets a vector with a fresh draw of
            each component. If None, it gets a JAX key.
        score, above: a number for each state, and its threshold.
        avoid: whether a state ends the path as a miss, after a step that was no hit.
        steps: the horizon. If None, a path runs until it hits or is avoided.
        at_end: only the score after the last step counts.
        exact: the answer, if you know it, for the verdict and for a study's coverage.
    """

    _family = "processes"
    _warnings: Sequence[str] = ()

    def __init__(
        self,
        step: Callable[[Any, Any], Any],
        start: Any,
        noise: Any = None,
        *,
        score: Callable[[Any], ArrayLike],
        above: float,
        avoid: Callable[[Any], ArrayLike] | None = None,
        steps: int | None = None,
        at_end: bool = False,
        exact: float | None = None,
    ) -> None:
        self.step, self.score, self.avoid = step, score, avoid
        self.noise = None if noise is None else as_laws(noise, "noise's parts")
        self.above, self.at_end = above if is_traced(above) else finite("above", above), bool(at_end)
        self.steps = None if steps is None else whole_number("steps", steps, 1, MAX_STEPS)
        if at_end and steps is None:
            raise InputError("at_end needs a last step. Give steps.")
        if (size := noise_size(self)) > MAX_NOISE_SIZE:
            raise LimitError(f"The noise has {size:,} components, and the limit is {MAX_NOISE_SIZE:,}.")
        self._log_exact = None if exact is None or is_traced(exact) else math.log(number_between("exact", exact))
        when = "" if steps is None else f" {'after' if at_end else 'within'} {self.steps:,} steps"
        self.question = f"P[score >= {threshold_text(self.above)}{when}{'' if avoid is None else ', before avoid'}]"
        with jax.enable_x64():
            self.start = _settled_start(self, start)
            traced_step(self)

    def _programs(self) -> list[Any]:
        return [traced_step(self)]

    def __repr__(self) -> str:
        return f"Process({self.question})"


def with_warnings(model: Process, warnings: Sequence[str]) -> Process:
    """They go with every answer."""
    model._warnings = warnings
    return model


def warnings_in(model: Process) -> list[str]:
    return list(model._warnings)


def noise_size(model: Process) -> int:
    return sum(math.prod(ops.shape(law)) for law in model.noise or ())


def traced_step(model: Process) -> ClosedJaxpr:
    """From the leaves of a state and the noise to the next state's leaves, its score, and whether it is avoided.

    Needs float64.
    """
    start, tree = jax.tree.flatten(model.start)

    def step(leaves: list[Array], noise: Array) -> tuple[list[Array], Array, Array]:
        after = jax.tree.leaves(_next_state(model, jax.tree.unflatten(tree, leaves), noise))
        after = [jnp.asarray(new, old.dtype) for new, old in zip(after, start, strict=True)]
        state = jax.tree.unflatten(tree, after)
        is_avoided = False if model.avoid is None else _one_value("avoid", model.avoid, state)
        if jnp.result_type(is_avoided) != np.bool_:
            raise InputError(f"avoid must give a boolean, not a {jnp.result_type(is_avoided)}.")
        return after, score_of(model, state), jnp.asarray(is_avoided)

    return jax.make_jaxpr(step)(start, _some_noise(model))


def score_of(model: Process, state: Any) -> Array:
    return _one_value("score", model.score, state).astype(jnp.float64)


def _some_noise(model: Process) -> Any:
    if model.noise is None:
        return jax.eval_shape(to_key, np.uint64(0))
    return jax.ShapeDtypeStruct((noise_size(model),), np.float64)


def _settled_start(model: Process, start: Any) -> Any:
    """With 64 bits for every number, and floats wherever a step turns a whole number into one."""
    check_leaves(start, "start")
    for path, leaf in leaves_of(start, "start"):
        if jax.dtypes.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key):
            raise InputError(f"{path} is a key, so every path would be the same. Draw from the one that step is given.")
        if jnp.iscomplexobj(leaf) or (not is_traced(leaf) and np.isnan(leaf).any()):
            raise InputError(f"{path} must hold real numbers, and no NaN.")
    start = jax.tree.map(lambda leaf: _widened(leaf if is_traced(leaf) else np.asarray(leaf)), start)
    if not 0 < (size := sum(leaf.size for leaf in jax.tree.leaves(start))) <= MAX_STATE_SIZE:
        raise LimitError(f"A state must have from 1 to {MAX_STATE_SIZE:,} numbers, not {size:,}.")
    while True:
        after = jax.eval_shape(partial(_next_state, model), start, _some_noise(model))
        wider = jax.tree.map(lambda old, new: _widened(old.astype(jnp.result_type(old, new))), start, after)
        if [leaf.dtype for leaf in jax.tree.leaves(wider)] == [leaf.dtype for leaf in jax.tree.leaves(start)]:
            return start
        start = wider


def _widened(leaf: np.ndarray) -> np.ndarray:
    return leaf.astype({"f": np.float64, "i": np.int64}.get(leaf.dtype.kind, leaf.dtype))


def _next_state(model: Process, state: Any, noise: Array) -> Any:
    after = _called("step", model.step, state, noise)
    check_leaves(after, "In what step gives, state")
    before, now = (jax.tree.map(lambda _: 0, each) for each in (state, after))
    if type(now) is not type(before) or now != before:
        raise InputError(f"step must keep the structure of the state, but turns {shown(before)} into {shown(now)}.")
    for (path, old), new in zip(leaves_of(state, "state"), jax.tree.leaves(after), strict=True):
        if jnp.shape(new) != old.shape or jnp.iscomplexobj(new):
            raise InputError(
                f"step turns {path} from the shape {list(old.shape)} into {jnp.result_type(new)}"
                f"{list(jnp.shape(new))}. It must keep its shape, and stay real. The noise is a vector, even if it has "
                "one component."
            )
    return after


def _one_value(name: str, function: Callable[[Any], ArrayLike], state: Any) -> Array:
    value = _called(name, function, state)
    if not isinstance(value, Array | np.ndarray | np.generic | int | float) or jnp.size(value) != 1:
        raise InputError(f"{name} must give one value for a state, not {shown(jax.tree.map(jnp.shape, value))}.")
    return jnp.asarray(value).reshape(())


def _called(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """While it is traced. Any fault is blamed on the user's own line."""
    try:
        return function(*arguments)
    except Exception as error:
        frames = [each for each in traceback.extract_tb(error.__traceback__)[1:] if not is_of_jax(each.filename)]
        where = f" ({frames[0].filename}, line {frames[0].lineno})" if frames else ""
        if isinstance(error, _CONTROL_FLOW):
            raise InputError(
                f"{name}{where} uses a traced value in Python control flow, or in NumPy or math. In place of if, "
                "while, and, or, min and max, write jnp.where, lax.while_loop, &, |, jnp.minimum and jnp.maximum."
            ) from error
        reason = str(error).partition("\n")[0]
        raise InputError(f"{name}{where} failed: {type(error).__name__}: {reason}") from error
