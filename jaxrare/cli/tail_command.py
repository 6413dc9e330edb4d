"""The command that gives a whole tail."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxrare.cli import arguments as flags
from jaxrare.cli.app import app, report, start_jax
from jaxrare.cli.arguments import number, numbers, pairs, text_flag
from jaxrare.cli.commands import picture_in
from jaxrare.runtime.progress import progress_bar

if TYPE_CHECKING:
    from jaxrare.api.tail import Tail

_PICTURE = "tail.png"


@app.command()
def tail(
    context: typer.Context,
    model: Annotated[str, typer.Argument(metavar="MODEL", help="A built-in static model, or file.py:function.")],
    down_to: Annotated[str, text_flag("--down-to", "P", "The smallest probability.")] = "1e-9",
    const: flags.Const = None,
    seed: flags.Seed = "0",
    rel_error: Annotated[str, text_flag("--rel-error", "R", "The half-width wanted of each probability.")] = "0.05",
    time_limit: Annotated[str | None, text_flag("--time-limit", "SECONDS", "Stop after this long in all.")] = None,
    confidence: flags.Confidence = "0.95",
    max_steps: flags.MaxSteps = None,
    out: Annotated[Path | None, text_flag("--out", "DIR", "Draw the curve there.")] = None,
    no_cache: flags.NoCache = False,
    as_json: flags.Json = False,
) -> None:
    """Estimate the quantiles and expected shortfalls of a static model's function, or of a process's score."""
    from jaxrare.api.arguments import EstimateArguments

    def work() -> "Tail":
        given = numbers(rel_error=rel_error, time_limit=time_limit, confidence=confidence, max_steps=max_steps)
        arguments = EstimateArguments(number("--seed", seed), since=context.obj.started, **given)
        picture_in(out, _PICTURE)
        with progress_bar(True, heartbeat=True, first="starting"):
            start_jax(no_cache)
            from jaxrare.api.tail import tail_of

            return tail_of(model, pairs("--const", const), number("--down-to", down_to), arguments, progress=True)

    result = report(work, as_json)
    if out is not None:
        result.plot(out / _PICTURE)
