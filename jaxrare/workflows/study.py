"""Many replications of learn-then-estimate at each value of a constant."""

import hashlib
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrare._errors import InputError, LimitError, is_number, number_between, shown, unknown, whole_number
from jaxrare._files import PathLike
from jaxrare.engine.clock import Clock
from jaxrare.engine.runner import Settings
from jaxrare.models.chain import Chain
from jaxrare.models.events import with_conditions
from jaxrare.models.family import Family
from jaxrare.models.rules import Rules
from jaxrare.models.static import Static
from jaxrare.models.totals import Total
from jaxrare.numerics.streams import Key, fold_in, key_words
from jaxrare.proposals.biasing import BIASING, biasing_of
from jaxrare.proposals.binding import Question, bind, event_of, question_of
from jaxrare.proposals.rule_sampler import rule_sampler
from jaxrare.proposals.summing import rule_reward
from jaxrare.workflows import families
from jaxrare.workflows.enumeration import DEFAULT_MAX_STATES
from jaxrare.workflows.estimate_result import device_of
from jaxrare.workflows.load import Constants, Model, load, source_of
from jaxrare.workflows.methods import AUTO, CE, SPLITTING, VM, Choice, Options, ce_options, check_method
from jaxrare.workflows.planning import make_plan
from jaxrare.workflows.progress import progress_bar
from jaxrare.workflows.replications import replicate
from jaxrare.workflows.report import plain, versions
from jaxrare.workflows.study_result import COUPLINGS, Study, finished_study

MAX_RUNS = 10**7


