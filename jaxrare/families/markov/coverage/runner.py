"""Repetitions of a weighted ensemble: each is one population, run until it has died out."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrare.families.markov.coverage.ensemble import LOG_UNIT, Approach, Ensemble
from jaxrare.families.markov.coverage.potential import Focus
from jaxrare.families.markov.coverage.space import FORCED_EVERY, LEVELS, Position, Space
from jaxrare.families.markov.coverage.value_tree import Examples, constant_tree
from jaxrare.families.markov.questions.functional import NEVER_STOPS
from jaxrare.families.markov.questions.totals import EndlessError
from jaxrare.hardware.clock import Clock
from jaxrare.hardware.devices import Device, is_cpu
from jaxrare.numerics.logs import ZERO, log
from jaxrare.runtime.peers import passed
from jaxrare.smc.particles import Population, State
from jaxrare.smc.runner import BLOCK, Runner, have_died_out

# In rough nanoseconds: of a call; between two snapshots; for a step beside its particles; for a particle and a margin.
_CALL_WORK, _STRIDE_WORK, _STEP_WORK, _MARGIN_WORK = 1.5e9, 3e8, 1e5, 25
# On a GPU, this many particles run side by side.
_GPU_PARTICLES = 2**17
# A repetition that learns shows its population to the host this often, each time that its steps grow e-fold.
_SNAPSHOTS = 24
# A call takes at most so many snapshots, with so many numbers in all.
_SNAPSHOTS_IN_A_CALL, _NUMBERS_IN_A_CALL = 48, 2**21
_MOST_EXAMPLES, _MOST_NUMBERS = 40_000, 2e6
_RARE = 3e-3


class EnsembleRepetition(NamedTuple):
    """The estimate is unbiased if the repetition `has_ended`. `steps` are those of all particles, and `work` is in
    rough nanoseconds. `causes` are those of its record, as shares. Its `approach` has the logs of weights, and one
    matters if it is above exp(`log_floor`) times the answer.
    """

    log_estimate: float
    has_ended: bool
    steps: int
    work: float
    causes: np.ndarray
    approach: Approach
    log_floor: float
    examples: Examples | None = None
    # For each margin, the share of the steps of gaining paths that are at its rare levels.
    at_rare_levels: Any = None


class Limits(NamedTuple):
    """On one repetition."""

    steps: int
    work: float
    deadline: float


class _Snapshot(NamedTuple):
    """A population, its `gains` in the next so many `steps`, and the `ancestors` of those who live after them."""

    states: np.ndarray
    time_left: np.ndarray
    log_weights: Any
    steps: Any
    gains: np.ndarray
    ancestors: np.ndarray


def first_ensemble(space: Space) -> Ensemble:
    """It follows every margin, and knows no value."""
    margins = len(space.legend.readers)
    focus = Focus(np.arange(margins, dtype=np.int32), np.int32(margins), constant_tree(), np.float64(0))
    return Ensemble(space.dynamics, space.question, focus, np.float64(0), np.True_)


class EnsembleRunner:
    """Runs up to `width` repetitions of about `size` particles at a time. Needs float64."""

    def __init__(self, space: Space, size: int, devices: Sequence[Device], clock: Clock) -> None:
        self.space, self.size = space, size + -size % FORCED_EVERY
        per_device = 1 if is_cpu(devices[0]) else -(-_GPU_PARTICLES // size)
        self._runner = Runner(self.size, devices, clock, per_device, is_large=True, observer=_snapshot)
        self.width = self._runner.width

    def run(self, model: Ensemble, keys: np.ndarray, limits: Limits, learns: bool = False) -> list[EnsembleRepetition]:
        """One for each key. Those of a run that `learns` have examples of the value."""
        batches = (keys[first : first + self.width] for first in range(0, len(keys), self.width))
        return [repetition for batch in batches for repetition in self._side_by_side(model, batch, limits, learns)]

    def task(self, key_data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        states, weights = self.space.first_particles(self.size, np.random.default_rng(key_data))
        return states, log(weights)

    def _side_by_side(
        self, model: Ensemble, keys: np.ndarray, limits: Limits, learns: bool
    ) -> list[EnsembleRepetition]:
        firsts = [self.task(key) for key in keys]
        states = self._runner.start(model, keys, firsts)
        step_work = _STEP_WORK + self.size * (self.space.step_cost + _MARGIN_WORK * int(model.focus.count))
        most_steps = math.ceil(min(limits.steps, limits.work / step_work))
        count = int(np.clip(_NUMBERS_IN_A_CALL // (self.width * firsts[0][0].size), 1, _SNAPSHOTS_IN_A_CALL))
        steps, snapshots = 0, [list[_Snapshot]() for _ in keys]
        while True:
            stops = _next_stops(steps, most_steps, count, step_work, learns)
            (states, seen), steps = self._runner.advance(model, states, stops), stops[-1]
            for own, taken in zip(snapshots, self._runner.each_of(seen, len(keys)) if learns else (), strict=False):
                own += (_Snapshot(*(part[place].copy() for part in taken)) for place in np.flatnonzero(taken.steps))
            is_over = have_died_out(states) or steps >= most_steps or passed(limits.deadline)
            if is_over or self._is_hopeless(states, steps / most_steps):
                break
        ended = self._runner.each_of(states, len(keys))
        repetitions = [self._repetition_of(model, state, step_work) for state in ended]
        if not learns:
            return repetitions
        return [
            _with_examples(each, model, own) if own else each for each, own in zip(repetitions, snapshots, strict=True)
        ]

    def _is_hopeless(self, states: State, spent: float) -> bool:
        """Whether so little of a time bound has passed that the steps which are allowed cannot reach its end."""
        horizon = self.space.question.horizon
        if not horizon:
            return False
        particles, log_weights, _ = states.population
        progress = 1 - np.asarray(particles.time_left)[np.asarray(log_weights) > ZERO].mean() / horizon
        return bool(spent > 0.1 and spent > 2 * progress)

    def _repetition_of(self, model: Ensemble, state: State, step_work: float) -> EnsembleRepetition:
        _, record, _ = state.population.shared
        if record.fault.was_invalid:
            raise self.space.fault(record.fault.state)
        if record.largest_gain == math.inf:
            raise EndlessError(NEVER_STOPS)
        approach = record.approach._replace(weight=log(record.approach.weight) - LOG_UNIT)
        log_floor = float(log(model.negligible_share(np, record)))
        steps, causes = int(state.steps), record.causes / max(record.causes.sum(), 1e-300)
        has_ended = not state.is_alive
        return EnsembleRepetition(
            float(state.log_estimate),
            has_ended,
            steps * self.size,
            steps * step_work,
            causes,
            approach,
            log_floor,
        )


def _next_stops(steps: int, most_steps: int, count: int, step_work: float, learns: bool) -> list[int]:
    """The steps at which a call takes its snapshots. Once it has had its work, the last is repeated."""
    stops, last = [], min(steps + _CALL_WORK / step_work, most_steps)
    for _ in range(count):
        if steps < last:
            stride = min(steps / _SNAPSHOTS if learns else math.inf, _STRIDE_WORK / step_work)
            # An odd number of steps, since a chain may alternate between two sets of states.
            steps = min(steps + BLOCK * (int(stride / BLOCK) | 1), most_steps)
        stops.append(steps)
    return stops


def _snapshot(before: State, after: State) -> tuple[State, _Snapshot]:
    """The later particles become the new ancestors."""
    particles, log_weights, (tables, record, salt) = after.population
    earlier, earlier_log_weights, _ = before.population
    steps = after.steps - before.steps
    snapshot = _Snapshot(
        earlier.states, earlier.time_left, earlier_log_weights, steps, record.ancestors, particles.ancestor
    )
    particles = particles._replace(ancestor=jnp.arange(len(log_weights), dtype=jnp.int32))
    shared = tables, record._replace(ancestors=jnp.zeros_like(log_weights)), salt
    return after._replace(population=Population(particles, log_weights, shared)), snapshot


def _with_examples(
    repetition: EnsembleRepetition, model: Ensemble, snapshots: Sequence[_Snapshot]
) -> EnsembleRepetition:
    """A snapshot stands for each of its steps."""
    gains, later = list[np.ndarray](), np.zeros(len(snapshots[0].gains))
    for snapshot in reversed(snapshots):
        later = snapshot.gains + np.bincount(snapshot.ancestors, later, len(later))
        gains.append(later * snapshot.steps)
    gained = np.concatenate(gains[::-1])
    weights = np.concatenate([np.exp(each.log_weights + LOG_UNIT) * each.steps for each in snapshots])

    # Neighbours have alike potentials, so an even choice of them loses little. Those that gained are fewer.
    most, kept = min(_MOST_EXAMPLES, int(_MOST_NUMBERS / len(model.focus.margins))) // 2, list[np.ndarray]()
    for places in (np.flatnonzero(gained > 0), np.flatnonzero((gained == 0) & (weights > 0))):
        kept.append(places[:: (stride := len(places) // most + 1)])
        weights[kept[-1]], gained[kept[-1]] = stride * weights[kept[-1]], stride * gained[kept[-1]]
    places = np.concatenate(kept)
    states, time_left = (np.concatenate([each[part] for each in snapshots], -1)[..., places] for part in (0, 1))
    with np.errstate(all="ignore"):
        position = model.dynamics.position(np, states)
        examples = Examples(model.features(np, position, time_left), weights[places], gained[places])
        return repetition._replace(examples=examples, at_rare_levels=_at_rare_levels(position, examples))


def _at_rare_levels(position: Position, examples: Examples) -> np.ndarray:
    """A level is rare if it has little of the weight at its distance."""
    distance, shares = position.distances.min(axis=0), examples.gains / max(examples.gains.sum(), 1e-300)
    as_far, found = np.bincount(distance, examples.weights)[distance], []
    for levels in position.levels:
        _, cell = np.unique(levels.astype(np.int64) * (2 * LEVELS + 1) + distance, return_inverse=True)
        found.append(shares[np.bincount(cell, examples.weights)[cell] < _RARE * as_far].sum())
    return np.array(found)
