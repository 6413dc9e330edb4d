"""The time limit's last guard. Compiling, and a call of a kernel, cannot be interrupted, but the process can end."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# The command may pass its limit by this many seconds, or by this share if that is more. Ending takes a moment too.
_GRACE, _GRACE_SHARE, _ENDING = 3.0, 0.1, 0.5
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
