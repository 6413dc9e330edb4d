"""Examples of a process's hits: its state and its score after each step."""

import jax.numpy as jnp
from jax import Array

from jaxrare.families.processes.dynamics import Path
from jaxrare.families.processes.guide import Steered
from jaxrare.methods.examples import Wanted, lines_of_hits, replayed_hits, watching
from jaxrare.methods.sources import Populations, Sampled
from jaxrare.report.examples import Example
from jaxrare.smc.genealogy import Lineage
from jaxrare.smc.particles import Population


class _SingleSteps(Lineage):
    def seen(self, population: Population) -> Path:
        return population.particles.state.path

    def labelled(self, population: Population) -> Population:
        record = population.shared
        return population._replace(shared=record._replace(task=record.task._replace(segment=jnp.int32(1))))


def _path_in(state: tuple[Path | Steered, Array]) -> Path:
    return state[0].path if isinstance(state[0], Steered) else state[0]


def process_examples(source: Sampled | Populations, wanted: Wanted) -> list[Example]:
    if isinstance(source, Sampled):
        program, lines = source.sampler.dynamics.program, replayed_hits(source, watching(_path_in), wanted)
    else:
        program, lines = source.model.dynamics.program, lines_of_hits(source, _SingleSteps(), wanted)
    return [
        Example(steps, {"score": path.score, **dict(zip(program.names, path.leaves, strict=True))})
        for steps, path in lines
    ]
