"""A short search of a static model's branches at any values of its constants, within a traced program.

A part of the event that was negligible where a proposal was learned may matter at other values.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxrare.families.static.coverage.branches import Branch
from jaxrare.families.static.coverage.function import function_of, transform_of
from jaxrare.families.static.coverage.listing import Evaluator, listed_branches
from jaxrare.families.static.coverage.search import log_floor_for, tasks_for_whole
from jaxrare.families.static.coverage.subset import MOST_MOVES, Subset, Task, pilot_task
from jaxrare.families.static.model import form_of
from jaxrare.hardware.clock import Clock
from jaxrare.methods.differences import traced_model
from jaxrare.methods.gradients import Parametric
from jaxrare.methods.sources import run_population
from jaxrare.numerics.streams import path_seeds

_PARTICLES, _USUAL_STAGES = 256, 25
# The nearest branches are searched: at least so many, and more if they fit this work in rough nanoseconds.
_FEWEST_BRANCHES, _WORK = 16, 2e9


class MovingSearch:
    """Its points are in standard units, and have the density that they have in the first model. Needs float64."""

    def __init__(self, parametric: Parametric, key_data: np.ndarray) -> None:
        self._parametric, first = parametric, parametric(parametric.values)[0]
        # With the constants as arguments, the branches have the same numbers at all values.
        function = replace(function_of(first), function=Partial(self._value, parametric.values))
        evaluator = Evaluator(function, Clock())
        with np.errstate(all="ignore"):
            listed = listed_branches(evaluator, np.random.default_rng(key_data)) if evaluator.sites else []
        affordable = int(_WORK / (evaluator.cost * _PARTICLES * MOST_MOVES * _USUAL_STAGES))
        tasks = tasks_for_whole(function) + [each.task for each in listed[: max(affordable, _FEWEST_BRANCHES)]]
        self._function, self._transforms = evaluator.function, [transform_of(law) for law in first.inputs]
        self._tasks = jax.tree.map(lambda *each: np.stack(each), *(task._replace(schedule=None) for task in tasks))

    def _value(self, values: Array, /, *inputs: Any, **named: Any) -> Any:
        return traced_model(self._parametric, values).function(*inputs, **named)

    def __call__(self, values: Array, key_data: Array) -> tuple[Array, Array]:
        """The log of the probability of each part that was looked for, and a table of points for each."""
        model, first = traced_model(self._parametric, values), self._function
        transforms = tuple(each.moved_to(law) for each, law in zip(self._transforms, model.inputs, strict=True))
        level = None if first.level is None else jnp.float64(form_of(model).level)
        function = replace(first, transforms=transforms, function=Partial(self._value, values), level=level)

        def search(log_largest: Array, start: tuple[Task, Array]) -> tuple[Array, tuple[Array, Array]]:
            task, seed = start[0]._replace(schedule=pilot_task(Branch()).schedule), start[1]
            subset = Subset(function, log_floor_for(jnp, function, log_largest), MOST_MOVES)
            state = run_population(subset, _PARTICLES, seed, task)
            return jnp.maximum(log_largest, state.log_estimate), (state.log_estimate, state.population.shared.last.T)

        seeds = path_seeds(key_data, jnp.arange(len(self._tasks.unit)))
        log_parts, scores = lax.scan(search, jnp.float64(-jnp.inf), (self._tasks, seeds))[1]
        return log_parts, jax.vmap(jax.vmap(self._in_standard_units))(scores)

    def _in_standard_units(self, scores: Array) -> Array:
        parts = zip(self._transforms, jnp.split(scores, np.cumsum(self._function.sizes)[:-1]), strict=True)
        return jnp.concatenate([transform.in_standard_units(part) for transform, part in parts])
