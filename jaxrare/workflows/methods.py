"""The methods for Markov chains, and their options."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxrare.learning.driver import CEOptions
from jaxrare.proposals.biasing import BIASING
from jaxrare.proposals.binding import NAMES
from jaxrare.runtime.errors import InputError, shown, unknown, whole_number

Options = Mapping[str, Any] | None

AUTO, CE, VM, ZVA, GIVEN = "auto", "ce", "vm", "zva", "proposal"
SPLITTING, VALUE, GRADIENT = "splitting", "value", "gradient"
METHODS = (AUTO, CE, VM, *NAMES, *BIASING, ZVA, VALUE, SPLITTING)
LEARNERS = (CE, VM, VALUE, GRADIENT)
EXPONENTIAL, ONE_TERM, POLYNOMIAL = FORMS = ("exponential", "one-term", "polynomial")


@dataclass(frozen=True)
class Choice:
    """What the user chose to sample, and the limits on preparing it. `deadline` is a monotonic time."""

    method: str
    options: Options
    proposal: Any
    max_states: int
    deadline: float
    # Whether the exact value is of use.
    solving: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_states", whole_number("max_states", self.max_states, 0))


def known_options(method: str, options: Options, names: tuple[str, ...]) -> dict[str, Any]:
    for name in sorted((options or {}).keys() - set(names)):
        if not names:
            raise InputError(f"The method {method!r} has no option {shown(name)}.")
        raise unknown(f"option of the method {method!r}", name, names)
    return dict(options or {})


def switch(name: str, value: Any) -> bool:
    if value not in (True, False, "on", "off"):
        raise InputError(f"The option {name} is on or off, not {shown(value)}.")
    return value in (True, "on")


def ce_options(options: Options, method: str = CE) -> CEOptions:
    options = known_options(method, options, ("iterations", "paths", "safeguard", *["per"] * (method == CE)))
    if (per := options.pop("per", "transition")) != "transition":
        raise unknown("value of the option per", str(per), ("transition", "command"))
    safeguard = switch("safeguard", options.pop("safeguard", True))
    counts = {name: whole_number(f"The option {name}", value, 1, 10**15) for name, value in options.items()}
    return CEOptions(counts.get("iterations"), counts.get("paths"), safeguard, method == VM)


def zva_options(options: Options) -> tuple[str, str | None]:
    """The form, and the rarity constant."""
    options = known_options(ZVA, options, ("form", "rarity"))
    form = options.get("form", EXPONENTIAL)
    if form not in FORMS:
        raise unknown("form", str(form), FORMS)
    if "rarity" in options and form == EXPONENTIAL:
        raise InputError(f"The option rarity is for form={ONE_TERM} and form={POLYNOMIAL}.")
    return form, options.get("rarity")


def splitting_guide(options: Options) -> bool:
    """Whether the importance is a learned value function."""
    importance = (options or {}).get("importance", "distance")
    if importance not in ("distance", VALUE):
        raise unknown("importance", str(importance), ("distance", VALUE))
    if importance != VALUE:
        known_options(SPLITTING, options, ("importance",))
    return importance == VALUE


def check_method(method: str, options: Options, has_proposal: bool) -> None:
    if method not in METHODS:
        raise unknown("method", str(method), METHODS)
    if method == CE and (options or {}).get("per") == "command":
        pass  # Checked with the model.
    elif method in (CE, VM):
        ce_options(options, method)
    elif method == ZVA:
        zva_options(options)
    elif method == SPLITTING:
        splitting_guide(options)
    elif method not in (*BIASING, VALUE):
        known_options(method, options, ())
    if has_proposal and method not in (AUTO, *LEARNERS):
        raise InputError(f"The method {method!r} cannot use a proposal. Leave it out, or learn onward with 'ce'.")
