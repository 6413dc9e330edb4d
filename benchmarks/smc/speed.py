"""The speed of the particle engine on one core, and the compiled calls of some estimates.

    taskset -c 0 python benchmarks/smc/speed.py

The step is that of a double well. Each of 40 levels of the position gets an equal share of the particles.
"""

import time
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax._src.interpreters import pxla

import jaxrare
from jaxrare.hardware.clock import Clock
from jaxrare.numerics.arrays import quick_log
from jaxrare.numerics.streams import normals
from jaxrare.smc.particles import Population
from jaxrare.smc.runner import Runner

SIZE, STEPS, LEVELS, REPEATS = 2048, 2000, 40, 7
TANDEM = Path(__file__).parents[2] / "examples/tandem-overflow.sm", 'P=? [ !"empty" U "overflow" ]'
UNLISTED = {"const": {"N": 20}, "max_states": 0}
CASES = [
    ("exponential-sum", None, {}),
    ("exponential-sum", None, {"method": "splitting", "rel_error": 0.05}),
    (*TANDEM, {"method": "projection", **UNLISTED}),
    (*TANDEM, {"method": "splitting", **UNLISTED}),
]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Well:
    noise: float
    has_long_paths, stays_full = False, True

    def init(self, stream, size, task):
        return Population(jnp.full(size, -1.0), jnp.full(size, -np.log(size)))

    def move(self, stream, population):
        x, log_weights, _ = population
        x = x + 0.02 * (x - x**3) + self.noise * normals(stream.bits(), x.shape)
        return Population(x, jnp.where(x < 1, log_weights, -jnp.inf)), jnp.where(x < 1, -jnp.inf, log_weights)

    def log_potential(self, population):
        level = jnp.clip((population.particles + 1) / 2 * LEVELS, 0, LEVELS).astype(jnp.int32)
        mass = jnp.zeros(LEVELS + 1).at[level].add(jnp.exp(population.log_weights))
        return -quick_log(mass + 1e-300)[level]


def particles_per_second():
    with jax.enable_x64():
        well, runner, speeds = Well(np.float64(0.025)), Runner(SIZE, jax.local_devices()[:1], Clock()), []
        for number in range(REPEATS + 1):
            started = time.perf_counter()
            states, _ = runner.advance(well, runner.start(well, np.array([[0, number]], np.uint32), [None]), [STEPS])
            speeds.append(SIZE * int(states.steps[0]) / (time.perf_counter() - started))
    # The first one compiled.
    return np.median(speeds[1:])


def count_compiled_calls():
    """JAX has no public count. Without its fast dispatch, every call passes through one Python method."""
    calls, execute = [], pxla.ExecuteReplicated.__call__
    pxla.ExecuteReplicated.__call__ = lambda *arguments: calls.append(1) or execute(*arguments)
    pxla.MeshExecutable.create_cpp_call = lambda *arguments: None
    jax._src.pjit._get_fastpath_data = lambda *arguments, **options: None
    for model, question, settings in CASES:
        calls.clear()
        result = jaxrare.estimate(model, question, key=0, **settings)
        print(f"{Path(model).name}, {settings}: {len(calls)} compiled calls, verdict {result.verdict}")


if __name__ == "__main__":
    print(f"{particles_per_second() / 1e6:.1f} million particles a second, resampling included")
    count_compiled_calls()
