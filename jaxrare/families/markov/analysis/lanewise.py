"""Stepping a model's rules on the device, with the paths on the last axis of every array.

Inner loops then run along the paths. XLA would recompute a path's value in every row that reads it, so such values are
`stored`.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxrare.families.markov.analysis.arrays import ArrayRules
from jaxrare.families.markov.expressions.program import Program
from jaxrare.families.markov.expressions.stacked import Stacked, Values
from jaxrare.families.markov.questions.functional import Schedule
from jaxrare.hardware.backends import stored
from jaxrare.numerics.streams import Stream
from jaxrare.paths.status import HIT, INVALID, MISS, RUNNING

# Models know nothing of JAX, so that solving one need not import it.
jax.tree_util.register_dataclass(ArrayRules)
jax.tree_util.register_dataclass(Schedule)

# A draw compares its number with at most this many sums at a time.
_RADIX = 12
# Draws 0 and 1 are the first choice and the holding time.
_FURTHER_DRAWS = 2


class _StoringNumpy(ModuleType):
    """`jax.numpy`, except that reductions and joins are stored. Fused with others, they do not vectorise."""

    def __getattr__(self, name: str) -> Any:
        function = getattr(jnp, name)
        if name not in ("sum", "any", "all", "min", "max", "concatenate"):
            return function
        return lambda *arguments, **options: stored(function(*arguments, **options))


KERNEL = _StoringNumpy("kernel")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """One path's variables as a vector, which can be read by name as a dictionary of them can."""

    vector: Any
    names: tuple[str, ...] = field(metadata={"static": True})

    def __getitem__(self, name: str) -> Any:
        return self.vector[..., self.names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)


Variables = Mapping[str, Array] | Packed


def paths_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """For `function(shared, *own)`, written for one path and for arrays that have one more axis at the end.

    Under `vmap` it is called in the second way. `vmap` itself would put the paths first, and the inner loops would
    then run over the few variables or transitions of one path.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def batched(size: int, is_batched: list[Any], shared: object, *own: object) -> tuple[Any, Any]:
        if any(jax.tree.leaves(is_batched[0])):
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
            result = jax.vmap(function, axes)(shared, *own)
        else:

            def to_last(leaf: Array, has_paths: bool) -> Array:
                return jnp.moveaxis(leaf if has_paths else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf))), 0, -1)

            result = stored(function(shared, *stored(jax.tree.map(to_last, own, tuple(is_batched[1:])))))
            result = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), result)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


@lru_cache(maxsize=64)
def _stacked(program: Program, names: tuple[str, ...]) -> Stacked:
    return Stacked(program, names, {str(number): 1 for number in range(len(program.outputs))})


def run_on(program: Program, constants: Any, variables: Variables) -> list[Array]:
    """A program's outputs for one path, in the form that suits its variables."""
    if not isinstance(variables, Packed):
        return program.run(jnp, constants, variables)
    stacked = _stacked(program, variables.names)

    def outputs(constants: Array, state: Array) -> list[Array]:
        values = Values(KERNEL, stacked, constants, state)
        return [values.rows(str(number), program.code[line][2])[0] for number, line in enumerate(program.outputs)]

    return paths_last(outputs)(constants, variables.vector)


def _in_blocks(rows: Array) -> Array:
    """With a new second axis of at most `_RADIX`, padded with zeros."""
    depth = math.ceil(math.log(len(rows)) / math.log(_RADIX) - 1e-9)
    width, paths = math.ceil(len(rows) ** (1 / depth)), rows.shape[1:]
    return jnp.pad(rows, [(0, -len(rows) % width)] + [(0, 0)] * len(paths)).reshape(-1, width, *paths)


def _block_sums(blocks: Array) -> Array:
    return stored(reduce(operator.add, (blocks[:, member] for member in range(blocks.shape[1]))))


def total_of(rows: Array) -> Array:
    """The sum of the rows, which is quicker on a CPU than a reduction of floats."""
    return rows[0] if len(rows) == 1 else total_of(_block_sums(_in_blocks(rows)))


def draw_row(shares: Array, stream: Stream, draw: int = 0) -> tuple[Array, Array]:
    """A row in proportion to its share, and their total. If that is 0, the number is beyond the last row.

    It draws a block of rows, and then a row within it, so no running sum is long.
    """
    if len(shares) <= _RADIX:
        through = list(itertools.accumulate(shares[row] for row in range(len(shares))))
        point = stream.uniform(draw) * through[-1]
        return stored((reduce(operator.add, ((each <= point).astype(jnp.int32) for each in through)), through[-1]))
    blocks = _in_blocks(shares)
    block, total = draw_row(_block_sums(blocks), stream, draw + _FURTHER_DRAWS)
    members = jnp.take_along_axis(blocks, jnp.broadcast_to(block, (1, *blocks.shape[1:])), axis=0, mode="clip")[0]
    return stored(block * len(members) + draw_row(members, stream, draw)[0]), total


def row_for_each(values: Array, chosen: Array) -> Array:
    """Each path's entry in its own row, or in the last one."""
    return stored(jnp.take_along_axis(values, chosen[None], axis=0, mode="clip")[0])


def state_after(rules: ArrayRules, values: Values, chosen: Array, total: Array, open_: Array) -> tuple[Array, Array]:
    """The state after the `chosen` transition, and the path's status. `total` is the model's weight of them all, and
    the proposal may have none `open_`.
    """
    after, outside = rules.after(values, chosen)
    hit, stop, settled, undefined = rules.ending(KERNEL, after)
    going = jnp.where(open_ & hit, HIT, jnp.where(stop | ~open_, MISS, RUNNING))
    status = jnp.where(values.rows("moving", "bool")[0], going, jnp.where(settled, HIT, MISS))
    invalid = values.rows("faulty", "bool")[0] | outside | undefined | (total == jnp.inf)
    return after, stored(jnp.where(invalid, INVALID, status).astype(jnp.int32))
