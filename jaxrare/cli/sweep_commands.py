"""The commands that follow an estimator as the event gets rarer."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import jaxrare
from jaxrare.cli import arguments as flags
from jaxrare.cli.app import app, proposal_named, report, start_jax
from jaxrare.cli.arguments import number, number_list, numbers, pairs, text_flag
from jaxrare.runtime.files import make_folder

# The command that runs a study.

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


if TYPE_CHECKING:
    from jaxrare.asymptotics.certify import Certificate
    from jaxrare.asymptotics.robustness import Robustness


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

    def work() -> "Certificate":
        given = numbers(max_states=max_states)
        given |= {"const": pairs("--const", const), "rarity": rarity}
        given |= {"method": method, "options": pairs("--option", option), "proposal": proposal_named(proposal, True)}
        given |= {"moments": number_list("--moments", moments), "empirical": number_list("--empirical", empirical)}
        return jaxrare.certify(model, property, properties=properties, type=type, **given)

    report(work, as_json)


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

    def work() -> "Robustness":
        given = numbers(paths=paths, blocks=blocks, max_states=max_states) | {"key": number("--seed", seed)}
        given |= {"method": method, "options": pairs("--option", option), "proposal": proposal_named(proposal, True)}
        given |= {"const": flags.constants(const, failure_probability), "sweep": flags.sweep_of(sweep), "work": cost}
        given |= {"moments": number_list("--moments", moments)}
        if out is not None:
            make_folder(out)
        start_jax(no_cache)
        result = jaxrare.robustness(
            model, flags.asked(property, terminals), properties=properties, type=type, progress=True, **given
        )
        if out is not None:
            result.plot(out)
        return result

    report(work, as_json)
