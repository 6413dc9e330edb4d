"""Static models: a function of a random vector."""

import copy
import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxrare.families.family import Model
from jaxrare.families.static.laws import operations as ops
from jaxrare.families.static.laws.copula import Correlated, copula_for, correlation_matrix
from jaxrare.families.static.laws.light import Custom, Law, Sum
from jaxrare.families.static.laws.scored import is_of_scipy, of_scipy
from jaxrare.runtime.errors import InputError, finite, is_traced, number_between


def traced_once(function: Callable[..., ArrayLike], what: str, *shapes: tuple[int, ...]) -> np.dtype:
    """Check that a user's function gives one value, and return that value's type."""
    try:
        with jax.enable_x64():
            arguments = (jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes)
            return jax.eval_shape(lambda *x: jnp.asarray(function(*x)).reshape(()), *arguments).dtype
    except Exception as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"{what} must be written in jax.numpy and give one value. {type(error).__name__}: {reason}"
        ) from error


def jaxpr_of(function: Callable[..., ArrayLike], *arguments: Any) -> Any:
    """Afresh. JAX remembers a function's trace, although the data that it reads may have changed."""
    return jax.make_jaxpr(lambda *each: function(*each))(*arguments)


# For each named input, its name and shape.
Naming = tuple[tuple[str, tuple[int, ...]], ...]


class Calling(NamedTuple):
    """The function takes one vector or `scalar`; or the inputs by their `names`, as keywords or `as_mapping`."""

    scalar: bool
    names: Naming = ()
    as_mapping: bool = False

    def call(self, function: Callable[..., ArrayLike], x: Array) -> ArrayLike:
        if not self.names:
            return function(x[0] if self.scalar else x)
        return function(self.named(x)) if self.as_mapping else function(**self.named(x))

    def named(self, x: Any) -> dict[str, Any]:
        """The parts of a vector of inputs, in NumPy or JAX."""
        if not self.names:
            return {"x": x[0] if self.scalar else x}
        ends = np.cumsum([math.prod(shape) for _, shape in self.names]).tolist()
        pairs = zip(self.names, ends, strict=True)
        return {name: x[end - math.prod(shape) : end].reshape(shape) for (name, shape), end in pairs}

    def labels(self, size: int) -> list[str]:
        """Of the inputs, one by one."""
        names = self.names or (("x", () if self.scalar else (size,)),)
        return [f"{name}[{place}]" if shape else name for name, shape in names for place in range(math.prod(shape))]


def _takes_a_mapping(function: Callable[..., ArrayLike], names: Sequence[str]) -> bool:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return False
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        if len(signature.parameters) != 1 or signature.parameters.keys() & names:
            raise InputError(f"The function must take the inputs {', '.join(names[:20])} by name: {error}.") from None
        return True
    return False


def _takes_tracers(function: Partial, calling: Calling, size: int) -> bool:
    """Whether its arguments need not be known while it is traced, as a size would."""
    try:
        with jax.enable_x64():
            jax.eval_shape(calling.call, function, jax.ShapeDtypeStruct((size,), np.float64))
    except Exception:
        return False
    return True


def as_laws(inputs: object, name: str = "inputs") -> tuple[Law, ...]:
    given = inputs.values() if isinstance(inputs, Mapping) else inputs if isinstance(inputs, Iterable) else [inputs]
    laws: tuple[Any, ...] = tuple(of_scipy(each) if is_of_scipy(each) else each for each in given)
    if not laws or not all(isinstance(x, Law) and not isinstance(x, Sum | Custom) for x in laws):
        raise InputError(
            f"The {name} are one or more laws of jaxrare.laws, not Custom, or continuous laws of scipy.stats. Add or "
            "scale them in the function."
        )
    return laws


