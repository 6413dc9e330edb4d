"""The operations that cross lanes, in a portable form and in a form for XLA's CPU backend.

On a CPU, XLA hands each operation of a loop body to a scheduler, which costs more than the arithmetic.
A call marked `xla_cpu_small_call` becomes one native function instead. Scatters, sorts and custom calls
cannot be compiled inside one, so there the cross-lane operations are plain loops over the lanes, and a
sampler that uses anything outside `_NATIVE` runs in the portable form. Both forms give the same paths.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxrare.numerics.arrays import Tree

# Lanes and slots come in multiples of this, or a smaller power of 2.
WORD = 64
_NATIVE = frozenset(
    """abs add and bitcast_convert_type broadcast_in_dim clamp concatenate convert_element_type div
    ceil custom_jvp_call custom_vmap_call dynamic_slice eq exp expm1 floor gather ge gt integer_pow iota
    jit le log log1p lt max min mul ne neg not or pow reduce_and reduce_or rem reshape select_n shift_left
    shift_right_arithmetic shift_right_logical sign slice sqrt square squeeze sub xor""".split()  # noqa: SIM905
)


Columns = tuple[Array, ...]
# From one job's number, which may be beyond the last, to what its lane needs.
Fetch = Callable[[Array], object]
# From one position, to some rows of a table.
Rows = Callable[[Array], list[Array]]


class Queue(NamedTuple):
    """Each lane's job and what it was given for it, the next free job, and the outcomes so far."""

    job: Array
    given: Any
    free: Array
    outcomes: Columns


class CrossLane(Protocol):
    def hand_over(self, ended: Array, queue: Queue, rows: Array, values: Columns, fetch: Fetch) -> Queue:
        """Each lane that ended writes its `values` in its row of the outcomes, and takes the next free job."""

    def where(self, flags: Array) -> tuple[Array, Array]:
        """The positions of the flags, padded with zeros to one more than their size, and their number."""

    def add(self, table: Array, rows: Array, values: Array) -> Array:
        """Add each lane's values to its row."""

    def add_flagged(self, table: Array, flags: Array, rows: Rows, values: Array) -> Array:
        """Add the values at each flag to its rows. That is quicker than `add` where few are flagged."""


class _Portable:
    def hand_over(self, ended: Array, queue: Queue, rows: Array, values: Columns, fetch: Fetch) -> Queue:
        taken = queue.free + jnp.cumsum(ended, dtype=jnp.int32)
        outcomes = tuple(
            column.at[jnp.where(ended, rows, len(column))].set(value, mode="drop")
            for column, value in zip(queue.outcomes, values, strict=True)
        )
        job = jnp.where(ended, taken - 1, queue.job)
        return Queue(job, jax.vmap(fetch)(job), taken[-1], outcomes)

    def where(self, flags: Array) -> tuple[Array, Array]:
        taken, size = jnp.cumsum(flags, dtype=jnp.int32), flags.size + 1
        rows = jnp.where(flags, taken - 1, size)
        return jnp.zeros(size, jnp.int32).at[rows].set(lax.iota(jnp.int32, flags.size), mode="drop"), taken[-1]

    def add(self, table: Array, rows: Array, values: Array) -> Array:
        # A GPU adds to one row at a time, so idle lanes would queue up to add nothing.
        adds = (values != 0).reshape(len(rows), -1).any(axis=1)
        return table.at[jnp.where(adds, rows, len(table))].add(values, mode="drop")

    def add_flagged(self, table: Array, flags: Array, rows: Rows, values: Array) -> Array:
        for column in jax.vmap(rows)(lax.iota(jnp.int32, flags.size)):
            table = table.at[jnp.where(flags, column, len(table))].add(values, mode="drop")
        return table


def row_of(table: Array, row: Array) -> Array:
    """Clipped to the last row."""
    return lax.dynamic_index_in_dim(table, row, keepdims=False, allow_negative_indices=False)


def _with_row(table: Array, row: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, value, row, 0, allow_negative_indices=False)


def _for_each_flag(flags: Array, body: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    """Few lanes end at any one step, so pack the flags into words and visit only the bits that are set."""
    width = min(WORD, flags.size)
    bits = flags.reshape(-1, width).astype(jnp.uint64) << jnp.arange(width, dtype=jnp.uint64)
    # Folded by halves, which vectorises; a reduction would not.
    while bits.shape[1] > 1:
        bits = jnp.bitwise_or(*jnp.split(bits, 2, axis=1))
    words = bits[:, 0]

    def visit_word(index: Array, carry: Tree) -> Tree:
        def visit_bit(loop: tuple[Array, Tree]) -> tuple[Array, Tree]:
            word, carry = loop
            lowest = lax.population_count(~word & (word - 1))
            return word & (word - 1), body(index * WORD + lowest.astype(jnp.int32), carry)

        return lax.while_loop(lambda loop: loop[0] != 0, visit_bit, (row_of(words, index), carry))[1]

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(words)), visit_word, carry)


