"""What a run has learned to sample, so that more can be drawn: for gradients, and for examples of its hits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare.paths.chunk import Tally
from jaxrare.paths.collectors import Collector
from jaxrare.paths.kernel import run_range, shape_for
from jaxrare.paths.runner import Settings
from jaxrare.paths.sampler import Sampler
from jaxrare.report.examples import Example
from jaxrare.smc.particles import ParticleModel, State, advance, start

_CPU_CHUNK = 2**14


class Sampled(NamedTuple):
    """Independent paths of a `sampler` that takes single steps, each of this work in rough nanoseconds. It may run on
    the table of a `problem`, or be one that a user wrote.
    """

    sampler: Any
    settings: Settings
    step_work: float
    problem: Any = None
    is_users: bool = False

    def run(self, sampler: Sampler, collector: Collector, key_data: Array, count: int) -> tuple[Tally, Any]:
        """Of a sampler like this one, within a traced program."""
        platform = jax.default_backend()
        chunk_size = self.settings.chunk_size or (_CPU_CHUNK if platform == "cpu" else None)
        shape = shape_for(platform, count, chunk_size, getattr(sampler, "lanes", None)).for_paths(count)
        return run_range(_as_arguments(sampler), collector, key_data, 0, count, self.settings.max_steps, shape, count)


class Populations(NamedTuple):
    """Populations of `size` particles of a `model`. Each has the `task` for its key. One with the task `searching`, if
    there is such, looks for what they miss. The rest is as for `Sampled`.
    """

    model: Any
    size: int
    task: Callable[[np.ndarray], Any]
    step_work: float
    problem: Any = None
    searching: Any = None


def run_population(model: ParticleModel, size: int, seed: Array, task: Any) -> State:
    """To its end, within a traced program."""
    model, task = _as_arguments((model, task))
    return advance(model, start(model, size, seed, task), jnp.int32(2**31 - 1), 1)


class Points(NamedTuple):
    """For some keys, `draw` gives the normal scores of points in a static model's event, and their log-weights."""

    draw: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    per_key: int


class Histories(NamedTuple):
    """For a method that can `draw` hits over time by itself, given their number."""

    draw: Callable[[int, np.random.Generator], list[Example]]


Source = Sampled | Populations | Points | Histories


def _as_arguments(tree: Any) -> Any:
    """Kernels are written for arrays that the compiler cannot see into, and that traced indices can read."""
    return lax.optimization_barrier(jax.tree.map(jnp.asarray, tree))
