"""The commands that answer a question. Each is a thin layer over the Python function of the same name."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

import jaxrare
from jaxrare.cli import arguments as flags
from jaxrare.cli.app import app, loaded_model, proposal_named, report, start_jax_when_needed, written
from jaxrare.cli.arguments import number, number_list, numbers, pairs, text_flag
from jaxrare.runtime import peers
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.files import PNG, check_writable, make_folder
from jaxrare.runtime.progress import Show, progress_bar

# What `estimate` and `exact` are asked: one question, or a table of several properties or of ranged constants.

if TYPE_CHECKING:
    from jaxrare.api.all_properties import Table


@dataclass
class Asking:
    """The flags' values. `load` sets the `table`, if the answer is one."""

    model: str
    property: str | None
    properties: Path | None
    const: list[str] | None
    type: str | None
    terminals: str | None
    failure_probability: str | None
    start: str | None
    as_table: bool
    plot: Path | None
    question: Any = None
    table: "Table | None" = None

    def load(self) -> Any:
        """The model; or None for a sweep, which loads it at each point."""
        from jaxrare.api.all_properties import Table
        from jaxrare.families.markov.readers.properties.meaning import property_count

        const, sweep = flags.ranged_constants(self.const, self.failure_probability)
        self.question = flags.asked(self.property, self.terminals)
        if self.plot is not None:
            if not sweep:
                raise InputError("--plot draws against a constant with a range, as in --const T=0:10:100.")
            check_writable(self.plot, PNG)
        if sweep:
            loading = {"properties": self.properties, "type": self.type, "start": flags.start_of(self.start)}
            self.table = Table(self.model, self.question, const, sweep, loading)
            return None
        loaded = loaded_model(self.model, const, self.properties, self.type, self.start)
        if self.as_table or (self.question is None and property_count(loaded) > 1):
            self.table = Table(loaded, self.question, None, None, {})
        return loaded

    def draw(self, result: Any) -> None:
        """After the result is printed, so that a failure here does not lose it."""
        if self.plot is not None and peers.joined.rank == 0:
            result.plot(self.plot)


# The time limit's last guard. Compiling, and a call of a kernel, cannot be interrupted, but the process can end.

# The command may pass its limit by this many seconds, or by this share if that is more. Ending takes a moment too.
_GRACE, _GRACE_SHARE, _ENDING = 3.0, 0.1, 0.5
_FAILURES = "failures.png"
_SHOW_CURSOR = "\x1b[?25h"


@contextmanager
def cut_off(started: float, limit: float | None, last_words: Callable[[], None]) -> Iterator[None]:
    """If the block runs too far past the `limit`, say the `last_words` and end the process with the status 0."""
    if limit is None:
        yield
        return
    finishing = threading.Lock()

    def end() -> None:
        if finishing.acquire(blocking=False):
            try:
                last_words()
                print(_SHOW_CURSOR * sys.stderr.isatty(), end="", file=sys.stderr, flush=True)
            except BaseException:
                finishing.release()
                raise
            os._exit(0)

    wait = started + limit + max(_GRACE, _GRACE_SHARE * limit) - _ENDING - time.monotonic()
    timer = threading.Timer(min(wait, threading.TIMEOUT_MAX), end)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        # If the last words have begun, nothing else may be printed.
        finishing.acquire()
        timer.cancel()


if TYPE_CHECKING:
    from jaxrare.api.all_properties import Answers
    from jaxrare.api.estimate_result import Estimate
    from jaxrare.api.exact import Exact


