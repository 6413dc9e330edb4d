"""Learners that ask for their compiled steps, so that the replications of a batch can take those together."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.stages import Compiled

from jaxrare.hardware.clock import Clock
from jaxrare.hardware.devices import Device, Fitted, fewer_at_once, is_cpu
from jaxrare.paths.runner import member
from jaxrare.runtime.peers import passed

Report = TypeVar("Report")


class Call(NamedTuple):
    """A jitted `step` with its arguments. The learner that yields it is sent the result, on the host."""

    step: Callable[..., Any]
    arguments: tuple
    static: Mapping[str, object] = {}


# What is no `Call` is passed on to whoever runs the learner.
Learning = Generator[Call | Report, Any, None]


def until(learning: Learning[Report], done: Callable[[Report], bool]) -> Generator[Call | Report, Any, Report | None]:
    """For `yield from`: the `learning` up to the first report that is `done`. Returns its last report."""
    answer, last = None, None
    while last is None or not done(last):
        try:
            asked = learning.send(answer)
        except StopIteration:
            break
        answer = yield asked
        last = last if isinstance(asked, Call) else asked
    return last


def in_lockstep(
    learners: Sequence[Learning[Report]], size: int, device: Device, clock: Clock
) -> Iterator[tuple[int, Report]]:
    """Run them all, as batches padded to `size`. Yield their reports, each with the number of its learner.

    At the clock's deadline they all stop.
    """
    kernels, waiting, first_asked = _Kernels(size, device, clock), dict[int, Call](), dict[object, int]()
    answers: dict[int, object] = dict.fromkeys(range(len(learners)))
    while True:
        for number, answer in answers.items():
            try:
                while not isinstance(asked := learners[number].send(answer), Call):
                    answer = None
                    yield number, asked
            except StopIteration:
                continue
            waiting[number] = asked
            first_asked.setdefault(asked.step, len(first_asked))
        if not waiting or passed(clock.deadline):
            return
        # Those that have gone on to a later kind of step wait for the others.
        step = min((call.step for call in waiting.values()), key=first_asked.__getitem__)
        ready = {number: waiting.pop(number) for number in sorted(waiting) if waiting[number].step is step}
        answers = dict(zip(ready, kernels.run(list(ready.values())), strict=True))


class _Kernels:
    def __init__(self, size: int, device: Device, clock: Clock) -> None:
        self._size, self._device, self._clock = size, device, clock
        self._compiled: dict[object, Callable[..., Any]] = {}

    def run(self, calls: list[Call]) -> list[Any]:
        """They have one step, with the same static arguments."""
        step, arguments, static = calls[0]
        if self._size > 1:
            padded = [call.arguments for call in calls] + [arguments] * (self._size - len(calls))
            arguments = np.arange(self._size) < len(calls), jax.tree.map(lambda *each: np.stack(each), *padded)
        leaves, tree = jax.tree.flatten(arguments)
        key = step, tuple(static.items()), tree, tuple(map(jax.typeof, leaves))
        if key not in self._compiled:
            self._compiled[key] = self._compile(step, arguments, static)
        results = jax.device_get(self._compiled[key](*arguments))
        return [results] if self._size == 1 else [member(results, number) for number in range(len(calls))]

    def _compile(self, step: Callable[..., Any], arguments: tuple, static: Mapping[str, object]) -> Callable[..., Any]:
        if self._size == 1:
            return self._clock.compile(step, *arguments, **static)

        def compiled_at(at_once: int) -> Compiled:
            return self._clock.compile(batched(step, tuple(static.items()), at_once), *arguments)

        at_once = 1 if is_cpu(self._device) else self._size
        return Fitted(compiled_at, at_once, partial(fewer_at_once, self._size), self._device)


@lru_cache(maxsize=64)
def batched(step: Callable[..., Any], static: tuple[tuple[str, object], ...], at_once: int) -> Callable[..., Any]:
    """The step for a batch, of which `at_once` members run side by side. It first takes which ones are active."""

    def one(each: tuple[Array, tuple]) -> object:
        active, arguments = each
        run = partial(step, *arguments, **dict(static))
        if at_once > 1:
            return run()
        return lax.cond(active, run, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(run)))

    return jax.jit(lambda *batch: lax.map(one, batch, batch_size=at_once if at_once > 1 else None))
