"""The exact forms of the operators in kernels. They stand apart so that solving a model never imports JAX."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from jaxrare.families.markov.expressions import elementary, ieee
from jaxrare.families.markov.expressions.floats import Values, unflushed
from jaxrare.families.markov.expressions.operators import COMPARISONS, EXACT, FUNCTIONS, ON_HOST, ROUNDING, SUBNORMAL


def _subnormal(op: str, *operands: Values) -> Values:
    if op in ROUNDING:
        return FUNCTIONS[op](jnp, unflushed(jnp, *operands))
    if op in ("+", "-", "*", "/"):
        function = {"+": ieee.add, "-": ieee.subtract, "*": ieee.multiply, "/": ieee.divide}[op]
        return ieee.stored(function(*operands))
    a, b, _ = ieee.aligned(*operands)
    if op in COMPARISONS:
        return COMPARISONS[op](a, b)
    return jnp.where(b < a if op == "min" else b > a, operands[1], operands[0])


def _kernel(name: str) -> Callable[..., Values]:
    op = name.split()[-1]

    @jax.custom_jvp
    def kernel(*operands: Values) -> Values:
        if name.startswith(SUBNORMAL):
            return _subnormal(op, *operands)
        if name == EXACT + "pow":
            return ieee.stored(elementary.power(jnp, *ieee.hidden(*operands)))
        return ON_HOST[name](jnp, *ieee.hidden(*operands))

    # Work on bits has no derivative, so the plain form lends its own.
    kernel.defjvp(lambda at, along: (kernel(*at), jax.jvp(partial(FUNCTIONS[op], jnp), at, along)[1]))
    # So that it is traced once, however long the model.
    return jax.jit(kernel)


IN_KERNELS = {name: _kernel(name) for name in ON_HOST}
