"""The commands that answer a question. Each is a thin layer over the Python function of the same name."""

import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxrare
from jaxrare.cli import arguments as flags
from jaxrare.cli.app import app, loaded_model, proposal_named, report, start_jax, written
from jaxrare.cli.arguments import number, number_list, numbers, pairs, text_flag
from jaxrare.cli.overtime import cut_off
from jaxrare.plots import text as display
from jaxrare.plots.study_text import study_text
from jaxrare.runtime import peers
from jaxrare.runtime.files import check_writable
from jaxrare.runtime.progress import progress_bar

if TYPE_CHECKING:
    from jaxrare.api.estimate_result import Estimate
    from jaxrare.api.exact import Exact
    from jaxrare.studies.result import Study

# What is left of a time limit that starting up has used: enough to be accepted, so that one round runs.
_LAST_MOMENT = 1e-3


@app.command()
def estimate(
    context: typer.Context,
    model: flags.Model,
    property: flags.Property = None,
    properties: flags.Properties = None,
    const: flags.Const = None,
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
    as_json: flags.Json = False,
) -> None:
    """Estimate a probability, with an interval and a verdict."""

    output = sys.stdout

    def last_words(given: dict[str, Any]) -> None:
        from jaxrare.api.estimate_result import unanswered

        result = unanswered(method, given["key"], given["confidence"])
        print(written(result, as_json, display.estimate_text), file=output, flush=True)

    def estimated(given: dict[str, Any]) -> "Estimate":
        loaded = loaded_model(model, flags.constants(const, failure_probability), properties, type, start)
        run = jaxrare.estimate
        if given.get("time_limit", 0) > 0:
            given["time_limit"] = max(given["time_limit"] - (time.monotonic() - context.obj.started), _LAST_MOMENT)
        asked, given["proposal"] = flags.asked(property, terminals), proposal_named(proposal)
        with peers.signals_end_the_time():
            try:
                return run(loaded, asked, method=method, progress=True, **given)
            except jaxrare.LimitError:
                if peers.interrupted():
                    raise KeyboardInterrupt from None
                raise

    def work() -> "Estimate":
        given = numbers(paths=paths, rel_error=rel_error, time_limit=time_limit, confidence=confidence)
        given |= numbers(max_states=max_states, max_steps=max_steps, chunk_size=chunk_size)
        given |= {"key": number("--seed", seed), "options": pairs("--option", option)}
        given |= numbers(weight_bound=weight_bound) | {"interval": interval, "sensitivities": sensitivities}
        if save_proposal is not None:
            check_writable(save_proposal)
        with progress_bar(True, heartbeat=True, first="starting") as show:
            start_jax(no_cache, coordinator, processes=processes, process_id=process_id)
            # Several processes must end together, so they rely on their own looks at the time.
            may_end = context.obj.owns_process and peers.joined.size == 1
            limit = given["time_limit"] if may_end and given.get("time_limit", 0) > 0 else None
            with cut_off(context.obj.started, limit, lambda: last_words(given)):
                show("reading the model", None)
                result = estimated(given)
        if save_proposal is not None and peers.joined.rank == 0:
            if result.proposal is None:
                raise jaxrare.InputError(
                    "--save-proposal needs a matrix or learned parameters, and this run used neither."
                )
            result.proposal.save(save_proposal)
        return result

    report(work, as_json, display.estimate_text)


@app.command()
def exact(
    model: flags.Model,
    property: flags.Property = None,
    properties: flags.Properties = None,
    const: flags.Const = None,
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
    as_json: flags.Json = False,
) -> None:
    """Solve for a probability, and for the moments of a proposal."""

    def work() -> "Exact":
        loaded = loaded_model(model, flags.constants(const, failure_probability), properties, type, start)
        orders = None if moments is None else number_list("--moments", moments)
        given: dict[str, Any] = numbers(max_states=max_states)
        given |= {"options": pairs("--option", option), "proposal": proposal_named(proposal)}
        return jaxrare.exact(loaded, flags.asked(property, terminals), method=method, moments=orders, **given)

    report(work, as_json, display.exact_text)


@app.command()
def study(
    model: flags.Model,
    sweep: flags.Factors,
    replications: Annotated[str, text_flag("--replications", "M", "The runs at each point.")],
    out: Annotated[Path, text_flag("--out", "DIR", "The study's folder. Giving it again resumes or extends it.")],
    property: flags.Property = None,
    properties: flags.Properties = None,
    const: flags.Const = None,
    type: flags.Type = None,
    terminals: flags.Terminals = None,
    failure_probability: flags.FailureProbability = None,
    method: flags.Method = "auto",
    option: flags.Options = None,
    paths: Annotated[str, text_flag("--paths", "N", "The paths of each run's estimate.")] = "1000",
    seed: flags.Seed = "0",
    alpha: Annotated[str, text_flag("--alpha", "LEVEL", "The level of the probabilistic bounds.")] = "0.9",
    confidence: flags.Confidence = "0.95",
    coupling: Annotated[
        str,
        text_flag("--coupling", "independent|common", "A replication's random numbers across the values."),
    ] = "independent",
    max_states: flags.MaxStates = None,
    max_steps: flags.MaxSteps = None,
    batch_size: Annotated[str | None, text_flag("--batch-size", "N", "The runs that a process holds at once.")] = None,
    chunk_size: flags.ChunkSize = None,
    coordinator: flags.Coordinator = None,
    processes: flags.Processes = None,
    process_id: flags.ProcessId = None,
    no_cache: flags.NoCache = False,
    as_json: flags.Json = False,
) -> None:
    """Repeat learn-then-estimate over a sweep, and draw how the relative error is distributed."""

    def work() -> "Study":
        given = numbers(replications=replications, paths=paths, alpha=alpha, confidence=confidence)
        given |= numbers(max_states=max_states, max_steps=max_steps, chunk_size=chunk_size, batch_size=batch_size)
        given |= {
            "key": number("--seed", seed),
            "options": pairs("--option", option),
            "sweep": flags.factors_of(sweep),
        }
        given |= {
            "const": flags.constants(const, failure_probability),
            "method": method,
            "coupling": coupling,
            "out": out,
        }
        start_jax(no_cache, coordinator, processes=processes, process_id=process_id)
        return jaxrare.study(
            model, flags.asked(property, terminals), properties=properties, type=type, progress=True, **given
        )

    report(work, as_json, lambda result: study_text(result, out))
