"""Checks of the shapes and types in a user's sampler, collector or learner. An error names the leaf at fault.

They run while JAX traces, so once for each structure. chex is imported only then, since that takes a while.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.numerics.arrays import Leaf
from jaxrare.numerics.streams import stream_at
from jaxrare.paths.chunk import Paths
from jaxrare.paths.collectors import Collector
from jaxrare.paths.sampler import Sampler, Step
from jaxrare.runtime.errors import InputError


def leaves_of(tree: object, name: str) -> list[tuple[str, Any]]:
    """Each with its path from `name`, as in `state['level']`."""
    return [(name + jax.tree_util.keystr(path), leaf) for path, leaf in jax.tree.leaves_with_path(tree)]


@contextmanager
def _or_else(message: str) -> Iterator[None]:
    try:
        yield
    except AssertionError:
        raise InputError(message) from None


def _described(leaf: Leaf) -> str:
    return f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}"


def check_leaves(tree: object, name: str, advice: str = "") -> None:
    for path, leaf in leaves_of(tree, name):
        if not isinstance(leaf, Array) and np.asarray(leaf).dtype.kind in "OSU":
            raise InputError(f"{path} must be an array or a number, not a {type(leaf).__name__}. {advice}".strip())


def check_array(array: Leaf, shape: tuple[int, ...], name: str) -> None:
    """That it holds floats, in this shape."""
    import chex

    with _or_else(f"{name} must be floats of the shape {list(shape)}, not {array.dtype}{list(array.shape)}."):
        chex.assert_shape(array, shape)
        chex.assert_type(array, float)


def check_alike(found: object, wanted: object, name: str, source: str, promoting: bool = False) -> None:
    """That the tree `found`, which `source` gave, has the structure, shapes and types of the one `wanted`.

    If `promoting`, a leaf may also be one that JAX broadcasts or promotes to the wanted one.
    """
    import chex

    check_leaves(found, f"In what {source} gives, {name}")
    new, old = (dict(leaves_of(tree, name)) for tree in (found, wanted))
    changes = [f"adds {path}" for path in new if path not in old] + [f"lacks {path}" for path in old if path not in new]
    with _or_else(f"{source} must keep the structure of {name}, but {' and '.join(changes) or 'changes a container'}."):
        chex.assert_trees_all_equal_structs(found, wanted)
    for path in old:
        after, before = jnp.asarray(new[path]), jnp.asarray(old[path])
        message = f"{source} turns {path} from {_described(before)} into {_described(after)}. It must stay the same."
        with _or_else(message):
            (chex.assert_is_broadcastable if promoting else chex.assert_equal)(after.shape, before.shape)
            if after.dtype != before.dtype and not (promoting and _promotes(after, before)):
                chex.assert_trees_all_equal_dtypes(after, before)


def _promotes(after: Array, before: Array) -> bool:
    """A Python number takes on any type."""
    numbers = not any(jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in (after, before))
    return numbers and (jax.typeof(before).weak_type or jnp.result_type(after, before) == before.dtype)


def check_step(sampler: Sampler) -> None:
    """Traces one step."""
    import chex

    if not (callable(getattr(sampler, "start", None)) and callable(getattr(sampler, "step", None))):
        raise InputError(f"A sampler has start() and step(state, stream), and a {type(sampler).__name__} has not.")
    check_leaves(start := sampler.start(), "In what the sampler's start gives, state")
    step = sampler.step(jax.tree.map(jnp.asarray, start), stream_at(jnp.uint64(0), jnp.int32(0)))
    if not all(hasattr(step, name) for name in Step._fields):
        raise InputError(f"The sampler's step must return a jaxrare.engine.Step, not a {type(step).__name__}.")
    check_alike(step.state, start, "state", "The sampler's step", promoting=True)
    for name in Step._fields[1:]:
        check_leaves(value := getattr(step, name), f"The step's {name}")
        with _or_else(f"The step's {name} must be one real number for one path, not {_shown(value)}."):
            chex.assert_equal(jax.tree.structure(value), jax.tree.structure(0))
            chex.assert_shape(jnp.asarray(value), ())
            chex.assert_equal(jnp.iscomplexobj(value), False)


def _shown(tree: object) -> str:
    return str(jax.tree.map(_described, tree))


_check_step = jax.jit(check_step)


def check_sampler(sampler: Sampler) -> None:
    check_leaves(sampler, "sampler", "Make a sampler a pytree, such as a NamedTuple, and mark other fields as static.")
    with jax.enable_x64():
        # As the runner passes them: no leaf is a Python number.
        _check_step.trace(jax.tree.map(np.asarray, sampler))


@dataclass(frozen=True)
class CheckedCollector:
    inner: Collector

    def __post_init__(self) -> None:
        name = type(self.inner).__name__
        if not (callable(getattr(self.inner, "collect", None)) and callable(getattr(self.inner, "merge", None))):
            raise InputError(f"A collector has collect(paths) and merge(a, b), and a {name} has not.")
        try:
            hash(self.inner)
        except TypeError as error:
            raise InputError(f"The collector {name} must be hashable, as a frozen dataclass is ({error}).") from None

    def collect(self, paths: Paths) -> object:
        check_leaves(summary := self.inner.collect(paths), "In what the collector's collect gives, summary")
        return summary

    def merge(self, a: object, b: object) -> object:
        check_alike(merged := self.inner.merge(a, b), a, "summary", "The collector's merge")
        return merged
