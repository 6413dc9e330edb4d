"""What tells one model of a study from another."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxrare.families.markov.models.chain import Chain, Reach, exit_rates
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.proposals.binding import bind
from jaxrare.families.markov.proposals.schemes import CRUDE
from jaxrare.families.markov.questions.long_run import LongRun
from jaxrare.families.markov.questions.totals import Total, event_of
from jaxrare.families.model import Family, family_fingerprint, users_programs
from jaxrare.methods.planner import AnyJob
from jaxrare.runtime.code_digest import code_digest
from jaxrare.runtime.errors import InputError
from jaxrare.studies.saved_rules import rules_as_saved


def refuse_certain(probability: float | None, where: str) -> None:
    if probability is not None:
        raise InputError(f"At {where} the probability is exactly {probability:g}; leave that value out.")


def model_code(job: AnyJob) -> str:
    """A digest of the user's functions that the model holds. A Markov chain holds none."""
    if not isinstance(job.model, Family):
        return ""
    parts = (part for value in vars(job.model).values() for part in (value if isinstance(value, tuple) else [value]))
    return code_digest([part for part in parts if callable(part)])


def computation(job: AnyJob) -> str:
    """A digest of what the user's functions compute, with the arrays that they capture, from wherever those came.

    It compares only within one version of JAX.
    """
    digest = hashlib.sha256()
    with jax.enable_x64():
        programs = users_programs(job.model) if isinstance(job.model, Family) else []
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


def fingerprint(job: AnyJob, where: str) -> str:
    """Of the model and the question."""
    model, asked, digest = job.model, job.question, hashlib.sha256()
    if isinstance(model, Family):
        return family_fingerprint(model)
    assert asked is not None
    reach = Reach(asked.states) if isinstance(asked, LongRun) else event_of(asked)
    if isinstance(asked, LongRun):
        digest.update(b"long run")
    if isinstance(model, Rules):
        text, columns = rules_as_saved(model, reach, asked if isinstance(asked, Total) else None)
        digest.update(text.encode())
    elif isinstance(asked, LongRun):
        columns = [model.matrix.indptr, model.matrix.indices, model.matrix.data, model.start, model.mask(asked.states)]
    else:
        problem, _ = bind(model, asked, CRUDE)
        refuse_certain(problem.certain, where)
        columns = [problem.offsets, problem.successor, problem.probability]
        columns += [] if problem.reward is None else [problem.reward]
    if reach.time is not None:
        columns += [np.array(reach.time)]
    timed = reach.time is not None or isinstance(asked, LongRun)
    if timed and isinstance(model, Chain) and (rates := exit_rates(model)) is not None:
        columns += [rates]
    for column in columns:
        digest.update(column.astype("<f8").tobytes())
    return digest.hexdigest()[:16]
