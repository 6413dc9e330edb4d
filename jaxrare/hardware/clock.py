"""A run's deadline, and its time spent compiling."""

import copy
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import jax
from jax.stages import Compiled

from jaxrare.hardware.support import compiler_options
from jaxrare.runtime.peers import agreed, now, part_way

_TURNS: dict[object, AbstractContextManager[bool]] = {}


class Clock:
    def __init__(self, time_limit: float | None = None) -> None:
        self.deadline = math.inf if time_limit is None else now() + agreed(time_limit)
        self.compiling = self.longest_compilation = 0.0
        # The deadline of the whole run, and how far this clock's may be put off.
        self.last_moment = self._latest = self.deadline
        self._made_up = 0.0

    def share(self, fraction: float) -> float:
        return part_way(self.deadline, fraction)

    @contextmanager
    def part(self, fraction: float, most: float = math.inf, besides_compiling: bool = False) -> Iterator["Clock"]:
        """A clock for a step that may take this share of the time left, and `most` seconds."""
        inner = copy.copy(self)
        inner.deadline = min(self.share(fraction), now() + most)
        inner._latest, inner._made_up = self.deadline if besides_compiling else inner.deadline, self.compiling
        try:
            yield inner
        finally:
            self.compiling, self.longest_compilation = inner.compiling, inner.longest_compilation

    def make_up_for_compiling(self) -> None:
        """Put the deadline off by the time that has gone to compiling, if this part's time is besides that."""
        if self._latest > self.deadline:
            self.deadline = min(self.deadline + agreed(self.compiling - self._made_up), self._latest)
            self._made_up = self.compiling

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
            self.compiling, self.longest_compilation = self.compiling + took, max(self.longest_compilation, took)

    def call(self, jitted: Callable[..., Any], *arguments: object, **static: object) -> Any:
        return self.compile(jitted, *arguments, **static)(*arguments)
