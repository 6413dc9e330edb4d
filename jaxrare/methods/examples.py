"""Examples of a run's hits. A fresh sample is resampled by its weights, so they follow the law of the hits."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare.hardware.clock import Clock
from jaxrare.methods.path_plan import weights_by_block
from jaxrare.methods.sources import Populations, Sampled
from jaxrare.numerics.logs import ZERO, log_sum
from jaxrare.numerics.streams import Stream, fold_in, path_seeds, stream_at
from jaxrare.paths.checks import leaves_of
from jaxrare.paths.runner import member
from jaxrare.paths.sampler import Step
from jaxrare.report.examples import Example
from jaxrare.runtime.errors import InputError
from jaxrare.smc.genealogy import Lineage, ancestral_lines, drawn_by_weight
from jaxrare.trust.intervals import Sample

# A longer path is thinned to so many points.
MOST_POINTS = 1000
# The sample has so many effective paths for each example, but at most so many times the run's own.
_CHOICE, _MOST_GROWTH = 20, 4
# Populations are as many as the examples, within these limits and this work in rough nanoseconds.
_FEWEST_POPULATIONS, _MOST_POPULATIONS, _POPULATION_WORK = 2, 64, 2e9
STEP, TIME = "step", "time"


class Wanted(NamedTuple):
    """So many examples, with this key, of a run that had this `sample`."""

    count: int  # type: ignore[assignment]
    key_data: np.ndarray
    sample: Sample

    @property
    def random(self) -> np.random.Generator:
        return np.random.default_rng(self.key_data)


class Watcher(NamedTuple):
    """What is seen of a path: at its `first` state, and `after` a step. That takes what was seen before, the state
    before, the step and its random numbers.
    """

    first: Callable[[Any], Any]
    after: Callable[[Any, Any, Step, Stream], Any]


def watching(read: Callable[[Any], Any]) -> Watcher:
    """For what can be read from a state alone."""
    return Watcher(read, lambda seen, before, step, stream: read(step.state))


def _no_hit() -> InputError:
    return InputError("No path of a fresh sample hit, so there is no example. Estimate with more paths.")


def chosen_hits(source: Sampled, wanted: Wanted) -> tuple[Array, np.ndarray]:
    """Their seeds and their steps. Each block of paths takes over its share of the choices."""
    sample, random = wanted.sample, wanted.random
    paths = min(_CHOICE * wanted.count * (1 + np.nan_to_num(sample.rel_error) ** 2), _MOST_GROWTH * sample.paths)
    paths = math.ceil(max(paths, _CHOICE * wanted.count))
    (numbers, steps), log_total, first = np.zeros((2, wanted.count), int), ZERO, 0
    for block in weights_by_block(source.sampler, wanted.key_data, source.settings, Clock(), paths):
        if (log_block := float(log_sum(block.log_weights))) > ZERO:
            log_total = float(np.logaddexp(log_total, log_block))
            is_taken = random.random(wanted.count) < math.exp(log_block - log_total)
            chosen = drawn_by_weight(block.log_weights, int(is_taken.sum()), random)
            numbers[is_taken], steps[is_taken] = first + chosen, block.steps[chosen]
        first += len(block.steps)
    if log_total == ZERO:
        raise _no_hit()
    return path_seeds(wanted.key_data, jnp.asarray(numbers)), steps


def first_streams(source: Sampled, wanted: Wanted) -> Stream:
    """For hits that take one step."""
    return stream_at(chosen_hits(source, wanted)[0], jnp.zeros(wanted.count, jnp.int32))


def replayed_hits(source: Sampled, watcher: Watcher, wanted: Wanted) -> list[tuple[np.ndarray, Any]]:
    return replayed(source.sampler, watcher, stream_at, *chosen_hits(source, wanted))


def replayed(
    sampler: Any, watcher: Watcher, stream_of: Callable[[Any, Array], Stream], seeds: Any, steps: np.ndarray
) -> list[tuple[np.ndarray, Any]]:
    """For each path, the steps after which it was seen, and what was seen then along a first axis.

    `stream_of` gives a step's random numbers, from the path's `seeds` and the step's number.
    """
    strides, points = -(-steps // MOST_POINTS), min(int(steps.max()), MOST_POINTS)

    def replay(sampler: Any, seed: Any, steps: Array, stride: Array) -> Any:
        def one_step(time: Array, so_far: tuple[Any, Any]) -> tuple[Any, Any]:
            step = sampler.step(so_far[0], stream := stream_of(seed, time.astype(jnp.int32)))
            later = step.state, watcher.after(so_far[1], so_far[0], step, stream)
            return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), later, so_far)

        def to_next_point(so_far: tuple[Any, Any], point: Array) -> tuple[Any, Any]:
            return lax.fori_loop(point * stride, jnp.minimum((point + 1) * stride, steps), one_step, so_far), so_far[1]

        first = jax.tree.map(jnp.asarray, (sampler.start(), watcher.first(sampler.start())))
        return lax.scan(to_next_point, first, jnp.arange(points + 1))[1]

    tapes = jax.device_get(jax.jit(jax.vmap(replay, (None, 0, 0, 0)))(sampler, seeds, steps, strides))
    times = [np.append(np.arange(0, length, stride), length) for length, stride in zip(steps, strides, strict=True)]
    return [(each, member(tapes, np.s_[number, : len(each)])) for number, each in enumerate(times)]


def whole_lines(source: Populations, lineage: Lineage, wanted: Wanted) -> list[Any]:
    """For each hit, what was seen at the start and after each move of its population, along a first axis."""
    work = source.step_work * source.size * wanted.sample.steps / wanted.sample.paths
    count = int(np.clip(min(_POPULATION_WORK / max(work, 1), wanted.count), _FEWEST_POPULATIONS, _MOST_POPULATIONS))
    tasks = [source.task(key) for key in fold_in(wanted.key_data, np.arange(count))]
    if not (lines := ancestral_lines(source.model, lineage, source.size, tasks, wanted.count, wanted.random)):
        raise _no_hit()
    return lines


def lines_of_hits(source: Populations, lineage: Lineage, wanted: Wanted) -> list[tuple[np.ndarray, Any]]:
    """As `replayed`, where a step is a move of the population."""

    def thinned(line: Any) -> tuple[np.ndarray, Any]:
        last = len(jax.tree.leaves(line)[0]) - 1
        kept = np.append(np.arange(0, last, -(-last // MOST_POINTS)), last)
        return kept, member(line, kept)

    return list(map(thinned, whole_lines(source, lineage, wanted)))


def examples_of_states(source: Sampled, wanted: Wanted) -> tuple[str, list[Example]]:
    """For a sampler of which nothing more is known."""
    hits = replayed_hits(source, watching(lambda state: state), wanted)
    return STEP, [Example(steps, dict(leaves_of(states, "state"))) for steps, states in hits]
