"""How to follow single paths through a chain's particle models, one step of the model at a time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrare.smc.genealogy import Lineage
from jaxrare.smc.particles import Population


class Seen(NamedTuple):
    """A `state` has the variables of rules, or the number of a listed state, which is -1 before the start is drawn.

    The `clock` counts the time or the jumps.
    """

    state: Any
    clock: Any


class WindowLineage(Lineage):
    def seen(self, population: Population) -> Seen:
        return Seen(population.particles.paths.state, -population.particles.paths.left)

    def labelled(self, population: Population) -> Population:
        return population._replace(shared=population.shared._replace(segment=jnp.int64(1)))


class EnsembleLineage(Lineage):
    def seen(self, population: Population) -> Seen:
        return Seen(population.particles.states, -population.particles.time_left)

    def labelled(self, population: Population) -> Population:
        places = jnp.arange(len(population.log_weights), dtype=jnp.int32)
        return population._replace(particles=population.particles._replace(ancestor=places))

    def origins(self, moved: Population) -> Array:
        return moved.particles.ancestor
