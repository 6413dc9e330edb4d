"""What the installed JAX supports, of the XLA options and attributes that it does not document.

They only make the CPU kernels faster, and any release may drop one. So each is tried once, on a tiny function.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

# Other backends pass over these. The older emitters compile a third faster, and their loops run faster too.
_WANTED_OPTIONS: dict[str, int | bool] = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_use_fusion_emitters": False}
Result = TypeVar("Result")
_ONE_FUNCTION = {"xla_cpu_small_call": "true", "inlineable": "false"}


def _compiles_with(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(dict(options))
    except Exception:  # The type of this error is no more documented than the options.
        return False
    return True


@cache
def compiler_options() -> dict[str, Any]:
    if _compiles_with(_WANTED_OPTIONS):
        return dict(_WANTED_OPTIONS)
    return {name: value for name, value in _WANTED_OPTIONS.items() if _compiles_with({name: value})}


def as_one_function(function: Callable[..., Result], *arguments: object) -> Result:
    """Call `function`, and ask XLA's CPU backend to compile the call as one native function."""
    from jax.experimental.xla_metadata import set_xla_metadata

    leaves, tree = jax.tree.flatten(jax.jit(function)(*arguments))
    leaves[0] = set_xla_metadata(leaves[0], **_ONE_FUNCTION)
    return jax.tree.unflatten(tree, lax.optimization_barrier(leaves))


@cache
def has_native_calls() -> bool:
    """Whether `as_one_function` compiles to a call that keeps its mark, and gives the right answer."""

    def tripled(x: Array) -> Array:
        return lax.while_loop(lambda x: x < 100, lambda x: 3 * x, x)

    try:
        with jax.ensure_compile_time_eval():
            two = jax.device_put(np.int32(2), jax.local_devices(backend="cpu")[0])
        compiled = jax.jit(partial(as_one_function, tripled)).lower(two).compile(compiler_options())
        return "xla_cpu_small_call" in str(compiled.as_text()) and int(np.asarray(compiled(two))) == 162
    except Exception:  # Whatever has changed, the portable form still works.
        return False
