"""The `jaxrare` command. Private: its interface is the flags and the JSON."""

import atexit
import gc
import os
import sys
import time
from importlib import import_module
from typing import NamedTuple, NoReturn

from jaxrare.report.text import printable
from jaxrare.runtime import peers
from jaxrare.runtime.errors import InputError, PeerError


class Launch(NamedTuple):
    """When the command `started`. One that `owns_process` may end it, to keep a time limit."""

    started: float
    owns_process: bool


def program() -> None:
    main(owns_process=True)


def main(owns_process: bool = False) -> None:
    launch = Launch(time.monotonic(), owns_process)
    # Importing and tracing make many objects that last, and collecting among them slows a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    from jaxrare.cli.app import app

    # Importing these adds their commands, in the order that the help shows.
    for module in ("commands", "tail_command", "sweep_commands", "builtin_commands"):
        import_module(f"jaxrare.cli.{module}")

    try:
        app(prog_name="jaxrare", obj=launch)
    except InputError as error:
        _fail(f"Error: {error}", error, 2)
    except PeerError as error:
        _fail(f"Error: {error}", error, 1)
    except peers.Stopped as error:
        _fail("Stopped.", error, error.status)


def _fail(message: str, error: BaseException, status: int) -> NoReturn:
    # A path or a label in the message may hold anything, a terminal's control codes included.
    text = " ".join([message, *getattr(error, "__notes__", ())])
    print(printable(text), file=sys.stderr, flush=True)
    if peers.joined.size > 1 and not isinstance(error, peers.SharedError):
        # A normal exit would wait for the other processes, which are waiting for this one.
        os._exit(status)
    sys.exit(status)
