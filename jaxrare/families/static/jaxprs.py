"""A user's traced function: where each operation is written, and running it with some of them replaced."""

import itertools
import linecache
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

_JAX = str(Path(jax.__file__).parent)
_LONGEST = 200


CALLS = {"jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}

# From an operation, its operands and its results to the results that take their place. The last argument says whether
# the operation is within one of JAX's own functions.
Rule = Callable[[JaxprEqn, Sequence[Any], list[Array], bool], list[Array]]


class Source(NamedTuple):
    text: str
    line: int | None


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
            return Source(text[:_LONGEST] + "..." * (len(text) > _LONGEST), first)
    return Source(equation.primitive.name, None)


def called_by(equation: JaxprEqn) -> tuple[Any, bool]:
    """The program that one of the `CALLS` runs, and whether that is one of JAX's own functions."""
    called = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
    return called, is_of_jax(getattr(called, "jaxpr", called).debug_info.func_filename)


def bound(equation: JaxprEqn, arrays: Sequence[Any]) -> list[Array]:
    results = equation.primitive.bind(*arrays, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def equations_in(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations_in(inner)


def rewritten(program: Any, arguments: Sequence[Any], rule: Rule, in_library: bool = False) -> list[Array]:
    """A `while_loop` is left as it is, since it might otherwise never end."""
    jaxpr, constants = (program.jaxpr, program.consts) if isinstance(program, ClosedJaxpr) else (program, [])
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    def again(inner: ClosedJaxpr) -> ClosedJaxpr:
        return jax.make_jaxpr(lambda *each: rewritten(inner, each, rule, in_library))(*inner.in_avals)

    for equation in jaxpr.eqns:
        name, operands, options = equation.primitive.name, list(map(read, equation.invars)), equation.params
        if name in CALLS:
            called, is_library = called_by(equation)
            results = rewritten(called, operands, rule, in_library or is_library)
        elif name in ("scan", "cond"):
            inner = (
                {"jaxpr": again(options["jaxpr"])}
                if name == "scan"
                else {"branches": tuple(map(again, options["branches"]))}
            )
            results = bound(equation.replace(params=options | inner), operands)
        else:
            results = rule(equation, operands, bound(equation, operands), in_library)
        values |= zip(equation.outvars, results, strict=True)
    return list(map(read, jaxpr.outvars))
