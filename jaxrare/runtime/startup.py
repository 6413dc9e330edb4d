"""Setting JAX up only once it is needed, since a run that is solved never imports it."""

from collections.abc import Callable

_waiting: list[Callable[[], None]] = []


def before_jax_is_used(setup: Callable[[], None]) -> None:
    _waiting[:] = [setup]


def prepare_jax() -> None:
    while _waiting:
        _waiting.pop()()