def study(
    model: Model,
    question: Question | Sequence[Any] = None,
    *,
    sweep: Mapping[str, Sequence[float]],
    replications: int,
    key: Key,
    const: Constants = None,
    properties: PathLike | None = None,
    type: str | None = None,
    method: str = AUTO,
    options: Options = None,
    paths: int = 1000,
    alpha: float = 0.9,
    confidence: float = 0.95,
    coupling: str = "independent",
    out: PathLike | None = None,
    max_states: int = DEFAULT_MAX_STATES,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> Study:
    """Find how the relative error of a learned proposal is distributed, as the event gets rarer.

    Args:
        model, const, properties, type: as for `load`. The model must have the swept constant.
        sweep: one constant's name and its values.
        replications: the runs at each value.
        paths: the paths of each run's estimate, after its learning.
        alpha: the level of the probabilistic bounds B and C.
        confidence: the level of each run's interval, and of the intervals around the bounds.
        coupling: whether a replication's random numbers are "independent" or "common" across the values.
        out: a new or empty folder to save into. If it holds this same study, that is returned.

    The other arguments are those of `estimate`; for a chain or a static model, the method "auto" means "ce" here.
    """
    started, settings, clock = time.monotonic(), Settings(max_steps, chunk_size, devices), Clock()
    words, constants = np.asarray(key_words(key)), dict(const or {})
    replications, paths = whole_number("replications", replications), whole_number("paths", paths, 2, 10**15)
    name, values = swept(sweep, constants, replications)
    if method == SPLITTING:
        raise InputError("A study repeats importance sampling, so it cannot use the method 'splitting'.")
    if coupling not in COUPLINGS:
        raise unknown("coupling", str(coupling), COUPLINGS)
    source = source_of(model)

    def model_at(value: float) -> Any:
        return load(source, const=constants | {name: value}, properties=properties, type=type)

    first = model_at(values[0])
    is_chain = not isinstance(first, Family)
    method = CE if method == AUTO and (is_chain or isinstance(first, Static)) else method
    if is_chain:
        check_method(method, options, has_proposal=False)

    # Every value's model is built before any is run, so that a bad one fails now and not in an hour.
    design = {
        "model": str(model) if isinstance(model, str | Path) else getattr(model, "__name__", model.__class__.__name__),
        "question": question if isinstance(question, str) else None,
        "const": {constant: _text(value) for constant, value in constants.items()},
        "sweep": {name: values},
        "fingerprints": [
            _fingerprint(model_at(value), question, method, options, f"{name}={value:g}") for value in values
        ],
        "replications": replications,
        "method": method,
        "options": _learning_options(options, method)
        if is_chain and method in (CE, VM)
        else {k: _text(v) for k, v in (options or {}).items()},
        "paths": paths,
        "seed": int(key) if is_number(key) else None,
        "key": words.tolist(),
        "coupling": coupling,
        "alpha": number_between("alpha", alpha, 0, 1),
        "confidence": number_between("confidence", confidence, 0, 1),
        "max_states": whole_number("max_states", max_states, 0),
        "max_steps": settings.max_steps,
    }
    if out is not None and (finished := finished_study(Path(out), design)):
        return finished

    records = []
    with jax.enable_x64(), progress_bar(progress, log_lines=True) as show:
        for value in values:
            loaded, choice = model_at(value), Choice(method, options, None, max_states, math.inf)
            if is_chain:
                plan = make_plan(loaded, question_of(loaded, question), choice)
            else:
                plan = families.family_plan(families.asked(loaded, question), choice)
            _refuse_certain(plan.certain, f"{name}={value:g}")
            # Keyed by the value, not its position, so that adding or reordering values changes no run.
            point = words if coupling == "common" else fold_in(words, np.array(float(value)).view(np.uint64))
            for record in replicate(
                plan, point, replications, paths, confidence, settings.at_least(plan.max_steps), clock
            ):
                records.append(record)
                if len(records) % min(replications, 10) == 0 or len(records) == len(values) * replications:
                    show(f"{name}={value:g}", len(records) / (len(values) * replications))
    seconds = {"compile": clock.compiling, "total": time.monotonic() - started}
    provenance = {"versions": versions(), "device": device_of(settings), "seconds": seconds}
    result = Study(design | provenance, _arrays(records, values, replications))
    if out is not None:
        result.save(out)
    return result


def _learning_options(options: Options, method: str) -> dict[str, Any]:
    if options and options.get("per") == "command":
        return dict(options)
    return {name: value for name, value in asdict(ce_options(options, method)).items() if name != "variance"}


def _text(value: Any) -> Any:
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


def _refuse_certain(probability: float | None, where: str) -> None:
    if probability is not None:
        raise InputError(f"At {where} the probability is exactly {probability:g}; leave that value out.")


def _fingerprint(model: Chain | Rules | Family, question: Any, method: str, options: Options, where: str) -> str:
    if isinstance(model, Family):
        return families.fingerprint(families.asked(model, question))
    asked, digest = question_of(model, question), hashlib.sha256()
    reach = event_of(asked)
    if method in BIASING:
        biasing_of(model, method, options)
    if isinstance(model, Rules):
        sampler = rule_sampler(model, replace(with_conditions(model, reach), time=None), "crude")
        digest.update(repr((sampler.structure.layout, sampler.structure.ending, reach._window)).encode())
        columns = [sampler.ranges, *sampler.constants]
        if isinstance(asked, Total):
            reward = rule_reward(model, asked)
            digest.update(repr((reward.program, reward.entered)).encode())
            columns.append(reward.constants)
    else:
        problem, _ = bind(model, asked, method if method == "swap" else "crude")
        _refuse_certain(problem.certain, where)
        columns = [problem.offsets, problem.successor, problem.probability]
        columns += [] if problem.reward is None else [problem.reward]
    if reach.time is not None:
        columns += [np.array(reach.time), *([model._rates] if isinstance(model, Chain) else [])]
    for column in columns:
        digest.update(column.astype("<f8").tobytes())
    return digest.hexdigest()[:16]


def _arrays(records: list[dict[str, Any]], values: list[float], replications: int) -> dict[str, np.ndarray]:
    arrays = {"values": np.array(values)}
    for name, first in records[0].items():
        column = [record[name] for record in records]
        if isinstance(first, list):
            longest = max(map(len, column))
            column = [curve + [math.nan] * (longest - len(curve)) for curve in column]
        table = np.array(column)
        arrays[name] = table.reshape(len(values), replications, *table.shape[1:])
    return arrays
