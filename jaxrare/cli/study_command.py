"""The command that runs a study."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import jaxrare
from jaxrare.cli import arguments as flags
from jaxrare.cli.app import app, report, start_jax
from jaxrare.cli.arguments import number, numbers, pairs, text_flag

if TYPE_CHECKING:
    from jaxrare.studies.result import Study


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

    report(work, as_json, lambda result: f"{result}\n\nThe arrays, the CSV, the manifest and the figures are in {out}")
