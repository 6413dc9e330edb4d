"""Models with several initial states. Their origin lists them: a chain's numbers, or rows of the variables' values."""

from dataclasses import replace

import numpy as np

from jaxrare.families.markov.expressions.expression import Expr
from jaxrare.families.markov.expressions.undefined import NO_VALUE, where_undefined
from jaxrare.families.markov.models.origin import AModel, MarkovModel, origin_of, set_origin
from jaxrare.runtime.errors import InputError


def start_count(model: MarkovModel) -> int:
    starts = origin_of(model).starts
    return 1 if starts is None else len(starts)


def several_starts(model: MarkovModel) -> str:
    return f"The model has {start_count(model):,} initial states. Pick one, as in --start {model._start_example}"


def with_starts(model: AModel, starts: np.ndarray) -> AModel:
    """A copy with these initial states."""
    moved = model._started(starts)
    set_origin(moved, replace(origin_of(model), starts=starts if len(starts) > 1 else None))
    return moved


def at_start(model: AModel, number: int) -> AModel:
    """The model with just this one of its initial states."""
    starts = origin_of(model).starts
    return model if starts is None else with_starts(model, starts[number : number + 1])


def values_at_starts(model: MarkovModel, node: Expr) -> np.ndarray:
    """One for each initial state."""
    undefined = where_undefined([node]).get(id(node))
    if undefined is not None and model._at_starts(undefined).any():
        raise InputError(f"In an initial state, the property {NO_VALUE}.")
    values = model._at_starts(node)
    if origin_of(model).starts is None and np.any(values[1:] != values[0]):
        raise InputError("The start is random, and an expression outside P, S and R differs between its states.")
    return values[: start_count(model)]