class Static(Model):
    """The probability that `function(x)` is at least `above`, or at most `below`, for a random vector x.

    Args:
        function: written in `jax.numpy` for one x. Without a threshold it gives a boolean, or a value that is not
            negative and whose expectation is wanted; multilevel learning and splitting need a threshold.
        inputs: a law of `jaxrare.laws` or `scipy.stats`, or a list whose components are joined into x. With
            {name: law}, the function takes the inputs as arguments of those names, or as one such mapping.
        correlation, copula: without one, the inputs are independent. Either makes their normal scores correlated, by a
            matrix or {(input, input): number}. `copula` is that of the scores, and `correlation` that of the inputs.
        exact: the answer, if you know it, for the verdict and for a study's coverage.
    """

    _family = "static"

    def __init__(
        self,
        function: Callable[..., ArrayLike],
        inputs: Any,
        *,
        above: float | None = None,
        below: float | None = None,
        exact: float | None = None,
        correlation: ArrayLike | Mapping[Any, float] | None = None,
        copula: ArrayLike | Mapping[Any, float] | None = None,
    ) -> None:
        self.function, self.inputs = function, as_laws(inputs)
        if above is not None and below is not None:
            raise InputError("Give a threshold above or below, not both.")
        self._size = sum(math.prod(ops.shape(law)) for law in self.inputs)
        self._scalar = not isinstance(inputs, Iterable) and not ops.shape(self.inputs[0])
        # Without names this adds nothing to a study's fingerprint of the model.
        self._naming: tuple[Naming, bool] | None = None
        if isinstance(inputs, Mapping):
            if not all(isinstance(name, str) for name in inputs):
                raise InputError("The names of the inputs must be strings.")
            names = tuple((name, ops.shape(law)) for name, law in zip(inputs, self.inputs, strict=True))
            self._naming = names, _takes_a_mapping(function, list(inputs))
        if correlation is not None or copula is not None:
            self.inputs = _joined(self.inputs, correlation, copula, input_names(self))
        kind = traced_once(partial(calling_of(self).call, function), "The model's function", (self._size,))
        self._sign, threshold = (1.0, above) if below is None else (-1.0, below)
        if threshold is not None and not is_traced(threshold):
            threshold = finite("The threshold", threshold)
        self._level = None if threshold is None else self._sign * threshold
        self._is_probability = threshold is not None or kind == np.bool_
        self._log_exact = None if exact is None or is_traced(exact) else math.log(number_between("exact", exact))
        relation = ">=" if below is None else "<="
        self.question = "E[f(X)]" if threshold is None else f"P[f(X) {relation} {threshold_text(threshold)}]"

    @property
    def above(self) -> float | None:
        return self._level if self._sign > 0 else None

    @property
    def below(self) -> float | None:
        return -self._level if self._level is not None and self._sign < 0 else None

    def _programs(self) -> list[Any]:
        calling = calling_of(self)
        if not calling.names:
            return [jaxpr_of(self.function, np.zeros(() if calling.scalar else self._size))]
        call = self.function if calling.as_mapping else lambda named: self.function(**named)
        return [jaxpr_of(call, {name: np.zeros(shape) for name, shape in calling.names})]

    def _log_moment(self, twists: np.ndarray, order: float) -> float | None:
        return None


def threshold_text(threshold: float) -> str:
    return "a threshold" if is_traced(threshold) else f"{threshold:g}"


def with_level(model: Static, level: float) -> Static:
    """The event that the function, times its sign, reaches another level."""
    moved = copy.copy(model)
    moved._level, moved._is_probability, moved._log_exact = level, True, None
    return moved


def _joined(laws: tuple[Law, ...], correlation: object, copula: object, names: list[str]) -> tuple[Law, ...]:
    if correlation is not None and copula is not None:
        raise InputError("Give a correlation or a copula, not both.")
    if copula is not None:
        return (Correlated(laws, correlation_matrix(copula, names, "copula")),)
    return (Correlated(laws, copula_for(laws, correlation_matrix(correlation, names, "correlation"), names)),)


def calling_of(model: Static) -> Calling:
    return Calling(model._scalar, *model._naming or ())


def input_names(model: Static) -> list[str]:
    return calling_of(model).labels(model._size)


class Form(NamedTuple):
    """The event is that `sign` times the function reaches `level`. The function reads `size` numbers."""

    size: int
    sign: float
    level: float | None
    is_probability: bool


def form_of(model: Static) -> Form:
    return Form(model._size, model._sign, model._level, model._is_probability)


def traceable(model: Static) -> Partial:
    """The function as a pytree. The arrays of a `Partial` are its leaves, so that other values need no compiling."""
    function = model.function
    if isinstance(function, Partial) and _takes_tracers(function, calling_of(model), model._size):
        return function
    return Partial(function)


def closed_moment(model: Static, twists: np.ndarray, order: float) -> float | None:
    """The log of E[Y^order] under these twists, where there is a closed form."""
    return model._log_moment(twists, order)
