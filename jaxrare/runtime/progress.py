"""A progress bar on standard error, or plain lines where that is a log file."""

import datetime
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Takes what is being done, and the share of the whole that is done if that is known.
Show = Callable[[str, float | None], None]

_FIRST_LINE, _SECONDS_BETWEEN_LINES = 0.6, 10


def quiet(text: str, done: float | None) -> None:
    pass


_shown: ContextVar[Show] = ContextVar("shown", default=quiet)


def announce(text: str) -> None:
    """Say what is being done, if progress is being shown."""
    _shown.get()(text, None)


def _print(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


class _TimeLeft:
    """At the pace since the task was first seen under way. What came before that, such as compiling, says little."""

    def __init__(self) -> None:
        self._first: tuple[float, float] | None = None

    def __call__(self, done: float | None) -> str:
        now = time.monotonic()
        if done is None or self._first is None or done <= self._first[1]:
            self._first = None if done is None else (now, done)
            return "0:00:00 left" if done == 1 else ""
        seconds = (now - self._first[0]) * (1 - done) / (done - self._first[1])
        return f"{datetime.timedelta(seconds=round(min(seconds, 1e9)))} left"


class _Lines:
    def __init__(self) -> None:
        self._started = self._shown = time.monotonic()
        self._first = True

    def __call__(self, text: str, done: float | None) -> None:
        now = time.monotonic()
        if done and (self._first or done >= 1 or now - self._shown >= _SECONDS_BETWEEN_LINES):
            left = datetime.timedelta(seconds=round((now - self._started) * (1 - done) / done))
            _print(f"[{'#' * round(20 * done):-<20}] {done:4.0%} {left} left  {text}")
            self._shown, self._first = now, False


def _with_time_left(show: Show) -> Show:
    time_left = _TimeLeft()
    return lambda text, done: show(", ".join(filter(None, (text, time_left(done)))), done)


@contextmanager
def _heartbeat(first: str) -> Iterator[Show]:
    """A line within the first second, and then now and again, even while nothing reports."""
    latest, over, started = [first], threading.Event(), time.monotonic()

    def beat() -> None:
        wait = _FIRST_LINE
        while not over.wait(wait):
            _print(f"[{time.monotonic() - started:3.0f} s] {latest[0]}")
            wait = min(4 * wait, _SECONDS_BETWEEN_LINES)

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield _with_time_left(lambda text, done: latest.__setitem__(0, text))
    finally:
        over.set()
        thread.join()


@contextmanager
def _bar(first: str, log_lines: bool, heartbeat: bool) -> Iterator[Show]:
    from rich.console import Console

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        if heartbeat:
            with _heartbeat(first) as show:
                yield show
        else:
            yield _Lines() if log_lines else quiet
        return
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    columns = BarColumn(20), TaskProgressColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(first, total=1)
        yield _with_time_left(lambda text, done: bar.update(task, description=text, completed=done))


@contextmanager
def progress_bar(
    enabled: bool, log_lines: bool = False, heartbeat: bool = False, first: str = "compiling"
) -> Iterator[Show]:
    """A log file gets `log_lines` with a bar, or a `heartbeat`, or nothing. Within another bar, this is that one."""
    if not enabled or _shown.get() is not quiet:
        yield _shown.get() if enabled else quiet
        return
    with _bar(first, log_lines, heartbeat) as show:
        token = _shown.set(show)
        try:
            yield show
        finally:
            _shown.reset(token)
