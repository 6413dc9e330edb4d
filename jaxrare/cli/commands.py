"""Each command is a thin layer over the Python function of the same name."""

import json
import signal
import sys
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxrare
from jaxrare import _peers
from jaxrare._files import check_writable, make_folder, replacing
from jaxrare.cli import arguments as flags
from jaxrare.cli.arguments import number, number_list, numbers, pairs, text_flag
from jaxrare.cli.cache import use_cache
from jaxrare.plots import text as display

app = typer.Typer(
    help="Estimate the probability of a rare event, and say whether the answer can be trusted.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
# What is left of a time limit that starting up has used: enough to be accepted, so that one round runs.
_LAST_MOMENT = 1e-3


def _show_version(wanted: bool) -> None:
    if wanted:
        print(jaxrare.__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    pass


def _load(model: str, const: dict[str, Any], properties: Path | None, type: str | None, start: str | None) -> Any:
    return jaxrare.load(model, const=const, properties=properties, type=type, start=flags.start_of(start))


def _proposal(name: str | None, of_constant: bool = False) -> Any:
    """A function is a value function, or else takes a constant's value and returns a proposal."""
    file, _, function = (name or "").rpartition(":")
    if not file.endswith(".py"):
        return None if name is None else Path(name)
    from jaxrare.workflows.load import function_in

    found = function_in(Path(file), function)
    return found if of_constant else jaxrare.ValueFunction(found)


def _start(no_cache: bool, coordinator: str | None = None, **others: str | None) -> None:
    """Only a command that passes `others` can be shared among processes."""
    use_cache(not no_cache)
    if others:
        jaxrare.join_processes(coordinator, **numbers(**others))
    else:
        jaxrare.use_all_cores()


def _print(work: Callable[[], Any], as_json: bool, as_text: Callable[[Any], str]) -> None:
    # A user's model file may print, and standard output is for the result alone.
    try:
        with redirect_stdout(sys.stderr):
            result = work()
    except KeyboardInterrupt as error:
        stopped = _peers.Stopped(signal.SIGINT)
        stopped.__notes__ = getattr(error, "__notes__", [])
        raise stopped from None
    if _peers.joined.rank == 0:
        print(json.dumps(result.to_dict(), allow_nan=False) if as_json else as_text(result))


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

    def work() -> Any:
        given = numbers(paths=paths, rel_error=rel_error, time_limit=time_limit, confidence=confidence)
        given |= numbers(max_states=max_states, max_steps=max_steps, chunk_size=chunk_size)
        given |= {"key": number("--seed", seed), "options": pairs("--option", option)}
        given |= numbers(weight_bound=weight_bound) | {"interval": interval, "sensitivities": sensitivities}
        if save_proposal is not None:
            check_writable(save_proposal)
        _start(no_cache, coordinator, processes=processes, process_id=process_id)
        loaded = _load(model, flags.constants(const, failure_probability), properties, type, start)
        run = jaxrare.estimate
        if given.get("time_limit", 0) > 0:
            given["time_limit"] = max(given["time_limit"] - (time.monotonic() - context.obj), _LAST_MOMENT)
        asked, given["proposal"] = flags.asked(property, terminals), _proposal(proposal)
        with _peers.signals_end_the_time():
            try:
                result = run(loaded, asked, method=method, progress=True, **given)
            except jaxrare.LimitError:
                if _peers.interrupted():
                    raise KeyboardInterrupt from None
                raise
        if save_proposal is not None and _peers.joined.rank == 0:
            if result.proposal is None:
                raise jaxrare.InputError(
                    "--save-proposal needs a matrix or learned parameters, and this run used neither."
                )
            result.proposal.save(save_proposal)
        return result

    _print(work, as_json, display.estimate_text)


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

    def work() -> Any:
        loaded = _load(model, flags.constants(const, failure_probability), properties, type, start)
        orders = None if moments is None else number_list("--moments", moments)
        given: dict[str, Any] = numbers(max_states=max_states)
        given |= {"options": pairs("--option", option), "proposal": _proposal(proposal)}
        return jaxrare.exact(loaded, flags.asked(property, terminals), method=method, moments=orders, **given)

    _print(work, as_json, display.exact_text)


@app.command()
def study(
    model: flags.Model,
    sweep: flags.Sweep,
    replications: Annotated[str, text_flag("--replications", "M", "The runs at each value.")],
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

    def work() -> Any:
        given = numbers(replications=replications, paths=paths, alpha=alpha, confidence=confidence)
        given |= numbers(max_states=max_states, max_steps=max_steps, chunk_size=chunk_size, batch_size=batch_size)
        given |= {
            "key": number("--seed", seed),
            "options": pairs("--option", option),
            "sweep": flags.sweep_of(sweep),
        }
        given |= {
            "const": flags.constants(const, failure_probability),
            "method": method,
            "coupling": coupling,
            "out": out,
        }
        _start(no_cache, coordinator, processes=processes, process_id=process_id)
        return jaxrare.study(
            model, flags.asked(property, terminals), properties=properties, type=type, progress=True, **given
        )

    _print(work, as_json, lambda result: display.study_text(result, out))


@app.command()
def certify(
    model: flags.Model,
    rarity: Annotated[str, text_flag("--rarity", "NAME", "The constant that goes to 0.")],
    property: flags.Property = None,
    properties: flags.Properties = None,
    const: flags.Const = None,
    type: flags.Type = None,
    method: Annotated[
        str | None, text_flag("--method", "NAME", "crude, uniform, swap, zero-variance, sfb, bfb or zva.")
    ] = None,
    option: flags.Options = None,
    proposal: flags.SavedProposal = None,
    moments: flags.MoreMoments = None,
    empirical: Annotated[
        str | None, text_flag("--empirical", "G,...", "Also certify the empirical moments of these orders.")
    ] = None,
    max_states: flags.MaxStates = None,
    as_json: flags.Json = False,
) -> None:
    """Prove which robustness properties hold as a constant goes to 0."""

    def work() -> Any:
        given = numbers(max_states=max_states)
        given |= {"const": pairs("--const", const), "rarity": rarity}
        given |= {"method": method, "options": pairs("--option", option), "proposal": _proposal(proposal, True)}
        given |= {"moments": number_list("--moments", moments), "empirical": number_list("--empirical", empirical)}
        return jaxrare.certify(model, property, properties=properties, type=type, **given)

    _print(work, as_json, display.certificate_text)


@app.command()
def robustness(
    model: flags.Model,
    sweep: flags.Sweep,
    property: flags.Property = None,
    properties: flags.Properties = None,
    const: flags.Const = None,
    type: flags.Type = None,
    terminals: flags.Terminals = None,
    failure_probability: flags.FailureProbability = None,
    method: flags.Method = "auto",
    option: flags.Options = None,
    proposal: flags.SavedProposal = None,
    paths: Annotated[str, text_flag("--paths", "N", "The paths at each value.")] = "1e5",
    blocks: Annotated[str, text_flag("--blocks", "M", "Cut them into this many for the coverage function.")] = "100",
    moments: flags.MoreMoments = None,
    cost: Annotated[str, text_flag("--work", "steps|seconds", "The measure of work.")] = "steps",
    seed: flags.Seed = "0",
    out: Annotated[Path | None, text_flag("--out", "DIR", "A folder for the figures.")] = None,
    max_states: flags.MaxStates = None,
    no_cache: flags.NoCache = False,
    as_json: flags.Json = False,
) -> None:
    """Sweep a constant, and weigh the evidence for each robustness property."""

    def work() -> Any:
        given = numbers(paths=paths, blocks=blocks, max_states=max_states) | {"key": number("--seed", seed)}
        given |= {"method": method, "options": pairs("--option", option), "proposal": _proposal(proposal, True)}
        given |= {"const": flags.constants(const, failure_probability), "sweep": flags.sweep_of(sweep), "work": cost}
        given |= {"moments": number_list("--moments", moments)}
        if out is not None:
            make_folder(out)
        _start(no_cache)
        result = jaxrare.robustness(
            model, flags.asked(property, terminals), properties=properties, type=type, progress=True, **given
        )
        if out is not None:
            result.plot(out)
        return result

    _print(work, as_json, display.robustness_text)


@app.command()
def models() -> None:
    """List the built-in models, their constants and their default questions."""
    from jaxrare.models.builtin import BUILTIN

    print(display.models_text(BUILTIN))


@app.command()
def reproduce(
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="Leave it out for a list.")] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Fewer cases and paths.")] = False,
    seed: flags.Seed = "0",
    out: Annotated[Path | None, text_flag("--out", "DIR", "A folder for the figures.")] = None,
    no_cache: flags.NoCache = False,
    as_json: flags.Json = False,
) -> None:
    """Repeat a published experiment, and print the paper's figure, the exact one and ours."""
    from jaxrare.papers.reproduce import EXPERIMENTS

    def work() -> Any:
        _start(no_cache)
        return jaxrare.reproduce(str(name), key=number("--seed", seed), quick=quick, out=out, progress=True)

    if name is not None:
        _print(work, as_json, display.reproduction_text)
    else:
        print(
            json.dumps({x: each[0] for x, each in EXPERIMENTS.items()})
            if as_json
            else display.experiments_text(EXPERIMENTS)
        )


@app.command()
def benchmark(
    seconds: Annotated[str, text_flag("--seconds", "S", "The length of each timing.")] = "3",
    out: Annotated[Path | None, text_flag("--out", "FILE", "Also write the JSON here.")] = None,
    as_json: flags.Json = False,
) -> None:
    """Time each family's kernel on this machine's devices, and record the hardware."""

    def work() -> Any:
        from jaxrare.papers.benchmark import run_benchmark

        if out is not None:
            check_writable(out)
        _start(no_cache=True)
        result = run_benchmark(number("--seconds", seconds))
        if out is not None:
            with replacing(out) as file:
                file.write(json.dumps(result.to_dict(), indent=1).encode())
        return result

    _print(work, as_json, display.benchmark_text)
