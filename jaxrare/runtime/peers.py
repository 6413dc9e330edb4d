"""The processes that share a run, and the time and the interrupt on which they agree.

Every process follows the same steps. They differ only in which paths they simulate and in what their clocks and
signals say, so those are exchanged, and nothing else may steer a run.
"""

import hashlib
import io
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, NamedTuple, TypeVar

from jaxrare.runtime.errors import InputError

Result = TypeVar("Result")


class SharedError(InputError):
    """Every process raises it at the same step."""


class Peers(NamedTuple):
    """`exchange` takes this process's bytes and returns everyone's."""

    rank: int = 0
    size: int = 1
    exchange: Callable[[bytes], list[bytes]] = lambda mine: [mine]


ALONE = joined = Peers()
_current: ContextVar[Peers] = ContextVar("peers", default=ALONE)
_apart: ContextVar[bool] = ContextVar("apart", default=False)
_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)
_signalled, _interrupted = threading.Event(), threading.Event()


def peers() -> Peers:
    return _current.get()


@contextmanager
def together(sharing: bool = True) -> Iterator[Peers]:
    """Within this, the joined processes share the work; or, without `sharing`, each does its own.

    Work that one process does on its own stays so, whatever a user's method calls within it.
    """
    apart = not sharing or _apart.get() or _abandoned.get() is not None
    tokens = _current.set(ALONE if apart else joined), _apart.set(apart)
    try:
        yield peers()
    finally:
        _current.reset(tokens[0])
        _apart.reset(tokens[1])


def gather(step: str, arrays: Sequence[object]) -> list[list[Any]]:
    """Every process's arrays. All must be at the same `step`."""
    if peers().size == 1:
        return [list(arrays)]
    import numpy as np

    mine = io.BytesIO()
    for array in (step, len(arrays), *arrays):
        np.lib.format.write_array(mine, np.asarray(array), allow_pickle=False)
    found = []
    for rank, theirs in enumerate(map(io.BytesIO, peers().exchange(mine.getvalue()))):
        if np.lib.format.read_array(theirs) != step:
            raise SharedError(
                f"The processes {peers().rank} and {rank} are not doing the same work. Give them all the same command, "
                "seed, files and versions, and the same kind of device."
            )
        found.append([np.lib.format.read_array(theirs) for _ in range(np.lib.format.read_array(theirs))])
    return found


def digest(leaves: Sequence[object]) -> str:
    """For the name of a step, so that processes with different models never pool their paths. It ignores rounding."""
    import numpy as np

    found = hashlib.sha256()
    with np.errstate(all="ignore"):
        for leaf in leaves if peers().size > 1 else ():
            found.update(np.asarray(leaf).astype(np.float32).tobytes())
    return found.hexdigest()


def share(step: str, work: Callable[[], dict[str, Any] | None]) -> list[dict[str, Any]]:
    """Every process's named arrays from its own `work`. Bad input for one is bad input for all."""
    if peers().size == 1:
        return [work() or {}]
    failure = ""
    try:
        with together(sharing=False):
            mine = work() or {}
    except InputError as error:
        mine, failure = {}, str(error)
    found = gather(step, [failure, list(mine), *mine.values()])
    for failure in filter(None, (str(each[0]) for each in found)):
        raise SharedError(failure)
    return [dict(zip(names.tolist(), arrays, strict=True)) for _, names, *arrays in found]


@contextmanager
def worker_threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """Each works alone. After an error or a signal, those still at work stop at their next look at the time."""
    abandoned = threading.Event()
    with ThreadPoolExecutor(count, initializer=_abandoned.set, initargs=(abandoned,)) as pool:
        try:
            yield pool
        finally:
            abandoned.set()


def in_threads(works: Sequence[Callable[[], Result]]) -> list[Result]:
    with worker_threads(len(works)) as pool:
        return list(pool.map(lambda work: work(), works))


def agreed(measure: float) -> float:
    """The first process's."""
    return float(gather("measure", [measure])[0][0])


def now() -> float:
    """The first process's monotonic time."""
    if (abandoned := _abandoned.get()) is not None and abandoned.is_set():
        raise CancelledError
    readings = gather("time", [time.monotonic(), _signalled.is_set()])
    if any(signalled for _, signalled in readings):
        _interrupted.set()
    return float(readings[0][0])


def interrupted() -> bool:
    """As of the last look at the time."""
    return _interrupted.is_set()


def time_left(deadline: float) -> float:
    left = deadline - now()
    return -math.inf if interrupted() else left


def part_way(deadline: float, fraction: float) -> float:
    """The moment at which `fraction` of the time left is spent."""
    moment = now()
    return moment + fraction * (deadline - moment)


def passed(deadline: float) -> bool:
    return time_left(deadline) <= 0


@contextmanager
def _handling(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    """Ctrl-C and SIGTERM, unless the program has its own plans for them."""
    usual = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    main = threading.current_thread() is threading.main_thread()
    taken = {
        number: signal.signal(number, handler) for number in usual if main and signal.getsignal(number) == usual[number]
    }
    try:
        yield
    finally:
        for number, before in taken.items():
            signal.signal(number, before)


class Stopped(SystemExit):
    """A signal as an exception, so that work can be saved on the way out."""

    def __init__(self, number: int) -> None:
        self.status = 128 + number
        super().__init__(self.status)


def _raise(number: int, frame: FrameType | None) -> None:
    raise KeyboardInterrupt if number == signal.SIGINT else Stopped(number)


@contextmanager
def signals_raise() -> Iterator[Callable[[], None]]:
    """Call what this yields often. JAX swallows any exception in places, and the call raises the signal again."""
    received: list[int] = []

    def handler(number: int, frame: FrameType | None) -> None:
        received.append(number)
        _raise(number, frame)

    with _handling(handler):
        yield lambda: _raise(received[0], None) if received else None


@contextmanager
def signals_end_the_time() -> Iterator[None]:
    """A first signal makes every deadline pass, and a second raises."""

    def handler(number: int, frame: FrameType | None) -> None:
        if _signalled.is_set():
            _raise(number, frame)
        _signalled.set()

    try:
        with _handling(handler):
            yield
    finally:
        _signalled.clear()
        _interrupted.clear()
