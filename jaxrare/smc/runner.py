"""Independent populations: several on a device, and on every device at once. The host only decides whether to go on."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.stages import Compiled

from jaxrare.hardware.backends import compiler_options, one_thread_options
from jaxrare.hardware.clock import Clock
from jaxrare.hardware.devices import Device, for_each, is_cpu, mesh_of
from jaxrare.runtime.peers import now, passed
from jaxrare.smc.particles import ParticleModel, State, advance, start

# The steps between two tests for the end. On a GPU each test waits for the host.
BLOCK = 3
# A call cannot be interrupted. Its steps start at this many, and grow while it takes less than so many seconds.
_FIRST_STRIDE, _QUICK_CALL = 48, 0.3

# From a population before and after some steps, to the one that goes on and a snapshot for the host.
Observer = Callable[[State, State], tuple[State, Any]]


@partial(jax.jit, static_argnames=("size", "mesh"))
def _start(model: ParticleModel, seeds: Array, tasks: Any, is_wanted: Array, size: int, mesh: Mesh) -> State:
    def one(model: ParticleModel, seed: Array, task: Any, is_wanted: Array) -> State:
        started = jax.jit(partial(start, model, size))
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(started, seed, task))
        extinct = blank._replace(population=blank.population._replace(log_weights=jnp.full(size, -jnp.inf)))
        return lax.cond(is_wanted, lambda: started(seed, task), lambda: extinct)

    return for_each(one, mesh, (model,), (seeds, tasks, is_wanted))


@partial(jax.jit, static_argnames=("block", "observer", "mesh"))
def _advance(
    model: ParticleModel, states: State, stops: Array, block: int, observer: Observer | None, mesh: Mesh
) -> tuple[State, Any]:
    def one(model: ParticleModel, stops: Array, state: State) -> tuple[State, Any]:
        if observer is None:
            return advance(model, state, stops[-1], block), None
        return lax.scan(lambda before, stop: observer(before, advance(model, before, stop, block)), state, stops)

    return for_each(one, mesh, (model, stops), (states,))


class Runner:
    """Runs up to `width` populations of `size` particles at a time. A population depends on its key and its task alone.

    The model's arrays may change from one call to the next, but not their shapes. Needs float64.
    """

    def __init__(
        self,
        size: int,
        devices: Sequence[Device],
        clock: Clock,
        per_device: int = 1,
        *,
        is_large: bool = False,
        block: int = BLOCK,
        observer: Observer | None = None,
    ) -> None:
        self.size, self.width = size, per_device * len(devices)
        self._mesh, self._clock = mesh_of(devices), clock
        # Populations are dealt to the devices in turn.
        self.places = np.arange(self.width).reshape(len(devices), per_device).T.ravel()
        # The options of the path kernels save a third of the compiling, but slow a small step down.
        self._options = compiler_options() if is_large else {}
        if len(devices) > 1 and is_cpu(devices[0]):
            self._options = self._options | one_thread_options()
        self._static, self._stride = {"block": block, "observer": observer}, _FIRST_STRIDE
        self._kernels: dict[object, Future[Compiled]] = {}

    def run(
        self, model: ParticleModel, keys: np.ndarray, tasks: Sequence[Any], deadline: float = math.inf
    ) -> list[State]:
        """A population for each key and its task, on the host. Each has died out, unless the deadline has passed."""
        finished = []
        for first in range(0, len(keys), self.width):
            batch = slice(first, first + self.width)
            states = self._finished(model, self.start(model, keys[batch], tasks[batch]), deadline)
            finished += self.each_of(states, len(keys[batch]))
        return finished

    def _finished(self, model: ParticleModel, states: State, deadline: float) -> State:
        stop = 0
        while True:
            started, stop = now(), stop + self._stride
            states, _ = self.advance(model, states, [stop])
            if have_died_out(states) or passed(deadline):
                return states
            self._stride *= 4 if now() - started < _QUICK_CALL else 1

    def start(self, model: ParticleModel, keys: np.ndarray, tasks: Sequence[Any]) -> State:
        """For up to `width` keys. The places that are left hold populations that have died out."""
        numbers = np.argsort(self.places)
        is_wanted, numbers = numbers < len(keys), np.minimum(numbers, len(keys) - 1)
        seeds = (keys[numbers, 0].astype(np.uint64) << np.uint64(32)) | keys[numbers, 1]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves)[numbers], *tasks)
        return self._call(_start, model, seeds, stacked, is_wanted, size=self.size)

    def advance(self, model: ParticleModel, states: State, stops: Sequence[int]) -> tuple[State, Any]:
        """To each of these numbers of steps in turn. Also gives what the observer saw at each."""
        return self._call(_advance, model, states, np.array(stops, np.int32), **self._static)

    def compile_ahead(self, model: ParticleModel, task: Any, stops: int = 1) -> None:
        """What `advance` needs for so many stops, in a thread of its own while the caller goes on."""
        states = self.start(model, np.zeros((1, 2), np.uint32), [task])
        with self._clock.counting_compilation():
            self._compile(_advance, model, states, np.zeros(stops, np.int32), **self._static)

    def each_of(self, states: Any, count: int) -> list[Any]:
        """The first `count` populations, or their snapshots, on the host."""
        leaves, tree = jax.tree.flatten(jax.device_get(states))
        return [jax.tree.unflatten(tree, [leaf[place] for leaf in leaves]) for place in self.places[:count]]

    def _compile(self, jitted: Any, *arguments: object, **static: object) -> None:
        lowered, pool = jitted.lower(*arguments, mesh=self._mesh, **static), ThreadPoolExecutor(1)
        self._kernels[jitted] = pool.submit(lowered.compile, self._options)
        pool.shutdown(wait=False)

    def _call(self, jitted: Any, *arguments: object, **static: object) -> Any:
        with self._clock.counting_compilation():
            if jitted not in self._kernels:
                self._compile(jitted, *arguments, **static)
            kernel = self._kernels[jitted].result()
        return kernel(*arguments)


def have_died_out(states: State) -> bool:
    return bool(np.all(np.asarray(states.population.log_weights) == -math.inf))
