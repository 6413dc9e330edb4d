"""What tells one study from another, and the checks of its sweep."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from jaxrare.formats.questions import question_of, with_own_question
from jaxrare.models.chains.chain import Chain, exit_rates, window_of
from jaxrare.models.family import Family, family_fingerprint
from jaxrare.models.rules.events import with_conditions
from jaxrare.models.rules.rules import Rules
from jaxrare.models.totals import Total, event_of
from jaxrare.proposals.biasing import BIASING, biasing_of
from jaxrare.proposals.binding import bind
from jaxrare.proposals.rules.rule_sampler import rule_sampler
from jaxrare.proposals.summing import rule_reward
from jaxrare.runtime.errors import InputError, LimitError, is_number, shown
from jaxrare.runtime.report import plain
from jaxrare.workflows.methods import Options, ce_options

MAX_RUNS = 10**7


def learning_options(options: Options, method: str) -> dict[str, Any]:
    if options and options.get("per") == "command":
        return dict(options)
    return {name: value for name, value in asdict(ce_options(options, method)).items() if name != "variance"}


def as_text(value: Any) -> Any:
    return plain(value) if is_number(value) else str(value)


def swept(sweep: Mapping[str, Sequence[float]], constants: dict, replications: int) -> tuple[str, list[float]]:
    if not isinstance(sweep, Mapping) or len(sweep) != 1:
        raise InputError("Sweep exactly one constant, as in sweep={'eps': [0.1, 0.01]}.")
    ((name, given),) = sweep.items()
    if not (isinstance(name, str) and name.isidentifier()):
        raise InputError(f"{shown(name)} is not the name of a constant.")
    if name in constants:
        raise InputError(f"The constant {name} is both swept and fixed.")
    values = plain(given if isinstance(given, list | tuple | np.ndarray) else list(given))
    if not values or not all(map(is_number, values)) or len(set(values)) < len(values):
        raise InputError(f"The values of {name} must be finite, distinct numbers, at least one.")
    if len(values) * replications > MAX_RUNS:
        raise LimitError(f"Values times replications exceed the limit of {MAX_RUNS:,}.")
    return name, values


def refuse_certain(probability: float | None, where: str) -> None:
    if probability is not None:
        raise InputError(f"At {where} the probability is exactly {probability:g}; leave that value out.")


def fingerprint(model: Chain | Rules | Family, question: Any, method: str, options: Options, where: str) -> str:
    if isinstance(model, Family):
        return family_fingerprint(with_own_question(model, question))
    asked, digest = question_of(model, question), hashlib.sha256()
    reach = event_of(asked)
    if method in BIASING:
        biasing_of(model, method, options)
    if isinstance(model, Rules):
        sampler = rule_sampler(model, replace(with_conditions(model, reach), time=None), "crude")
        digest.update(repr((sampler.structure.layout, sampler.structure.ending, window_of(reach))).encode())
        columns = [sampler.ranges, *sampler.constants]
        if isinstance(asked, Total):
            reward = rule_reward(model, asked)
            digest.update(repr((reward.program, reward.entered)).encode())
            columns.append(reward.constants)
    else:
        problem, _ = bind(model, asked, method if method == "swap" else "crude")
        refuse_certain(problem.certain, where)
        columns = [problem.offsets, problem.successor, problem.probability]
        columns += [] if problem.reward is None else [problem.reward]
    if reach.time is not None:
        columns += [np.array(reach.time), *([exit_rates(model)] if isinstance(model, Chain) else [])]
    for column in columns:
        digest.update(column.astype("<f8").tobytes())
    return digest.hexdigest()[:16]
