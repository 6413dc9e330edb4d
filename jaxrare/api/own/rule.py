"""A user's update rule among the methods. It learns a table on the same path as `ce`."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, is_dataclass
from functools import partial
from typing import Any

from jaxrare.api.own.loading import configured, settings_of, stable
from jaxrare.families.markov.learning.driver import CEOptions
from jaxrare.families.markov.learning.own_rule import OwnUpdate, Rule
from jaxrare.families.markov.methods.cross_entropy import TableLearner
from jaxrare.runtime.code_digest import code_digest
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.options import Options, as_given, read_options, readers_of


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
