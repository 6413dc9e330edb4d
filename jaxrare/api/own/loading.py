"""From what a user gives as a method or an update rule to an object with its options set."""

import hashlib
import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from jaxrare.api.own.interface import Method
from jaxrare.families.markov.learning.cross_entropy import OwnUpdate, Rule
from jaxrare.families.markov.learning.driver import CEOptions
from jaxrare.families.markov.methods.cross_entropy import TableLearner
from jaxrare.runtime.errors import InputError, finite, is_number
from jaxrare.runtime.options import Options, Reader, as_given, read_options, readers_of, switch, whole
from jaxrare.runtime.report import as_text
from jaxrare.runtime.user_code import blaming, code_digest

# From what a user gives as a method to an object with its options set.

_READERS: dict[str, Reader[object]] = {"int": whole(-(2**62)), "float": finite, "bool": switch}


def has_prepare(given: object) -> bool:
    return callable(getattr(given, "prepare", None))


def configured(
    given: Any, name: str, options: Options, file: str | None, others: Mapping[str, Reader[object]]
) -> tuple[Any, dict[str, object]]:
    """An object from a class or an object, with its fields set by the options; and the values of the `others`."""
    for clash in sorted(others.keys() & _readers(given).keys()):
        raise InputError(f"The option {clash} sets the schedule, so {name!r} needs another name for its field.")
    values = read_options(name, options, {**_readers(given), **others})
    rest = {key: values.pop(key) for key in others if key in values}
    if isinstance(given, type):
        try:
            inspect.signature(given).bind(**values)
        except TypeError as error:
            raise InputError(f"The method {given.__name__} cannot be made from its options alone: {error}.") from None
    with blaming(file):
        if isinstance(given, type):
            return given(**values), rest
        return replace(given, **values) if values else given, rest


def own_method(given: object, options: Options, file: str | None) -> Method:
    """From an object or a class. `file` is the one to blame for its faults, if any."""
    if not has_prepare(given):
        raise InputError(
            "A method is a name, an update rule, or an object with a name and prepare(task, key), "
            f"not a {type(given).__name__}."
        )
    given, _ = configured(given, str(getattr(given, "name", _class_of(given).__name__)), options, file, {})
    if (
        not isinstance(given, Method)
        or not isinstance(given.name, str)
        or not given.name.isprintable()
        or not given.name
    ):
        raise InputError(f"The method {type(given).__name__} needs a name: one line of text in its attribute `name`.")
    return given


def _class_of(given: object) -> type:
    return given if isinstance(given, type) else type(given)


def _readers(given: object) -> dict[str, Reader[object]]:
    """A field of the type int, float or bool is checked as one. A type may be written as text."""
    own = [each for each in fields(given) if each.init and each.name != "name"] if is_dataclass(given) else []
    return {each.name: _READERS.get(str(getattr(each.type, "__name__", each.type)), as_given) for each in own}


def settings_of(method: object) -> dict[str, object]:
    """What tells it from another, short of its code: its class, and its fields or its plain attributes."""
    if is_dataclass(method):
        values = {each.name: getattr(method, each.name) for each in fields(method) if each.compare}
    else:
        attributes = getattr(method, "__dict__", None) or getattr(method, "_asdict", dict)()
        values = {name: x for name, x in attributes.items() if name[0] != "_" and isinstance(x, Real | str)}
    return {"class": type(method).__name__} | {name: stable(value) for name, value in values.items()}


def stable(value: object) -> object:
    """The same in every process, which an address is not."""
    if hasattr(value, "__array__") and np.ndim(array := np.asarray(value)):
        return hashlib.sha256(repr(array.tolist()).encode()).hexdigest()[:16]
    return as_text(value) if is_number(value) else re.sub(r" at 0x[0-9a-fA-F]+", "", str(value))


# A user's update rule among the methods. It learns a table on the same path as `ce`.


def is_rule(given: object) -> bool:
    return callable(getattr(given, "update", None)) or (callable(given) and not isinstance(given, type))


@dataclass(frozen=True, kw_only=True)
class RuleLearner(TableLearner):
    rule: Rule
    settings: Mapping[str, object]
    code: object

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.rule.name

    @property
    def options(self) -> CEOptions:
        return CEOptions(OwnUpdate(self.rule), self.iterations, self.paths)

    def recorded(self, options: Options) -> dict[str, object]:
        return {"iterations": self.iterations, "paths": self.paths, **self.settings}

    @property
    def users_code(self) -> object:
        return self.code


def rule_learner(given: Any, options: Options, file: str | None) -> RuleLearner:
    """`iterations` and `paths` are the schedule's options, and the others are the rule's."""
    name = getattr(given, "name", None) or getattr(getattr(given, "func", given), "__name__", type(given).__name__)
    if not (isinstance(name, str) and name.isprintable()):
        raise InputError("An update rule's `name` must be one line of text.")
    schedule = readers_of(TableLearner)  # type: ignore[arg-type]
    if callable(getattr(given, "update", None)):
        code, chosen = configured(given, name, options, file, schedule)
        if not callable(getattr(code, "init", None)):
            raise InputError(f"The update rule {name!r} has update(proposal, counts, state), but no init(proposal).")
        init, update, settings = code.init, code.update, settings_of(code)
    else:
        defaults = _keywords(given, name, set(schedule))
        chosen = read_options(name, options, dict.fromkeys(defaults, as_given) | schedule)
        values = {key: chosen.get(key, default) for key, default in defaults.items()}
        code, settings = partial(given, **values), {key: stable(value) for key, value in values.items()}
        init, update = _no_state, partial(_without_state, code)
    # The closures of `rule` keep the object alive, so its id stays its own.
    source = type(code) if is_dataclass(code) else id(given)
    rule = Rule(init, update, (source, repr(settings), code_digest(code)), name, file)
    steps: dict[str, Any] = {key: value for key, value in chosen.items() if key in schedule}
    return RuleLearner(rule=rule, settings=settings, code=code, **steps)


def _keywords(function: Callable[..., object], name: str, taken: set[str]) -> dict[str, object]:
    """Its arguments that have defaults, which are its options."""
    signature = inspect.signature(function)
    try:
        positional = signature.bind("proposal", "counts").arguments
    except TypeError:
        raise InputError(
            f"The function {name!r} must take (proposal, counts) to be an update rule, and have a default for any "
            "other argument. A rule with a state is an object with init(proposal) and update(proposal, counts, state)."
        ) from None
    rest = (each for each in signature.parameters.values() if each.name not in positional)
    defaults = {each.name: each.default for each in rest if each.default is not each.empty}
    for clash in sorted(taken & defaults.keys()):
        raise InputError(f"The option {clash} sets the schedule, so {name!r} needs another name for its argument.")
    return defaults


def _no_state(proposal: object) -> tuple[()]:
    return ()


def _without_state(function: Callable[..., object], proposal: object, counts: object, state: object) -> object:
    return function(proposal, counts), state
