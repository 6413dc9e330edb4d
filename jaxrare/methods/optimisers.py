"""The option `optimiser` of the methods that take gradient steps."""

from dataclasses import dataclass
from functools import cache
from typing import Any

from jaxrare.methods.planner import AJob, Planner
from jaxrare.runtime.errors import InputError, shown, unknown
from jaxrare.runtime.options import Options, option
from jaxrare.runtime.user_code import is_in_file, object_in
from jaxrare.updates.gradient import Optimiser, decaying_adam

# Those of optax that need only a learning rate.
_NAMED = "adabelief adagrad adam adamax adamw amsgrad lamb lbfgs lion nadam novograd radam rmsprop sgd yogi"


def _is_optimiser(given: object) -> bool:
    return callable(getattr(given, "init", None)) and callable(getattr(given, "update", None))


def _read(name: str, given: object) -> object:
    if isinstance(given, str) and is_in_file(given):
        return object_in(given, "optimiser", _is_optimiser)
    if isinstance(given, str) and given not in _NAMED.split():
        raise unknown("optimiser", given, _NAMED.split())
    if not (isinstance(given, str) or _is_optimiser(given)):
        raise InputError(f"{name} is an optax optimiser, its name, or file.py:name; not {shown(given)}.")
    return given


@cache
def _named(name: str, rate: float) -> Optimiser:
    import optax

    return getattr(optax, name)(rate)


@dataclass(frozen=True)
class GradientPlanner(Planner[AJob]):
    optimiser: Any = option(None, _read)  # noqa: RUF009

    def configured(self, options: Options, proposal: object) -> Planner[AJob]:
        planner = super().configured(options, proposal)
        if planner.users_code is not None and "rate" in (options or {}):
            raise InputError("An optimiser of your own holds its learning rate. Leave out the option rate.")
        return planner

    def optimiser_for(self, rate: float, steps: int) -> Optimiser:
        if self.optimiser is None:
            return decaying_adam(rate, steps)
        return _named(self.optimiser, rate) if isinstance(self.optimiser, str) else self.optimiser

    def recorded(self, options: Options) -> dict[str, object]:
        return super().recorded(options) | ({} if self.users_code is None else {"optimiser": "own"})

    @property
    def users_code(self) -> object:
        return None if isinstance(self.optimiser, str) else self.optimiser
