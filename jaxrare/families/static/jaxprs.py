"""A user's traced function: where each operation is written, how to run it anew, and where it has no value."""

import itertools
import linecache
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import checkify
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

V = TypeVar("V")

_JAX = str(Path(jax.__file__).parent)
_LONGEST = 200


CALLS = {"jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}

# From an operation, its operands and its results to the results that take their place. The last argument says whether
# the operation is within one of JAX's own functions.
Rule = Callable[[JaxprEqn, Sequence[Any], list[Array], bool], list[Array]]


class Source(NamedTuple):
    text: str
    line: int | None
    file: str | None = None


def is_of_jax(file: str | None) -> bool:
    return file is not None and file.startswith(_JAX)


def source_of(equation: JaxprEqn) -> Source:
    """The innermost expression that is not JAX's own; or just the operation's name, if its file cannot be read."""
    traceback = equation.source_info.traceback
    frames: Any = traceback.raw_frames() if traceback else ([], [])
    for code, offset in zip(*frames, strict=True):
        if not is_of_jax(code.co_filename):
            first, last, start, end = next(itertools.islice(code.co_positions(), offset // 2, None))
            lines = [
                linecache.getline(code.co_filename, number).encode() for number in range(first or 1, (last or 0) + 1)
            ]
            # Columns count bytes.
            written = b"".join([*lines[:-1], lines[-1][:end]])[start:] if lines else b""
            text = " ".join(written.decode(errors="replace").split()) or equation.primitive.name
            return Source(text[:_LONGEST] + "..." * (len(text) > _LONGEST), first, code.co_filename)
    return Source(equation.primitive.name, None)


def called_by(equation: JaxprEqn) -> tuple[Any, bool]:
    """The program that one of the `CALLS` runs, and whether that is one of JAX's own functions."""
    called = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
    return called, is_of_jax(getattr(called, "jaxpr", called).debug_info.func_filename)


def scan_layout(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are fixed, and how many of the next are carried. The rest are sliced."""
    body: Any = equation.params["jaxpr"]
    results: Any = equation.outvars
    operands: Any = equation.invars
    carried = sum(whole.aval.ndim == one.ndim for whole, one in zip(results, body.out_avals, strict=True))
    sliced = sum(whole.aval.ndim > one.ndim for whole, one in zip(operands, body.in_avals, strict=True))
    return len(operands) - carried - sliced, carried


def bound(equation: JaxprEqn, arrays: Sequence[Any]) -> list[Array]:
    results = equation.primitive.bind(*arrays, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def equations_in(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations_in(inner)


def interpreted(
    program: Any,
    arguments: Sequence[V],
    value_of: Callable[[Any], V],
    results_of: Callable[[JaxprEqn, Callable[[Any], V]], Sequence[V]],
) -> list[V]:
    """Run a program on values of any kind. A constant has its `value_of`. `results_of` takes each operation in turn,
    and a function that reads the variables.
    """
    jaxpr, constants = (program.jaxpr, program.consts) if isinstance(program, ClosedJaxpr) else (program, [])
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(value_of, constants), *arguments], strict=True))

    def read(variable: Any) -> V:
        if isinstance(variable, Literal):
            return value_of(jnp.asarray(variable.val, getattr(variable.aval, "dtype", None)))
        return values[variable]

    for equation in jaxpr.eqns:
        values |= zip(equation.outvars, results_of(equation, read), strict=True)
    return list(map(read, jaxpr.outvars))


def rewritten(program: Any, arguments: Sequence[Any], rule: Rule, in_library: bool = False) -> list[Array]:
    """A `while_loop` is left as it is, since it might otherwise never end."""

    def again(inner: ClosedJaxpr) -> ClosedJaxpr:
        return jax.make_jaxpr(lambda *each: rewritten(inner, each, rule, in_library))(*inner.in_avals)

    def results_of(equation: JaxprEqn, read: Callable[[Any], Any]) -> list[Array]:
        name, operands, options = equation.primitive.name, list(map(read, equation.invars)), equation.params
        if name in CALLS:
            called, is_library = called_by(equation)
            return rewritten(called, operands, rule, in_library or is_library)
        if name == "scan":
            return bound(equation.replace(params=options | {"jaxpr": again(options["jaxpr"])}), operands)
        if name == "cond":
            branches = tuple(map(again, options["branches"]))
            return bound(equation.replace(params=options | {"branches": branches}), operands)
        return rule(equation, operands, bound(equation, operands), in_library)

    return interpreted(program, arguments, lambda array: array, results_of)


# Where a JAX function has no value, although JAX gives it one.
#
# JAX calls every comparison with NaN false, and reads the nearest element for an index that is out of range. That is
# harmless in the unused side of a `where`. So the function is evaluated with such comparisons false and with them true,
# and with NaN for such elements: it has a value where the two agree.

COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_MAKING_NAN = {
    "sqrt",
    "rsqrt",
    "log",
    "log1p",
    "pow",
    "div",
    "rem",
    "asin",
    "acos",
    "acosh",
    "atanh",
    "erf_inv",
    "cholesky",
}
_MAKING_NAN |= {"exp", "exp2", "sinh", "cosh", "lgamma", "digamma", "igamma", "igammac", "pure_callback"}
_INDEXING = {"gather", "dynamic_slice", "dynamic_update_slice"}


def both_readings(function: Callable[[Array], Any], x: Array) -> tuple[Array, Array]:
    """Its one value, twice. They are equal wherever it is defined."""
    program = jax.make_jaxpr(lambda x: jnp.asarray(function(x)).reshape(()))(x)
    if not may_be_undefined(program):
        (value,) = jax.core.eval_jaxpr(program.jaxpr, program.consts, x)
        return value, value
    first, second = (jnp.asarray(rewritten(program, [x], partial(_reading, truth))[0]) for truth in (False, True))
    return first, second


def disagree(first: Array, second: Array, level: Any = None) -> Array:
    """Whether two readings differ, or lie on different sides of a `level`."""
    if level is None:
        return ~jnp.isclose(first, second, rtol=1e-9, atol=0)
    return ((first >= level) != (second >= level)) | jnp.isnan(first) | jnp.isnan(second)


def may_be_undefined(program: ClosedJaxpr) -> bool:
    """Otherwise than by a NaN that comes out."""
    names = {each.primitive.name for each in equations_in(program.jaxpr)}
    if any(name in _INDEXING or name.startswith("scatter") for name in names):
        return True
    holds_nan = any(
        not isinstance(each, jax.core.Tracer) and _is_real(each) and np.isnan(np.asarray(each)).any()
        for each in program.consts
    )
    return bool(
        (holds_nan or names & _MAKING_NAN) and names & {*COMPARISONS, "argmax", "argmin", "convert_element_type"}
    )


def cause_at(function: Callable[[Array], Any], x: Array) -> str:
    """A sentence on the first index that is out of range, or else on the first NaN."""
    for errors, hint in ((checkify.index_checks, " Indices count from 0."), (checkify.nan_checks, "")):
        try:
            message = checkify.checkify(function, errors)(x)[0].get()
        except Exception:  # It cannot follow every operation.
            message = None
        if message:
            return f" JAX reports: {message.strip().rstrip('. ')}.{hint}"
    return ""


def _reading(
    truth: bool, equation: JaxprEqn, operands: Sequence[Any], results: list[Array], in_library: bool
) -> list[Array]:
    undefined = _where_undefined(equation, operands, in_library)
    if undefined is None:
        return results
    (result,) = results
    stand_in = jnp.nan if jnp.issubdtype(result.dtype, jnp.inexact) else truth
    return [jnp.where(undefined, jnp.asarray(stand_in, result.dtype), result)]


def _where_undefined(equation: JaxprEqn, operands: Sequence[Any], in_library: bool) -> Array | None:
    name, options = equation.primitive.name, equation.params
    is_real = bool(operands) and _is_real(equation.invars[0].aval)
    if name in ("argmax", "argmin") and is_real:
        return jnp.isnan(operands[0]).any(options["axes"])
    # JAX's own functions know what they do with NaN and with indices.
    if in_library:
        return None
    if name in COMPARISONS and is_real and equation.invars[0] is not equation.invars[1]:
        return jnp.isnan(operands[0]) | jnp.isnan(operands[1])
    if name == "convert_element_type" and is_real and not jnp.issubdtype(options["new_dtype"], jnp.inexact):
        return jnp.isnan(operands[0])
    if name in ("dynamic_slice", "dynamic_update_slice"):
        sizes = options.get("slice_sizes") or jnp.shape(operands[1])
        starts = operands[len(operands) - len(sizes) :]
        room = np.subtract(jnp.shape(operands[0]), sizes).tolist()
        return jnp.any(jnp.array([(start < 0) | (start > most) for start, most in zip(starts, room, strict=True)]))
    if name == "gather" and options["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        filling = options | {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": True}
        return equation.primitive.bind(jnp.zeros(jnp.shape(operands[0]), bool), operands[1], **filling)
    if name.startswith("scatter") and options["mode"] != lax.GatherScatterMode.CLIP and _is_one_place(operands[1]):
        ends = np.take(jnp.shape(operands[0]), options["dimension_numbers"].scatter_dims_to_operand_dims)
        return jnp.any((operands[1] < 0) | (operands[1] >= ends))
    return None


def _is_real(array: Any) -> bool:
    return jnp.issubdtype(getattr(array, "dtype", bool), jnp.floating)


def _is_one_place(indices: Array) -> bool:
    """Of many places, as in a histogram, those that are out of range are often meant to be dropped."""
    return jnp.ndim(indices) == 1


def numbers_in(program: Any) -> bytes:
    """All its constants, which its text may leave out."""

    def plain(array: Any) -> Any:
        return jax.random.key_data(array) if jnp.issubdtype(jnp.result_type(array), jax.dtypes.prng_key) else array

    return b"".join(np.asarray(plain(array)).tobytes() for array in _constants_in(program))


def _constants_in(program: Any) -> Iterator[Any]:
    yield from getattr(program, "consts", ())
    for equation in getattr(program, "jaxpr", program).eqns:
        yield from (each.val for each in equation.invars if isinstance(each, Literal))
        for option in equation.params.values():
            for inner in option if isinstance(option, tuple) else [option]:
                yield from _constants_in(inner) if isinstance(inner, ClosedJaxpr | Jaxpr) else ()
