"""Independent populations side by side: several on a device under `vmap`, and on every device at once."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxrare.hardware.clock import Clock
from jaxrare.hardware.devices import Device
from jaxrare.hardware.support import compiler_options
from jaxrare.smc.particles import ParticleModel, State, advance, start

_SHARED, _SPLIT = PartitionSpec(), PartitionSpec("devices")


def _on_devices(function: Callable[..., State], mesh: Mesh, *specs: PartitionSpec) -> Callable[..., State]:
    """Each device has its own populations, and devices never communicate."""
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False)


@partial(jax.jit, static_argnames=("size", "mesh"))
def _start(model: ParticleModel, seeds: Array, tasks: Any, size: int, mesh: Mesh) -> State:
    side_by_side = jax.vmap(lambda model, seed, task: start(model, size, seed, task), (None, 0, 0))
    return _on_devices(side_by_side, mesh, _SHARED, _SPLIT, _SPLIT)(model, seeds, tasks)


@partial(jax.jit, static_argnames="mesh")
def _advance(model: ParticleModel, states: State, until: Array, mesh: Mesh) -> State:
    return _on_devices(advance, mesh, _SHARED, _SPLIT, _SHARED)(model, states, until)


class Runner:
    """Runs `width` populations of `size` particles at a time. A population depends on its key and its task alone.

    The model's arrays may change from one call to the next, but not their shapes. Needs float64.
    """

    def __init__(
        self, size: int, devices: Sequence[Device], clock: Clock, per_device: int = 1, is_large: bool = False
    ) -> None:
        self.size, self.width = size, per_device * len(devices)
        self._mesh, self._clock = Mesh(np.array(devices), ("devices",)), clock
        # The options of the path kernels save a third of the compiling, but slow a small step down.
        self._options = compiler_options() if is_large else None
        self._kernels: dict[object, Any] = {}

    def start(self, model: ParticleModel, keys: np.ndarray, tasks: Sequence[Any]) -> State:
        """For up to `width` keys, and a task for each. Copies of the last fill the places that are left."""
        places = np.minimum(np.arange(self.width), len(keys) - 1)
        seeds = (keys[places, 0].astype(np.uint64) << np.uint64(32)) | keys[places, 1]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves)[places], *tasks)
        return self._call(_start, model, seeds, stacked, size=self.size)

    def advance(self, model: ParticleModel, states: State, until: int) -> State:
        """Until each population has died out or has taken about this many steps in all."""
        return self._call(_advance, model, states, np.int32(until))

    def _call(self, jitted: Any, *arguments: object, **static: object) -> State:
        if jitted not in self._kernels:
            with self._clock.counting_compilation():
                self._kernels[jitted] = jitted.lower(*arguments, mesh=self._mesh, **static).compile(self._options)
        return self._kernels[jitted](*arguments)


def each_of(states: State, count: int) -> list[State]:
    """The first `count` populations, on the host."""
    on_host = jax.device_get(states)
    return [jax.tree.map(lambda leaf, place=place: leaf[place], on_host) for place in range(count)]
