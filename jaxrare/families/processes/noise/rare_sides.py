"""The rare sides of conditions that a step's noise decides, such as many draws that are high at once.

Splitting cannot follow such a condition, since it is decided within a step. So subset simulation weighs each side, over
the step's noise and the states that a search has met. Where plain draws would not take it, a law is fitted to the noise
that does. Every population then takes some of its draws from those laws.

A jump to the threshold within one step counts as a side too, and so does such a jump by way of each pole.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import log_ndtr, ndtri

from jaxrare.families.processes.dynamics import Dynamics, Path, Program
from jaxrare.families.processes.noise.side_laws import MOST_LAWS, NoiseLaw, fitted_law
from jaxrare.families.static.coverage.branches import Branch
from jaxrare.families.static.coverage.function import Evaluation
from jaxrare.families.static.coverage.subset import ARRIVED, NEGLIGIBLE, SubsetRun, SubsetRunner, pilot_task
from jaxrare.families.static.jaxprs import Source
from jaxrare.hardware.clock import Clock
from jaxrare.hardware.devices import Device
from jaxrare.numerics.logs import log_sum
from jaxrare.numerics.streams import fold_in
from jaxrare.paths.runner import member


@dataclass(frozen=True)
class _Tuning:
    # With fewer components, the control finds a jump by itself.
    many_components: int = 3
    # So many states are kept, with at most so many numbers.
    states: int = 4096
    most_numbers: int = 2**21
    # The particles of a population, and their moves at each stage.
    size: int = 512
    moves: int = 6
    # A side gets so many populations, and so many more if it needs a law: each may keep only some of the ways to it.
    first_runs: int = 2
    more_runs: int = 6
    # Half of them start far out, to cross the plateaus of a count.
    inflation: float = 3.0
    # They are pooled, but for those that found this much less than the others.
    log_disagreement: float = math.log(10)
    # Draws reach a side if so many of them would meet each of these shares of it.
    draws: tuple[int, ...] = 300, 5000
    shares: tuple[float, ...] = 0.8, 0.97
    # No side is begun after this work in rough nanoseconds, or this share of a time limit.
    most_work: float = 6e10
    most_share: float = 0.4


_TUNING = _Tuning()


class States(NamedTuple):
    """Weighted states along a last axis."""

    paths: Path
    times: np.ndarray
    log_weights: np.ndarray


class RareSides(NamedTuple):
    """The `laws` that were fitted, and the probability in a step of each side that is still `out_of_reach`. That is 1
    if the side could not be searched. The `negligible` ones were followed until they fell under the floor.
    """

    laws: list[NoiseLaw]
    out_of_reach: dict[int, float]
    negligible: set[int]


class _Side(NamedTuple):
    """A step takes it with the probability exp(`log_chance`). The `scores` are those of `_OneStep`, given that."""

    log_chance: float
    scores: np.ndarray

    def is_reached(self, laws: list[NoiseLaw]) -> bool:
        """By draws from the model's law or one of these, at the states that lead to it."""
        log_state_chance = min(math.log(2) + log_ndtr(-np.median(self.scores[:, 0])), 0)
        log_weights = np.zeros(len(self.scores))
        for law in laws:
            log_weights = np.minimum(log_weights, -law.log_densities(np, self.scores[:, 1:]).sum(axis=1))
        log_draws = np.quantile(log_weights, _TUNING.shares) + log_state_chance - self.log_chance
        return bool(np.all(log_draws < np.log(_TUNING.draws)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _OneStep:
    """A step as a function of normal scores. The first picks a state, by its place among the `edges`."""

    dynamics: Dynamics
    paths: Path
    times: Any
    edges: Any

    is_probability = True

    @property
    def size(self) -> int:
        return 1 + self.dynamics.program.size

    def tracked(self, branch: Branch, scores: Array) -> tuple[Evaluation, None]:
        place = jnp.searchsorted(self.edges, scores[0])
        path, time = member((self.paths, self.times), (..., place))
        gaps = _gaps_of(self.dynamics, path, time, scores[1:])
        return Evaluation(gaps[branch.number], jnp.float64(0), ()), None


def _gaps_of(dynamics: Dynamics, path: Path, time: Array, normals: Array) -> Array:
    """To the sides of the sites, and then to the jumps. A small divisor leads toward its pole long before it shows in
    the score.
    """
    stepped = dynamics.step(path, time, normals, jnp.uint64(0))
    shortfall = jnp.maximum(dynamics.above - stepped.path.score, 0)
    return jnp.hstack([stepped.gaps, shortfall, shortfall * (stepped.divisors + 1e-300)])


def sides_to_search(program: Program, rare: Sequence[int], has_instantons: bool) -> list[int]:
    """Of the `rare` sides of its sites, and of its jumps. The tails of single components are drawn from anyway."""
    plain_jump = 2 * len(program.sites)
    sides = [side for side in rare if program.sites[side // 2].reads_noise]
    if program.size >= _TUNING.many_components and not has_instantons:
        sides.append(plain_jump)
    if program.size > 1:
        sides += [plain_jump + 1 + number for number in range(len(program.poles))]
    return sides


def source_of_side(program: Program, side: int) -> Source | None:
    """None for the plain jump, which is the event itself."""
    return [*(site.source for site in program.sites for _ in range(2)), None, *program.poles][side]


@jax.jit
def _gaps_without_noise(dynamics: Dynamics, paths: Path, times: Array) -> Array:
    zeros = jnp.zeros(dynamics.program.size)
    return jax.vmap(lambda path, time: _gaps_of(dynamics, path, time, zeros), -1, -1)(paths, times)


class _SideSearch:
    def __init__(
        self, dynamics: Dynamics, met: States, log_floor: float, devices: Sequence[Device], clock: Clock
    ) -> None:
        numbers = sum(leaf[..., 0].size for leaf in met.paths.leaves)
        kept = np.linspace(0, len(met.times) - 1, min(_TUNING.states, _TUNING.most_numbers // numbers)).astype(int)
        self._dynamics, self._states = dynamics, member(met, (..., kept))
        self._gaps = np.asarray(clock.call(_gaps_without_noise, dynamics, self._states.paths, self._states.times))
        self._runner = SubsetRunner(_TUNING.size, _TUNING.moves, devices, clock)
        self._log_floor, self._deadline = log_floor, clock.deadline
        self.budget = clock.limit.budget(_TUNING.most_share, _TUNING.most_work)

    def runs(self, side: int, keys: np.ndarray) -> list[SubsetRun]:
        """One for each key."""
        # The nearest states come last, so that a high first score leads toward the side.
        order = np.argsort(-self._gaps[side], kind="stable")
        paths, times, log_weights = member(self._states, (..., order))
        weights = np.exp(log_weights - log_sum(log_weights))
        beyond = np.cumsum(weights[::-1])[::-1][1:]
        step = _OneStep(self._dynamics, paths, times, -ndtri(np.clip(beyond, 1e-300, 1 - 1e-16)))

        tasks = [pilot_task(Branch(side), inflation=each) for each in (1.0, _TUNING.inflation)] * (len(keys) // 2)
        runs = self._runner.run(step, tasks, keys, self._log_floor, self._deadline)
        self.budget.work -= sum(run.evaluations for run in runs) * self._dynamics.program.work
        return runs

    def arrived(self, runs: list[SubsetRun]) -> list[SubsetRun]:
        return [run for run in runs if run.end == ARRIVED and run.log_estimate > self._log_floor]


def _pooled(runs: list[SubsetRun]) -> _Side:
    log_chance = float(log_sum(np.array([run.log_estimate for run in runs]))) - math.log(len(runs))
    agreeing = [run.scores for run in runs if run.log_estimate > log_chance - _TUNING.log_disagreement]
    return _Side(log_chance, np.vstack(agreeing))


def _laws_for(side: _Side) -> list[NoiseLaw]:
    """One if that will do. Otherwise the noise is halved along its principal axis, as an absolute value needs."""
    noise = side.scores[:, 1:]
    if side.is_reached(whole := [fitted_law(noise)]):
        return whole
    centred = noise - noise.mean(axis=0)
    is_upper = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1] > 0
    return [fitted_law(half) for half in (noise[is_upper], noise[~is_upper]) if len(half)]


def search_sides(
    dynamics: Dynamics,
    met: States,
    sides: Sequence[int],
    floor: float,
    key_data: np.ndarray,
    devices: Sequence[Device],
    clock: Clock,
) -> RareSides:
    """A side is followed until its probability in a step is under the `floor`. Needs float64."""
    search, found = _SideSearch(dynamics, met, math.log(floor), devices, clock), RareSides([], {}, set())
    keys = {side: fold_in(fold_in(key_data, side), np.arange(_TUNING.first_runs + _TUNING.more_runs)) for side in sides}
    arrived = dict[int, list[SubsetRun]]()
    for side in sides:
        if search.budget.is_spent:
            found.out_of_reach[side] = 1.0
            continue
        runs = search.runs(side, keys[side][: _TUNING.first_runs])
        if arrivals := search.arrived(runs):
            arrived[side] = arrivals
        elif all(run.end in (ARRIVED, NEGLIGIBLE) for run in runs):
            found.negligible.add(side)

    for side, runs in sorted(arrived.items(), key=lambda each: -_pooled(each[1]).log_chance):
        if _pooled(runs).is_reached(found.laws):
            continue
        more = [] if search.budget.is_spent else search.runs(side, keys[side][_TUNING.first_runs :])
        pooled = _pooled(runs + search.arrived(more))
        laws = _laws_for(pooled)
        if len(found.laws) + len(laws) <= MOST_LAWS and pooled.is_reached(found.laws + laws):
            found.laws.extend(laws)
        else:
            found.out_of_reach[side] = math.exp(pooled.log_chance)
    return found
