"""A run's time limit, and its time spent compiling."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import jax
from jax.stages import Compiled

from jaxrare.hardware.backends import compiler_options
from jaxrare.runtime.budget import NO_LIMIT, TimeLimit
from jaxrare.runtime.peers import agreed, passed, time_left

_TURNS: dict[object, AbstractContextManager[bool]] = {}


class Clock:
    """A step that stops ahead of the deadline, because the time left is too short, sets `has_cut_short`."""

    def __init__(self, limit: TimeLimit = NO_LIMIT) -> None:
        self.limit, self.deadline = limit, limit.deadline
        self.compiling = self._longest_compilation = 0.0
        self.has_cut_short = False

    @property
    def has_stopped_run(self) -> bool:
        """Otherwise, the run would have gone the same way on any machine."""
        return self.has_cut_short or passed(self.deadline)

    def is_too_late_to_compile(self) -> bool:
        is_late = time_left(self.deadline) < agreed(self._longest_compilation)
        self.has_cut_short |= is_late
        return is_late

    def working(self) -> float:
        """A time in seconds that stands still while compiling."""
        return time.monotonic() - self.compiling

    def compile(self, jitted: Callable[..., Any], *arguments: object, **static: object) -> Compiled:
        """A jitted function for arguments like these. The time that takes is counted."""
        with self.counting_compilation():
            return jitted.lower(*arguments, **static).compile(compiler_options())  # type: ignore[attr-defined]

    @contextmanager
    def counting_compilation(self) -> Iterator[None]:
        """Threads on one device take turns, so that the later ones find their kernel compiled."""
        with _TURNS.setdefault(jax.config.jax_default_device, threading.RLock()):  # type: ignore[attr-defined]
            started = time.monotonic()
            yield
            took = time.monotonic() - started
            self.compiling += took
            self._longest_compilation = max(self._longest_compilation, took)

    def call(self, jitted: Callable[..., Any], *arguments: object, **static: object) -> Any:
        return self.compile(jitted, *arguments, **static)(*arguments)
