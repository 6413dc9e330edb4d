"""Many replications of learn-then-estimate at each combination of some factors."""

import json
import time
from collections.abc import Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import lru_cache, partial
from importlib import import_module
from pathlib import Path

import numpy as np

from jaxrare.api.choosing import MethodChoice, job_for
from jaxrare.api.load import Constants, ModelSource, load, source_of
from jaxrare.families.family import family_of, plan_for, refuse_certain
from jaxrare.families.markov.analysis.listing import DEFAULT_MAX_STATES
from jaxrare.families.markov.questions.totals import LongRun
from jaxrare.families.markov.readers.questions import Question
from jaxrare.families.table import AUTO, is_auto
from jaxrare.hardware.clock import Clock
from jaxrare.hardware.devices import Device
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import AnyJob
from jaxrare.numerics.streams import Key, key_data_of
from jaxrare.paths.runner import Settings, device_of
from jaxrare.runtime.budget import NO_LIMIT
from jaxrare.runtime.errors import InputError, is_number, number_between, refuse_tracing, unknown, whole_number
from jaxrare.runtime.files import PathLike
from jaxrare.runtime.options import Options
from jaxrare.runtime.peers import gather, peers, share, signals_raise, together
from jaxrare.runtime.progress import progress_bar
from jaxrare.runtime.report import as_text, plain, versions
from jaxrare.studies.folder import StudyFolder, saved_design
from jaxrare.studies.grid import Setting, Sweep, read_sweep
from jaxrare.studies.points import Points
from jaxrare.studies.result import COUPLINGS, Study
from jaxrare.studies.runs import Batching, Block, Runs, Work, block_in, block_of, replicate, run_the_rest
from jaxrare.studies.text import METHOD, setting_text
from jaxrare.trust.request import IntervalChoice, Request
from jaxrare.trust.stopping import stopping


@together()
def study(
    model: ModelSource,
    question: Question | Sequence[Hashable] = None,
    *,
    sweep: Sweep,
    replications: int,
    key: Key,
    const: Constants = None,
    properties: PathLike | None = None,
    type: str | None = None,
    method: MethodChoice = AUTO,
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
    devices: Sequence[Device] | None = None,
    progress: bool = False,
) -> Study:
    """Find how the relative error of a learned proposal is distributed, as the event gets rarer.

    Args:
        model, const, properties, type: as for `load`. The model must have the swept constants.
        sweep: each factor's name and its values; every combination is a point. A name is a constant's, "method", or
            "option.NAME". The values of a method or an option may be a dictionary, whose keys then name them.
        replications: the runs at each point.
        paths: the paths of each run's estimate, after its learning.
        alpha: the level of the probabilistic bounds B and C.
        confidence: the level of each run's interval, and of the intervals around the bounds.
        coupling: whether a replication's random numbers are "independent" or "common" across the constants'
            values. Methods and options always share them.
        out: a folder to save into as the work goes on. A study that it holds is resumed, or extended by more
            replications, values or methods.
        batch_size: the replications that a process runs at once; chosen from the memory if None.

    The other arguments are those of `estimate`; for a chain or a static model, the method "auto" means "ce" here,
    unless the question is a long-run share.
    """
    refuse_tracing()
    started, settings, clock = time.monotonic(), Settings(max_steps, chunk_size, devices), Clock()
    key_data, constants = np.asarray(key_data_of(key)), dict(const or {})
    replications, paths = whole_number("replications", replications), whole_number("paths", paths, 2, 10**15)
    grid, levels = read_sweep(sweep, constants, options or {}, replications)
    if not is_auto(method) and METHOD in grid.variants[0]:
        raise InputError("The method is both swept and fixed.")
    if coupling not in COUPLINGS:
        raise unknown("coupling", str(coupling), COUPLINGS)
    source = source_of(model)

    def job_of(swept: Setting, key_data: np.ndarray) -> AnyJob:
        loaded = load(source, const=constants | swept, properties=properties, type=type)
        return job_for(loaded, question, None, max_states, NO_LIMIT, key_data)

    points = Points(grid, levels, job_of, key_data, coupling == "common", method, options or {})
    design = {
        "model": str(model) if isinstance(model, str | Path) else getattr(model, "__name__", model.__class__.__name__),
        "question": question if isinstance(question, str) else None,
        "const": {constant: as_text(value) for constant, value in constants.items()},
        **points.checked(),
        "replications": replications,
        "paths": paths,
        "seed": int(key) if is_number(key) else None,
        "key": key_data.tolist(),
        "coupling": coupling,
        "alpha": number_between("alpha", alpha, 0, 1),
        "confidence": number_between("confidence", confidence, 0, 1),
        "max_states": whole_number("max_states", max_states, 0),
        "max_steps": settings.max_steps,
    }
    gather(json.dumps(plain(design | {"model": None, "batch_size": batch_size})), [])
    by_cycles = any(family_of(points.first.model).needs_cycles(planner, points.first) for planner in points.planners)
    if by_cycles := by_cycles and (isinstance(points.first.question, LongRun) or not _holds_direct_sums(out)):
        design["cycles"] = True
    job_at = lru_cache(maxsize=1)(points.job)

    @lru_cache(maxsize=1)
    def plan_at(row: int) -> tuple[Plan, np.ndarray]:
        model, variant = grid.parts[row]
        job = job_at(model)
        plan = plan_for(points.planner(job, variant), job, by_cycles)
        refuse_certain(plan.certain, points.where(model))
        return plan, job.key_data

    def work(row: int, numbers: np.ndarray) -> Work:
        plan, point = plan_at(row)

        def run(settings: Settings) -> Block:
            request = Request(stopping(paths, None, None), IntervalChoice(confidence), settings, clock, detailed=False)
            return block_of(row, numbers, list(replicate(plan, point, numbers, batch.fitting(plan), request)))

        return run

    runs, batch = Runs(len(grid.points), replications), Batching(batch_size, replications, settings)
    folder = None if out is None or peers().rank else StudyFolder(Path(out), design, runs)
    with signals_raise() as stop_if_signalled, ExitStack() as stack:
        finished = _resume(folder, runs, stack)
        if folder is not None and not finished:
            # Importing Matplotlib takes a while, and compiling leaves Python idle.
            stack.enter_context(ThreadPoolExecutor(1)).submit(import_module, "jaxrare.studies.figures")
        with progress_bar(progress and peers().rank == 0, log_lines=True) as show:
            for row, done in stack.enter_context(closing(run_the_rest(runs, batch.size, work, settings))):
                stop_if_signalled()
                if folder is not None:
                    folder.save_if_due()
                show(setting_text(grid.points[row]), done)
        seconds = {"compile": clock.compiling, "total": time.monotonic() - started}
        provenance = {"versions": versions(), "device": device_of(settings), "seconds": seconds}
        result = finished or Study(design | provenance, grid.columns | runs.arrays)
        share("finishing", dict if folder is None or finished else partial(folder.finish, result))
    return result


def _holds_direct_sums(out: PathLike | None) -> bool:
    """A saved study whose design has no "cycles" summed along whole paths, and must go on as it began."""

    def read() -> Block:
        design = None if out is None or not first else saved_design(Path(out))
        return {"direct": np.array(design is not None and "cycles" not in design)}

    first = peers().rank == 0
    return bool(share("reading the design", read)[0]["direct"])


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
