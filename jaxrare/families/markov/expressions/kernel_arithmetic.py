"""The exact forms of the operators in kernels. They stand apart so that solving a model never imports JAX."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxrare.families.markov.expressions import elementary
from jaxrare.families.markov.expressions.elementary import (
    Values,
    from_bits,
    head,
    join,
    power_of_two,
    split,
    to_bits,
    unflushed,
)
from jaxrare.families.markov.expressions.operators import COMPARISONS, EXACT, FUNCTIONS, ON_HOST, ROUNDING, SUBNORMAL

# Arithmetic in kernels that has IEEE 754's last bit, on any device and with no compiler option.
#
# Left alone, XLA turns a/b into a·(1/b) and regroups constants, and LLVM fuses a product into the sum that reads it.
# Each such rewrite must first see how an operand was made, and `hidden` prevents that.

# The bits of a NaN, doubled to drop the sign. The next 2^50 even numbers are NaNs too.
_ODD_NAN = 2 * 0x7FF8_0000_5EED_0000 - 2**64


def hidden(*operands: Array) -> list[Array]:
    """The same numbers, but a compiler cannot know it: their last bits flip if their sum is one particular NaN.

    Each then depends on all, so none is a constant unless all are.
    """
    never = _is_odd_nan(sum(operands[1:], operands[0])).astype(np.int64)
    return [from_bits(jnp, to_bits(jnp, operand) ^ never) for operand in operands]


@custom_vmap
def _is_odd_nan(x: Array) -> Array:
    """Each lane looks for another NaN. XLA would share one reciprocal between lanes that it knows to be equal."""
    return (to_bits(jnp, x) << 1) == _ODD_NAN + 2 * lax.iota(np.int64, x.size).reshape(x.shape)


_is_odd_nan.def_vmap(lambda size, batched, x: (_is_odd_nan(x), batched[0]))


def stored(x: Array) -> Array:
    """XLA repeats cheap operations, however many, in all that read their result. A division by a hidden 1 it stores."""
    return from_bits(jnp, lax.div(to_bits(jnp, x), 1 + _is_odd_nan(x).astype(np.int64)))


# The rest is slower, and is for operands or results that may be subnormal.


def aligned(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Normal numbers that compare and add as a and b do, and the power of 2 that they were divided by."""
    (a, left), (b, right) = split(jnp, a), split(jnp, b)
    common = jnp.maximum(left, right)
    a, b = hidden(*(x * power_of_two(jnp, jnp.maximum(own - common, -99)) for x, own in ((a, left), (b, right))))
    return a, b, common


def add(a: Array, b: Array) -> Array:
    a, b, exponent = aligned(a, b)
    return join(jnp, a + b, 0.0, exponent)


def subtract(a: Array, b: Array) -> Array:
    a, b, exponent = aligned(a, b)
    return join(jnp, a - b, 0.0, exponent)


def multiply(a: Array, b: Array) -> Array:
    (a, left), (b, right) = split(jnp, a), split(jnp, b)
    return join(jnp, a * b, _product_less(a, b, a * b), left + right)


def divide(a: Array, b: Array) -> Array:
    (a, left), (b, right) = split(jnp, a), split(jnp, b)
    a, b = hidden(a, b)
    return join(jnp, a / b, -b * _product_less(a / b, b, a), left - right)


def _product_less(a: Array, b: Array, near: Array) -> Array:
    """a·b − near, exactly (Dekker)."""
    a, b, near = hidden(a, b, near)
    high_a, high_b = head(jnp, a), head(jnp, b)
    low_a, low_b = a - high_a, b - high_b
    return (high_a * high_b - near) + high_a * low_b + low_a * high_b + low_a * low_b


def _subnormal(op: str, *operands: Values) -> Values:
    if op in ROUNDING:
        return FUNCTIONS[op](jnp, unflushed(jnp, *operands))
    if op in ("+", "-", "*", "/"):
        function = {"+": add, "-": subtract, "*": multiply, "/": divide}[op]
        return stored(function(*operands))
    a, b, _ = aligned(*operands)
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
            return stored(elementary.power(jnp, *hidden(*operands)))
        return ON_HOST[name](jnp, *hidden(*operands))

    # Work on bits has no derivative, so the plain form lends its own.
    kernel.defjvp(lambda at, along: (kernel(*at), jax.jvp(partial(FUNCTIONS[op], jnp), at, along)[1]))
    # So that it is traced once, however long the model.
    return jax.jit(kernel)


IN_KERNELS = {name: _kernel(name) for name in ON_HOST}
