"""Models with several initial states. Their origin lists them: a chain's numbers, or rows of the variables' values."""

import copy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from jaxrare.families.markov.expressions.expression import Expr
from jaxrare.families.markov.expressions.program import evaluate
from jaxrare.families.markov.expressions.undefined import NO_VALUE, where_undefined
from jaxrare.families.markov.models.chain import Chain, evaluate_on
from jaxrare.families.markov.models.origin import origin_of, set_origin
from jaxrare.families.markov.models.rules import Rules, started_in, variables_of
from jaxrare.runtime.errors import InputError

AModel = TypeVar("AModel", Chain, Rules)


def start_count(model: Chain | Rules) -> int:
    starts = origin_of(model).starts
    return 1 if starts is None else len(starts)


def several_starts(model: Chain | Rules) -> str:
    example = "3" if isinstance(model, Chain) else ",".join(f"{name}=..." for name in list(variables_of(model))[:2])
    return f"The model has {start_count(model):,} initial states. Pick one, as in --start {example}"


def with_starts(model: AModel, starts: np.ndarray) -> AModel:
    """A copy with these initial states. A chain's own start becomes uniform over them."""
    moved: Any
    if isinstance(model, Rules):
        moved = started_in(model, starts[0].tolist())
    else:
        moved = copy.copy(model)
        moved.start = np.bincount(starts, minlength=model.states) / len(starts)
    set_origin(moved, replace(origin_of(model), starts=starts if len(starts) > 1 else None))
    return moved


def at_start(model: Any, number: int) -> Chain | Rules:
    """The model with just this one of its initial states."""
    starts = origin_of(model).starts
    return model if starts is None else with_starts(model, starts[number : number + 1])


def values_at_starts(model: Chain | Rules, node: Expr) -> np.ndarray:
    """One for each initial state."""
    undefined = where_undefined([node]).get(id(node))
    if undefined is not None and _evaluated(model, undefined).any():
        raise InputError(f"In an initial state, the property {NO_VALUE}.")
    values = _evaluated(model, node)
    if origin_of(model).starts is None and np.any(values[1:] != values[0]):
        raise InputError("The start is random, and an expression outside P, S and R differs between its states.")
    return values[: start_count(model)]


def _evaluated(model: Chain | Rules, node: Expr) -> np.ndarray:
    starts = origin_of(model).starts
    if isinstance(model, Chain):
        return evaluate_on(model, node)[np.flatnonzero(model.start) if starts is None else starts]
    rows = np.array([[each.initial for each in variables_of(model).values()]]) if starts is None else starts
    return evaluate(node, dict(zip(variables_of(model), rows.T, strict=True)), len(rows))
