"""What tells one model of a study from another."""

import hashlib

import numpy as np

from jaxrare.methods.planner import AnyJob
from jaxrare.models.chains.chain import Chain, Reach, exit_rates
from jaxrare.models.family import Family, family_fingerprint
from jaxrare.models.long_run import LongRun
from jaxrare.models.rules.rules import Rules
from jaxrare.models.totals import Total, event_of
from jaxrare.proposals.binding import bind
from jaxrare.proposals.schemes import CRUDE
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
