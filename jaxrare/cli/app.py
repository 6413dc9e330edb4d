"""The application, and the steps that its commands share."""

import hashlib
import json
import os
import platform
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

import jaxrare
from jaxrare.cli import arguments as flags
from jaxrare.cli.arguments import numbers
from jaxrare.runtime import peers
from jaxrare.runtime.launchers import launched, other_launcher
from jaxrare.runtime.startup import before_jax_is_used, prepare_jax
from jaxrare.runtime.user_code import function_in, is_in_file

if TYPE_CHECKING:
    from jaxrare.runtime.report import Report

Result = TypeVar("Result", bound="Report")
app = typer.Typer(
    help="Estimate the probability of a rare event, and say whether the answer can be trusted.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(jaxrare.__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    pass


def loaded_model(
    model: str, const: dict[str, Any], properties: Path | None, type: str | None, start: str | None
) -> Any:
    return jaxrare.load(model, const=const, properties=properties, type=type, start=flags.start_of(start))


def proposal_named(name: str | None, of_constant: bool = False) -> object:
    """A function is a value function, or else takes a constant's value and returns a proposal."""
    if name is None or not is_in_file(name):
        return None if name is None else Path(name)
    found = function_in(name)
    return found if of_constant else jaxrare.ValueFunction(found)


def start_jax(no_cache: bool, coordinator: str | None = None, **others: str | None) -> None:
    """Only a command that passes `others` can be shared among processes."""
    import jax

    # Nobody reads the tracebacks within a kernel, and they slow its compiling.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    use_cache(not no_cache)
    if others:
        jaxrare.join_processes(coordinator, **numbers(**others))
    else:
        jaxrare.use_all_cores()


def start_jax_when_needed(
    model: str, *names: str | None, no_cache: bool, coordinator: str | None, **others: str | None
) -> None:
    """At once, unless one process is to read a chain: that may be solved without. `names` may be of a user's code."""
    from jaxrare.api.load import is_read_without_jax

    before_jax_is_used(partial(start_jax, no_cache, coordinator, **others))
    is_shared = coordinator or any(others.values()) or other_launcher() or launched().size > 1
    if is_shared or not is_read_without_jax(model) or any(is_in_file(name) for name in names if name):
        prepare_jax()


def report(work: Callable[[], Result], as_json: bool, as_text: Callable[[Result], str] = str) -> Result:
    # A user's model file may print, and standard output is for the result alone.
    try:
        with redirect_stdout(sys.stderr):
            result = work()
    except KeyboardInterrupt as error:
        stopped = peers.Stopped(signal.SIGINT)
        stopped.__notes__ = getattr(error, "__notes__", [])
        raise stopped from None
    if peers.joined.rank == 0:
        print(written(result, as_json, as_text))
    return result


def written(result: Result, as_json: bool, as_text: Callable[[Result], str] = str) -> str:
    return json.dumps(result.to_dict(), allow_nan=False) if as_json else as_text(result)


# The command's cache of compiled kernels. The library leaves JAX's settings to its caller.

_MOST_BYTES = 2**30


def cache_folder() -> Path:
    """One for each kind of processor, since a cluster's hosts share a home folder but not their instructions."""
    usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA", "~")}.get(sys.platform, "~/.cache")
    kind = platform.machine()
    with suppress(OSError), open("/proc/cpuinfo", encoding="ascii", errors="replace") as info:
        kind += next((line for line in info if line.startswith(("flags", "Features"))), "")
    root = Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or usual))
    return root / "jaxrare" / hashlib.sha256(kind.encode()).hexdigest()[:12]


def use_cache(wanted: bool) -> None:
    """A folder that JAX was already given is kept. A cache that cannot be used is done without."""
    import jax

    # JAX then compiles as if there were none.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if not wanted:
        jax.config.update("jax_enable_compilation_cache", False)
    elif not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        with suppress(OSError):
            # Its files are machine code, so nobody else may write them.
            (folder := cache_folder()).mkdir(0o700, parents=True, exist_ok=True)
            _trim(folder)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _trim(folder: Path) -> None:
    files, total = [(entry.stat(), entry.path) for entry in os.scandir(folder) if entry.name.endswith("-cache")], 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES or not status.st_size:
            Path(path).unlink(missing_ok=True)
