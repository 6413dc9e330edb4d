"""Runs the populations of a process to their ends, and keeps snapshots of those that are learned from."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.families.processes.dynamics import Dynamics, invalid_step
from jaxrare.families.processes.guide import Steered
from jaxrare.families.processes.noise.rare_sides import States
from jaxrare.families.processes.population import Record, Splitting, Task
from jaxrare.hardware.clock import Clock
from jaxrare.hardware.devices import Device, is_cpu
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.peers import passed
from jaxrare.smc.particles import State
from jaxrare.smc.runner import Runner, have_died_out

# A call takes so many snapshots. A population that is learned from keeps those of so many calls.
_SNAPSHOTS_IN_A_CALL, _CALLS = 8, 4
# In rough nanoseconds: of a call; of a particle's step beside the model's, and for each normal number; of its segment.
_CALL_WORK, _STEP_WORK, _NORMAL_WORK, _SEGMENT_WORK = 1.5e9, 60, 15, 150
# On a GPU, this many particles run side by side.
_GPU_PARTICLES = 2**17


class Snapshot(NamedTuple):
    """A population at some `time`, what each particle's descendants gained before the next snapshot, and the
    `ancestors` of the particles of that one.
    """

    state: Steered
    time: Any
    log_weights: Any
    gains: Any
    ancestors: Any


class Ended(NamedTuple):
    """A population that has ended, unless it was stopped `early`. If it was taped, `tape` has its snapshots along a
    first axis, `margins` a sample of those, and `variance` the relative variance of its estimate, roughly.
    """

    record: Record
    segments: int
    work: float
    early: bool
    tape: Snapshot | None = None
    margins: Any = None
    variance: float = math.nan

    @property
    def estimate(self) -> float:
        return float(self.record.gained)


def _snapshot(before: State, after: State) -> tuple[State, tuple[Snapshot, Array]]:
    """The later particles become the new ancestors."""
    (earlier, log_weights, then), (particles, _, record) = before.population, after.population
    snapshot = Snapshot(earlier.state, then.time, log_weights, record.by_ancestor, particles.ancestor)
    particles = particles._replace(ancestor=jnp.arange(len(log_weights), dtype=jnp.int32))
    record = record._replace(by_ancestor=jnp.zeros_like(log_weights))
    population = after.population._replace(particles=particles, shared=record)
    return after._replace(population=population), (snapshot, record.margins[:, ::16])


def step_work(dynamics: Dynamics) -> float:
    return dynamics.program.work + _STEP_WORK + _NORMAL_WORK * dynamics.program.size


class PopulationRunner:
    """Runs up to `width` populations of `size` particles at a time. Needs float64."""

    def __init__(
        self, size: int, devices: Sequence[Device], clock: Clock, most: int = _GPU_PARTICLES, taped: int | None = None
    ) -> None:
        """A GPU takes at `most` so many side by side. A tape may keep only so many `taped` particles."""
        per_device = 1 if is_cpu(devices[0]) else min(-(-_GPU_PARTICLES // size), most)
        self._runner = Runner(size, devices, clock, per_device, block=1, is_large=True, observer=_snapshot)
        self.size, self.width, self._taped = size, self._runner.width, taped or size

    def compile_ahead(self, model: Splitting, task: Task) -> None:
        self._runner.compile_ahead(model, task, _SNAPSHOTS_IN_A_CALL)

    def run(
        self, model: Splitting, tasks: Sequence[Task], keys: np.ndarray, deadline: float, expected: int | None = None
    ) -> list[Ended]:
        """They have one length of segment. With the number of segments that is `expected`, each keeps a tape."""
        ended = list[Ended]()
        for first in range(0, len(keys), self.width):
            batch = slice(first, first + self.width)
            ended += self._side_by_side(model, tasks[batch], keys[batch], deadline, expected)
        return ended

    def _side_by_side(
        self, model: Splitting, tasks: Sequence[Task], keys: np.ndarray, deadline: float, expected: int | None
    ) -> list[Ended]:
        segment_work = self.size * (int(tasks[0].segment) * step_work(model.dynamics) + _SEGMENT_WORK)
        states, tapes = self._runner.start(model, keys, tasks), list[list[Any]]()
        plan = [] if expected is None else _stops_for(expected, model.dynamics.program.steps is not None)
        stop = 0
        while (is_taped := len(tapes) < len(plan)) or not (have_died_out(states) or passed(deadline)):
            stride = max(int(_CALL_WORK / segment_work), 1)
            stops = plan[len(tapes)] if is_taped else [stop + stride] * _SNAPSHOTS_IN_A_CALL
            (states, seen), stop = self._runner.advance(model, states, stops), stops[-1]
            if is_taped:
                tapes.append(self._runner.each_of(seen, len(keys)))
        ended = []
        for place, state in enumerate(self._runner.each_of(states, len(keys))):
            segments = int(state.steps)
            ended.append(Ended(state.population.shared, segments, segments * segment_work, bool(state.is_alive)))
            if plan:
                tape, margins = jax.tree.map(lambda *parts: np.concatenate(parts), *(call[place] for call in tapes))
                kept = tape if self._taped == self.size else _thinned(tape, self._taped)
                ended[-1] = ended[-1]._replace(tape=kept, margins=np.hstack(margins), variance=_variance_of(tape))
        return ended


def _stops_for(segments: int, has_horizon: bool) -> list[list[int]]:
    """Without a horizon most paths are short, so the early snapshots are closer."""
    count = np.arange(1, _CALLS * _SNAPSHOTS_IN_A_CALL + 1)
    stops = np.maximum(count, np.ceil(segments * (count / count[-1]) ** (1 if has_horizon else 1.5)))
    return stops.astype(int).reshape(_CALLS, -1).tolist()


def _returns(tape: Snapshot) -> np.ndarray:
    """All that the descendants of each particle of each snapshot gained."""
    returns = [np.zeros(tape.gains.shape[1])]
    for own, ancestors in zip(tape.gains[::-1], tape.ancestors[::-1], strict=True):
        returns.append(own + np.bincount(ancestors, returns[-1], len(own)))
    return np.array(returns[:0:-1])


def _variance_of(tape: Snapshot) -> float:
    """From how few of the first particles made the gains (Chan and Lai, 2013)."""
    gains = _returns(tape)[0]
    return float(np.sum((gains / gains.sum()) ** 2)) if gains.any() else 1.0


def _thinned(tape: Snapshot, size: int) -> Snapshot:
    """With so many particles in each snapshot: half are spread evenly, and half by what their descendants gained.

    The lines of descent are lost, so each is given its descendants' gains as its own.
    """
    returns = _returns(tape)
    chances = returns / np.maximum(returns.sum(axis=1, keepdims=True), 1e-300) + 1 / returns.shape[1]
    chances /= chances.sum(axis=1, keepdims=True)
    places = np.array([np.searchsorted(np.cumsum(row), (np.arange(size) + 0.5) / size) for row in chances])

    def kept(leaf: np.ndarray) -> np.ndarray:
        return np.stack([snapshot[..., own] for snapshot, own in zip(leaf, places, strict=True)])

    copies, no_ancestor = size * kept(chances), np.full(places.shape, size, np.int32)
    log_weights = kept(tape.log_weights) - np.log(copies)
    return Snapshot(jax.tree.map(kept, tape.state), tape.time, log_weights, kept(returns) / copies, no_ancestor)


def states_met(populations: Sequence[Ended]) -> States:
    """Those on the tapes."""
    tape = jax.tree.map(lambda *parts: np.concatenate(parts), *(each.tape for each in populations))
    snapshots, places = np.nonzero(tape.log_weights > -math.inf)
    paths = jax.tree.map(lambda leaf: np.moveaxis(leaf[snapshots, ..., places], 0, -1), tape.state.path)
    return States(paths, tape.time[snapshots], tape.log_weights[snapshots, places])


def tape_shapes(first: Steered, populations: int, size: int) -> Snapshot:
    """Those of so many tapes together, for compiling ahead."""

    def shaped(dtype: Any, *shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((populations, _CALLS * _SNAPSHOTS_IN_A_CALL, *shape), dtype)

    state = jax.tree.map(lambda leaf: shaped(leaf.dtype, *leaf.shape, size), first)
    return Snapshot(state, shaped(np.int32), shaped(float, size), shaped(float, size), shaped(np.int32, size))


def refuse_faults(dynamics: Dynamics, ended: Ended, answer: float) -> None:
    """Particles go where the model all but never does, so a fault counts by its share of the rough `answer`."""
    record = ended.record
    if record.invalid > max(0.01 * max(answer, ended.estimate), 100 * record.task.floor):
        raise invalid_step(dynamics, record.culprit)
    if record.unfinished > 0.01 and dynamics.program.steps is None:
        raise InputError(
            f"Some paths may never end: after {int(record.time):,} steps, {min(record.unfinished, 1):.0%} of them have "
            "neither hit nor been avoided. Give steps, or an avoid that ends them. If they are only long, raise "
            "--time-limit or --max-steps."
        )