class _Looped:
    def hand_over(self, ended: Array, queue: Queue, rows: Array, values: Columns, fetch: Fetch) -> Queue:
        def one_lane(lane: Array, so_far: Queue) -> Queue:
            job, given, free, outcomes = so_far
            pairs = zip(outcomes, values, strict=True)
            outcomes = tuple(_with_row(column, row_of(rows, lane), row_of(value, lane)) for column, value in pairs)
            given = jax.tree.map(lambda column, value: _with_row(column, lane, value), given, fetch(free))
            return Queue(_with_row(job, lane, free), given, free + 1, outcomes)

        return _for_each_flag(ended, one_lane, queue)

    def where(self, flags: Array) -> tuple[Array, Array]:
        def append(position: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            return _with_row(*found, position), found[1] + 1

        return _for_each_flag(flags, append, (jnp.zeros(flags.size + 1, jnp.int32), jnp.int32(0)))

    def add(self, table: Array, rows: Array, values: Array) -> Array:
        def accumulate(table: Array, lane: tuple[Array, Array]) -> tuple[Array, None]:
            row, value = lane
            return _with_row(table, row, row_of(table, row) + value), None

        return lax.scan(accumulate, table, (rows, values), unroll=8)[0]

    def add_flagged(self, table: Array, flags: Array, rows: Rows, values: Array) -> Array:
        def accumulate(position: Array, table: Array) -> Array:
            for row in rows(position):
                table = _with_row(table, row, row_of(table, row) + row_of(values, position))
            return table

        return _for_each_flag(flags, accumulate, table)


def compiles_natively(jaxpr: Jaxpr) -> bool:
    return all(
        equation.primitive.name in _NATIVE and all(map(compiles_natively, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def on_backend(kernel: Callable[..., Any], *arguments: object, native: bool) -> Any:
    """Call `kernel(cross_lane, *arguments)` in the form that suits its platform."""

    def portable(*arguments: object) -> object:
        return kernel(_Portable(), *arguments)

    def looped(*arguments: object) -> Any:
        # XLA aborts if the native function has a parameter that nothing reads, so read a bit of each.
        return kernel(_Looped(), *arguments), [jnp.ravel(leaf)[:1] for leaf in jax.tree.leaves(arguments)]

    # A batch of loops would turn into scatters, and a CPU gains nothing by running them side by side.
    @sequential_vmap
    def one_function(*arguments: object) -> Any:
        return as_one_function(looped, *arguments)[0]

    if not (native and has_native_calls()):
        return portable(*arguments)
    if jax.default_backend() == "cpu":
        return one_function(*arguments)  # Tracing the other form too would take half as long again.
    return lax.platform_dependent(*arguments, cpu=one_function, default=portable)


@jax.jit
def stored(tables: Tree) -> Tree:
    """The same tables, computed once. XLA's CPU backend would compute an entry afresh for each path that reads it.

    It drops an optimisation barrier before it fuses, but it fuses nothing across a native call.
    """
    return on_backend(lambda _, tables: lax.optimization_barrier(tables), tables, native=True)


@custom_vmap
def stored_together(table: Array) -> Array:
    """Under `vmap`, the whole batch is stored at once. `stored` would go member by member."""
    return stored(table)


@stored_together.def_vmap
def _stored_batch(size: int, is_batched: list[bool], table: Array) -> tuple[Array, bool]:
    return stored_together(table), is_batched[0]


# What the installed JAX supports, of the XLA options and attributes that it does not document.
#
# They only make the CPU kernels faster, and any release may drop one. So each is tried once, on a tiny function.

# Other backends pass over these. The older emitters compile a third faster, and their loops run faster too.
_WANTED_OPTIONS: dict[str, int | bool] = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_use_fusion_emitters": False}
Result = TypeVar("Result")
_ONE_FUNCTION = {"xla_cpu_small_call": "true", "inlineable": "false"}


def _compiles_with(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(dict(options))
    except Exception:  # The type of this error is no more documented than the options.
        return False
    return True


@cache
def compiler_options() -> dict[str, Any]:
    if _compiles_with(_WANTED_OPTIONS):
        return dict(_WANTED_OPTIONS)
    return {name: value for name, value in _WANTED_OPTIONS.items() if _compiles_with({name: value})}


@cache
def one_thread_options() -> dict[str, Any]:
    """Where each core is a device, an operation that is split among threads only waits for the other cores."""
    options = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    return options if _compiles_with(options) else {}


def as_one_function(function: Callable[..., Result], *arguments: object) -> Result:
    """Call `function`, and ask XLA's CPU backend to compile the call as one native function."""
    from jax.experimental.xla_metadata import set_xla_metadata

    leaves, tree = jax.tree.flatten(jax.jit(function)(*arguments))
    leaves[0] = set_xla_metadata(leaves[0], **_ONE_FUNCTION)
    return jax.tree.unflatten(tree, lax.optimization_barrier(leaves))


@cache
def has_native_calls() -> bool:
    """Whether `as_one_function` compiles to a call that keeps its mark, and gives the right answer."""

    def tripled(x: Array) -> Array:
        return lax.while_loop(lambda x: x < 100, lambda x: 3 * x, x)

    try:
        with jax.ensure_compile_time_eval():
            two = jax.device_put(np.int32(2), jax.local_devices(backend="cpu")[0])
        compiled = jax.jit(partial(as_one_function, tripled)).lower(two).compile(compiler_options())
        return "xla_cpu_small_call" in str(compiled.as_text()) and int(np.asarray(compiled(two))) == 162
    except Exception:  # Whatever has changed, the portable form still works.
        return False
