"""Many replications of learn-then-estimate at each value of a constant."""

import json
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrare.api.estimate_result import device_of
from jaxrare.engine.clock import Clock
from jaxrare.engine.runner import Settings
from jaxrare.formats.load import Constants, Model, load, source_of
from jaxrare.formats.questions import Question, question_of, with_own_question
from jaxrare.models.family import Family
from jaxrare.models.rules.listing import DEFAULT_MAX_STATES
from jaxrare.models.static import Static
from jaxrare.numerics.streams import Key, fold_in, key_words
from jaxrare.runtime.errors import InputError, is_number, number_between, unknown, whole_number
from jaxrare.runtime.files import PathLike
from jaxrare.runtime.peers import gather, peers, share, signals_raise, together
from jaxrare.runtime.progress import progress_bar
from jaxrare.runtime.report import plain, versions
from jaxrare.studies.design import as_text, fingerprint, learning_options, refuse_certain, swept
from jaxrare.studies.folder import StudyFolder
from jaxrare.studies.replications import Batching, replicate
from jaxrare.studies.result import COUPLINGS, Study
from jaxrare.studies.runs import Block, Runs, block_in, block_of
from jaxrare.studies.waves import Job, run_the_rest
from jaxrare.workflows import families
from jaxrare.workflows.methods import AUTO, CE, SPLITTING, VM, Choice, Options, check_method
from jaxrare.workflows.planning import make_plan
from jaxrare.workflows.plans import Plan


@together()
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
    batch_size: int | None = None,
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
        out: a folder to save into as the work goes on. A study that it holds is resumed, or extended by more
            replications or values.
        batch_size: the replications that a process runs at once; chosen from the memory if None.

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
        "const": {constant: as_text(value) for constant, value in constants.items()},
        "sweep": {name: values},
        "fingerprints": [
            fingerprint(model_at(value), question, method, options, f"{name}={value:g}") for value in values
        ],
        "replications": replications,
        "method": method,
        "options": learning_options(options, method)
        if is_chain and method in (CE, VM)
        else {k: as_text(v) for k, v in (options or {}).items()},
        "paths": paths,
        "seed": int(key) if is_number(key) else None,
        "key": words.tolist(),
        "coupling": coupling,
        "alpha": number_between("alpha", alpha, 0, 1),
        "confidence": number_between("confidence", confidence, 0, 1),
        "max_states": whole_number("max_states", max_states, 0),
        "max_steps": settings.max_steps,
    }
    gather(json.dumps(plain(design | {"model": None, "batch_size": batch_size})), [])

    @lru_cache(maxsize=1)
    def plan_at(value: float) -> Plan:
        loaded, choice = model_at(value), Choice(method, options, None, max_states, math.inf)
        if is_chain:
            plan = make_plan(loaded, question_of(loaded, question), choice)
        else:
            plan = families.family_plan(with_own_question(loaded, question), choice)
        refuse_certain(plan.certain, f"{name}={value:g}")
        return plan

    def job(row: int, numbers: np.ndarray) -> Job:
        value, plan = values[row], plan_at(values[row])
        # Keyed by the value, not its position, so that adding or reordering values changes no run.
        point = words if coupling == "common" else fold_in(words, np.array(float(value)).view(np.uint64))

        def run(settings: Settings) -> Block:
            how = paths, confidence, settings.at_least(plan.max_steps), clock
            with jax.enable_x64():
                return block_of(value, numbers, list(replicate(plan, point, numbers, batch.fitting(plan), *how)))

        return run

    runs, batch = Runs(values, replications), Batching(batch_size, replications, settings)
    folder = None if out is None or peers().rank else StudyFolder(Path(out), design, runs)
    with signals_raise() as stop_if_signalled, ExitStack() as stack:
        finished = _resume(folder, runs, stack)
        with progress_bar(progress and peers().rank == 0, log_lines=True) as show:
            for row, done in run_the_rest(runs, batch.size, job, settings):
                stop_if_signalled()
                if folder is not None:
                    folder.save_if_due()
                show(f"{name}={values[row]:g}", done)
        seconds = {"compile": clock.compiling, "total": time.monotonic() - started}
        provenance = {"versions": versions(), "device": device_of(settings), "seconds": seconds}
        result = finished or Study(design | provenance, runs.arrays)
        share("finishing", dict if folder is None or finished else partial(folder.finish, result))
    return result


def _resume(folder: StudyFolder | None, runs: Runs, stack: ExitStack) -> Study | None:
    """Fill `runs` in every process from the first one's folder. Return the study if that has it whole."""
    finished = None

    def read() -> Block:
        nonlocal finished
        if folder is not None and (finished := folder.finished()):
            runs.add(block_in(finished.arrays, np.ones_like(runs.done)))
        elif folder is not None:
            stack.enter_context(folder.opened())
        return block_in(runs.arrays, runs.done) if sharing and runs.done.any() else {}

    sharing = peers().size > 1
    if saved := share("resuming", read)[0]:
        runs.add(saved)
    return finished
