"""The commands that answer a question. Each is a thin layer over the Python function of the same name."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jaxrare
from jaxrare.cli import arguments as flags
from jaxrare.cli.app import app, proposal_named, report, start_jax_when_needed, written
from jaxrare.cli.arguments import number, number_list, numbers, pairs, text_flag
from jaxrare.cli.asking import Asking
from jaxrare.cli.overtime import cut_off
from jaxrare.runtime import peers
from jaxrare.runtime.files import check_writable
from jaxrare.runtime.progress import Show, progress_bar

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
    as_json: flags.Json = False,
) -> None:
    """Estimate a probability or an expectation, with an interval and a verdict; or all the properties of a file."""
    from jaxrare.api.arguments import EstimateArguments
    from jaxrare.api.estimate import estimated
    from jaxrare.api.unsampled import unanswered

    output, launch = sys.stdout, context.obj
    asking = Asking(model, property, properties, const, type, terminals, failure_probability, start, as_table, plot)

    bounds: list[Estimate | None] = [None]

    def last_words(arguments: EstimateArguments) -> None:
        result = asking.table.answers(cut_short=True) if asking.table else bounds[-1] or unanswered(arguments)
        print(written(result, as_json), file=output, flush=True)

    def answered(arguments: EstimateArguments, show: Show) -> "Estimate | Answers":
        show("reading the model", None)
        loaded, arguments = asking.load(), replace(arguments, proposal=proposal_named(proposal))
        if asking.table and save_proposal is not None:
            raise jaxrare.InputError("--save-proposal is for one property, and for one value of each constant.")
        with peers.signals_end_the_time(), peers.together():
            try:
                if asking.table:
                    return asking.table.estimated(arguments, show)
                return estimated(loaded, asking.question, None, arguments, progress=True, on_bounds=bounds.append)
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
