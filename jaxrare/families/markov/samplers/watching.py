"""Where a sampler's path is in the model, and when. Each sampler keeps that in a state of its own."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrare.families.markov.samplers.dominant import DominantSampler
from jaxrare.families.markov.samplers.following import Following
from jaxrare.families.markov.samplers.log_linear import LogLinear
from jaxrare.families.markov.samplers.time_table import PowerSeries, TimeTable
from jaxrare.paths.sampler import Sampler, Step
from jaxrare.paths.status import RUNNING


def jump_in(sampler: Sampler, before: Any, step: Step, timed: bool) -> tuple[Array, Array | None]:
    """Whether the model made a jump in this step, and if it is `timed`, the time that passed.

    A step may only wait, or draw a jump that comes too late.
    """
    is_following = isinstance(sampler, Following)
    if not timed:
        return (step.status == RUNNING) | (not is_following), None
    earlier, later = (_time_left(sampler, each) for each in (before, step.state))
    jumped = step.status == RUNNING if is_following else later > 0
    if isinstance(table := getattr(sampler, "inside", sampler), TimeTable | LogLinear):
        jumped &= step.transition != table.waiting
    return jumped, earlier - jnp.where(later > 0, later, 0.0)


def _time_left(sampler: Sampler, state: Any) -> Array:
    if isinstance(sampler, DominantSampler):
        return state[0][1]
    if isinstance(sampler, Following):
        return state[1]
    return jnp.exp(state[1]) if isinstance(sampler, PowerSeries) else state[-1]