@app.command()
def estimate(
    context: typer.Context,
    model: flags.Model,
    property: flags.Property = None,
    properties: flags.Properties = None,
    const: flags.RangedConst = None,
    type: flags.Type = None,
    terminals: flags.Terminals = None,
    failure_probability: flags.FailureProbability = None,
    start: flags.Start = None,
    method: flags.Method = "auto",
    option: flags.Options = None,
    seed: flags.Seed = "0",
    paths: Annotated[str | None, text_flag("--paths", "N", "Stop after this many paths.")] = None,
    rel_error: Annotated[
        str | None, text_flag("--rel-error", "R", "Stop at this half-width over the estimate. Default: 0.01.")
    ] = None,
    time_limit: Annotated[str | None, text_flag("--time-limit", "SECONDS", "Stop after this long in all.")] = None,
    confidence: flags.Confidence = "0.95",
    interval: Annotated[
        str, text_flag("--interval", "KIND", "auto, student, normal, bounded; for crude, wilson or clopper-pearson.")
    ] = "auto",
    weight_bound: Annotated[str | None, text_flag("--weight-bound", "W", "A number that no weight exceeds.")] = None,
    max_states: flags.MaxStates = None,
    max_steps: flags.MaxSteps = None,
    chunk_size: flags.ChunkSize = None,
    save_proposal: Annotated[Path | None, text_flag("--save-proposal", "FILE", "Save the proposal used.")] = None,
    proposal: flags.SavedProposal = None,
    sensitivities: Annotated[
        bool, typer.Option("--sensitivities", help="Also estimate the derivative in each real constant.")
    ] = False,
    coordinator: flags.Coordinator = None,
    processes: flags.Processes = None,
    process_id: flags.ProcessId = None,
    no_cache: flags.NoCache = False,
    as_table: flags.All = False,
    plot: flags.Plot = None,
    out: Annotated[Path | None, text_flag("--out", "DIR", "Draw examples of the failures there.")] = None,
    as_json: flags.Json = False,
) -> None:
    """Estimate a probability or an expectation, with an interval and a verdict; or all the properties of a file."""
    from jaxrare.api.arguments import EstimateArguments
    from jaxrare.api.estimate import estimated
    from jaxrare.api.estimate_result import unanswered

    output, launch = sys.stdout, context.obj
    asking = Asking(model, property, properties, const, type, terminals, failure_probability, start, as_table, plot)

    so_far: list[Estimate | None] = [None]

    def last_words(arguments: EstimateArguments) -> None:
        result = asking.table.answers(cut_short=True) if asking.table else so_far[-1] or unanswered(arguments)
        print(written(result, as_json), file=output, flush=True)

    def answered(arguments: EstimateArguments, show: Show) -> "Estimate | Answers":
        show("reading the model", None)
        loaded, arguments = asking.load(), replace(arguments, proposal=proposal_named(proposal))
        if asking.table and (save_proposal is not None or out is not None):
            flag = "--out" if save_proposal is None else "--save-proposal"
            raise jaxrare.InputError(f"{flag} is for one property, and for one value of each constant.")
        with peers.signals_end_the_time(), peers.together():
            try:
                if asking.table:
                    return asking.table.estimated(arguments, show)
                return estimated(loaded, asking.question, None, replace(arguments, so_far=so_far.append), progress=True)
            except jaxrare.LimitError:
                if peers.interrupted():
                    raise KeyboardInterrupt from None
                raise

    def work() -> "Estimate | Answers":
        given = numbers(paths=paths, rel_error=rel_error, time_limit=time_limit, confidence=confidence)
        given |= numbers(max_states=max_states, max_steps=max_steps, chunk_size=chunk_size, weight_bound=weight_bound)
        given |= {"options": pairs("--option", option), "interval": interval, "sensitivities": sensitivities}
        given |= {"keeps_proposal": save_proposal is not None, "since": launch.started}
        arguments = EstimateArguments(number("--seed", seed), method, **given)
        if save_proposal is not None:
            _check_output(save_proposal, proposal)
        picture_in(out, _FAILURES)
        with progress_bar(True, heartbeat=True, first="starting") as show:
            sharing = {"coordinator": coordinator, "processes": processes, "process_id": process_id}
            start_jax_when_needed(model, method, proposal, *option or (), no_cache=no_cache, **sharing)
            # Several processes must end together, so they rely on their own looks at the time.
            may_end = launch.owns_process and peers.joined.size == 1 and given.get("time_limit", 0) > 0
            with cut_off(launch.started, arguments.time_limit if may_end else None, lambda: last_words(arguments)):
                result = answered(arguments, show)
        return result

    result = report(work, as_json)
    # After the result is printed, so that a failure here does not lose it.
    asking.draw(result)
    if save_proposal is not None and peers.joined.rank == 0:
        if (sampled := getattr(result, "proposal", None)) is None:
            raise jaxrare.InputError("Nothing was saved: the method that was chosen has no matrix and no parameters.")
        sampled.save(save_proposal)
    if out is not None and peers.joined.rank == 0:
        with redirect_stdout(sys.stderr), peers.together(sharing=False):
            cast("Estimate", result).examples().plot(out / _FAILURES)


def picture_in(folder: Path | None, name: str) -> None:
    """Fail before a long run if it cannot be written."""
    if folder is not None:
        make_folder(folder)
        check_writable(folder / name, PNG)


def _check_output(path: Path, proposal: str | None) -> None:
    from jaxrare.formats.archive import PROPOSAL

    if proposal is not None and Path(proposal).resolve() == path.resolve():
        raise jaxrare.InputError(f"Cannot write {path}: it is also the --proposal to read. Choose another name.")
    check_writable(path, PROPOSAL)


@app.command()
def exact(
    model: flags.Model,
    property: flags.Property = None,
    properties: flags.Properties = None,
    const: flags.RangedConst = None,
    type: flags.Type = None,
    terminals: flags.Terminals = None,
    failure_probability: flags.FailureProbability = None,
    start: flags.Start = None,
    method: Annotated[
        str | None,
        text_flag("--method", "NAME", "Also find the moments under this proposal."),
    ] = None,
    option: flags.Options = None,
    proposal: flags.SavedProposal = None,
    moments: Annotated[str | None, text_flag("--moments", "K,...", "Their orders. Default: 1,2,3,4.")] = None,
    max_states: flags.MaxStates = None,
    as_table: flags.All = False,
    plot: flags.Plot = None,
    as_json: flags.Json = False,
) -> None:
    """Solve for a probability or an expectation, and for the moments of a proposal; or all the properties of a file."""
    asking = Asking(model, property, properties, const, type, terminals, failure_probability, start, as_table, plot)

    def work() -> "Exact | Answers":
        loaded, given = asking.load(), numbers(max_states=max_states)
        if asking.table:
            if method or option or proposal or moments:
                raise jaxrare.InputError("Moments are for one property, and for one value of each constant.")
            return asking.table.solved(**given)
        orders = None if moments is None else number_list("--moments", moments)
        given |= {"options": pairs("--option", option), "proposal": proposal_named(proposal)}
        return jaxrare.exact(loaded, asking.question, method=method, moments=orders, **given)

    asking.draw(report(work, as_json))
