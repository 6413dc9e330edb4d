"""A progress bar on standard error, or plain lines where that is a log file."""

import datetime
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Takes what is being done, and the share of the whole that is done if that is known.
Show = Callable[[str, float | None], None]

_SECONDS_BETWEEN_LINES = 10


def quiet(text: str, done: float | None) -> None:
    pass


class _Lines:
    def __init__(self) -> None:
        self._started = self._shown = time.monotonic()
        self._first = True

    def __call__(self, text: str, done: float | None) -> None:
        now = time.monotonic()
        if done and (self._first or done >= 1 or now - self._shown >= _SECONDS_BETWEEN_LINES):
            left = datetime.timedelta(seconds=round((now - self._started) * (1 - done) / done))
            print(
                f"[{'#' * round(20 * done):-<20}] {done:4.0%} {left} left  {text}",
                file=sys.stderr,
                flush=True,
            )
            self._shown, self._first = now, False


@contextmanager
def progress_bar(enabled: bool, log_lines: bool = False) -> Iterator[Show]:
    if not enabled:
        yield quiet
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        yield _Lines() if log_lines else quiet
        return
    columns = (
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        TextColumn("left  {task.description}", markup=False),
    )
    with Progress(*columns, console=console, transient=True, redirect_stdout=False, speed_estimate_period=600) as bar:
        task = bar.add_task("compiling", total=1)
        yield lambda text, done: bar.update(task, description=text, completed=done)
