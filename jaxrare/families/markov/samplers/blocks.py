"""Sums and draws over the transitions of one state.

They come in blocks: a scalar for each one that is written out, which vectorises across
lanes, and an array for an action that multiplies out to many.
"""

import math
import operator
from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.families.markov.models.transitions import Branch
from jaxrare.numerics.streams import Stream

Actions = list[list[list[Branch]]]
# A holding time takes draw 1.
_FIRST_PART_DRAW = 2


class Shares(Enum):
    """How a state's transitions share the proposal's probability."""

    AS_IN_THE_MODEL = auto()
    EVENLY = auto()
    BIASED = auto()
    BALANCED = auto()
    BY_VALUE = auto()


def blocks_of(actions: Actions, read: Callable[[Branch], Any], join: Callable[[Any, Any], Any]) -> list[Any]:
    blocks: list[Any] = []
    for parts in actions:
        if len(parts) == 1:
            blocks += map(read, parts[0])
        else:
            columns = (jnp.stack([read(branch) for branch in part]) for part in parts)
            blocks.append(reduce(lambda a, b: join(a[:, None], b[None, :]).ravel(), columns))
    return blocks


def any_in(block: Array) -> Array:
    return block.any() if block.ndim else block


def total_of(blocks: Sequence[Array]) -> Array:
    return reduce(operator.add, (block.sum() if block.ndim else block for block in blocks), jnp.float64(0))


def draw(shares: Sequence[Array], uniform: Array) -> tuple[Array, Array]:
    """Inversion. If every share is 0, the number is one past the last transition, which changes nothing."""
    total, running = jnp.float64(0), []
    for block in shares:
        running.append(total + (jnp.cumsum(block) if block.ndim else block))
        total = running[-1][-1] if block.ndim else running[-1]
    passed = ((block <= uniform * total).astype(jnp.int32) for block in running)
    return reduce(operator.add, (x.sum(dtype=jnp.int32) if x.ndim else x for x in passed), jnp.int32(0)), total


def draw_unchanged(actions: Actions, stream: Stream) -> tuple[Array, Array, Any]:
    """The model's own choice, the total weight, and whether the state can change.

    The parts of an action are independent, so each draws its branch and nothing is multiplied out.
    """
    totals, skipped, moving = list[Array](), list[tuple[int, Any, int]](), jnp.bool_(False)
    for parts in actions:
        weights = [[jnp.float64(branch.weight) for branch in part] for part in parts]
        moves = reduce(operator.or_, ((branch.weight > 0) & branch.moves for part in parts for branch in part))
        if len(parts) == 1:
            totals, moving = totals + weights[0], moving | moves
            continue
        within, total = jnp.int32(0), jnp.float64(1)
        for number, part in enumerate(weights, _FIRST_PART_DRAW):
            branch, weight = draw(part, stream.uniform(number))
            within, total = within * len(part) + branch, total * weight
        skipped.append((len(totals), within, math.prod(map(len, parts)) - 1))
        totals, moving = [*totals, total], moving | (moves & (total > 0))
    block, total = draw(totals, stream.uniform())
    more = (jnp.where(block > place, size, jnp.where(block == place, within, 0)) for place, within, size in skipped)
    always_moves = all(branch.moves is np.True_ for parts in actions for part in parts for branch in part)
    return reduce(operator.add, more, block), total, total > 0 if always_moves else moving


def entry_at(blocks: Sequence[Array], chosen: Array) -> Array:
    value, first = jnp.float64(1), 0
    for block in blocks:
        value = jnp.where(chosen >= first, block.at[chosen - first].get(mode="clip") if block.ndim else block, value)
        first += block.size
    return value
