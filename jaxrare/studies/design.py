"""What tells one model of a study from another."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxrare.families.family import family_of, users_programs
from jaxrare.methods.planner import AnyJob
from jaxrare.runtime.code_digest import code_digest


def model_code(job: AnyJob) -> str:
    """A digest of the user's functions that the model holds."""
    if not (contents := family_of(job.model).contents(job.model)):
        return ""
    parts = (part for value in contents.values() for part in (value if isinstance(value, tuple) else [value]))
    return code_digest([part for part in parts if callable(part)])


def computation(job: AnyJob) -> str:
    """A digest of what the user's functions compute, with the arrays that they capture, from wherever those came.

    It compares only within one version of JAX.
    """
    digest = hashlib.sha256()
    with jax.enable_x64():
        programs = users_programs(job.model)
    for program in programs:
        text = re.sub(r"0x[0-9a-f]+|name=\S+", "", str(program))
        # What a callback computes cannot be seen.
        digest.update((text + model_code(job) * ("callback" in text)).encode())
        for array in _numbers_in(program):
            is_key = jnp.issubdtype(jnp.result_type(array), jax.dtypes.prng_key)
            digest.update(np.asarray(jax.random.key_data(array) if is_key else array).tobytes())
    return digest.hexdigest()[:16]


def _numbers_in(program: Any) -> Iterator[Any]:
    yield from getattr(program, "consts", ())
    for equation in getattr(program, "jaxpr", program).eqns:
        yield from (each.val for each in equation.invars if isinstance(each, Literal))
        for option in equation.params.values():
            for inner in option if isinstance(option, tuple) else [option]:
                yield from _numbers_in(inner) if isinstance(inner, ClosedJaxpr | Jaxpr) else ()
