"""The commands that need no model of the user's."""

import inspect
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxrare
from jaxrare.cli import arguments as flags
from jaxrare.cli.app import app, report, start_jax
from jaxrare.cli.arguments import number, text_flag
from jaxrare.report.text import fields_text
from jaxrare.runtime.files import check_writable, replacing

if TYPE_CHECKING:
    from jaxrare.families.family import Model
    from jaxrare.papers.benchmark import Benchmark
    from jaxrare.papers.reproduce import Reproduction


@app.command()
def models() -> None:
    """List the built-in models, their constants and their default questions."""
    from jaxrare.api.builtin import BUILTIN

    print(models_text(BUILTIN))


@app.command()
def methods(as_json: flags.Json = False) -> None:
    """List the methods for each kind of model, and their options."""
    from jaxrare.cli.listing import listing, methods_text

    report(listing, as_json, methods_text)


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

    def work() -> "Reproduction":
        start_jax(no_cache)
        return jaxrare.reproduce(str(name), key=number("--seed", seed), quick=quick, out=out, progress=True)

    if name is not None:
        report(work, as_json)
    else:
        print(json.dumps({x: each[0] for x, each in EXPERIMENTS.items()}) if as_json else experiments_text(EXPERIMENTS))


@app.command()
def benchmark(
    seconds: Annotated[str, text_flag("--seconds", "S", "The length of each timing.")] = "3",
    out: Annotated[Path | None, text_flag("--out", "FILE", "Also write the JSON here.")] = None,
    as_json: flags.Json = False,
) -> None:
    """Time each family's kernel on this machine's devices, and record the hardware."""

    def work() -> "Benchmark":
        from jaxrare.papers.benchmark import SAVED, run_benchmark

        if out is not None:
            check_writable(out, SAVED)
        start_jax(no_cache=True)
        result = run_benchmark(number("--seconds", seconds))
        if out is not None:
            with replacing(out, SAVED) as file:
                file.write(json.dumps(result.to_dict(), indent=1).encode())
        return result

    report(work, as_json)


def experiments_text(experiments: dict[str, Any]) -> str:
    return fields_text([(name, source) for name, (source, _) in experiments.items()])


def models_text(models: Mapping[str, Callable[..., "Model"]]) -> str:
    def describe(name: str, build: Callable[..., "Model"]) -> str:
        constants = ",".join(f"{p.name}={p.default}" for p in inspect.signature(build).parameters.values())
        return fields_text(
            [(name, inspect.getdoc(build) or ""), ("constants", constants), ("question", str(build().question))]
        )

    return "\n\n".join(describe(*model) for model in models.items())
