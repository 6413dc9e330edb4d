"""A question about a listed chain, for a weighted ensemble. A state is a row of a table, and has no conditions."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from jaxrare.families.markov.coverage.space import (
    FORCED_EVERY,
    LEVELS,
    Dynamics,
    Legend,
    Position,
    Question,
    Step,
    scheduled,
)
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.problem import Problem, reduce_chain
from jaxrare.families.markov.questions.functional import PathFunctional, Readings, leaving_rates
from jaxrare.families.markov.questions.totals import Total, reduce_total
from jaxrare.families.markov.samplers.importance import likeliest_paths
from jaxrare.numerics.logs import log
from jaxrare.numerics.streams import Stream
from jaxrare.paths.status import HIT, MISS
from jaxrare.runtime.errors import InputError

# The states are also sorted by their numbers, into this many cells.
_BANDS = 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TableDynamics:
    """Row 2s of the table has the likely transitions of the state s, and row 2s + 1 its unlikely ones.

    Entries from `offsets[row]` on are a row's. The `ends` of their shares rise to 1, and `depth` halvings find one.
    An entry's `successor` is negative where the path ends. `levels` has a column for each state, the distance first.
    """

    offsets: Any
    ends: Any
    depth: Any
    successor: Any
    chance: Any
    gain: Any
    rate: Any
    levels: Any
    readings: Readings | None

    def step(self, states: Array, stream: Stream, forced: Array, is_first: Array) -> Step:
        row, uniform = 2 * states[0] + forced, stream.uniform()
        first, end = self.offsets[row], self.offsets[row + 1]

        def halve(_: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = span
            is_beyond = (self.ends[middle := (low + high) // 2] <= uniform) & (low < high)
            return jnp.where(is_beyond, middle + 1, low), jnp.where(is_beyond, high, middle)

        entry = lax.fori_loop(0, self.depth, halve, (first, jnp.maximum(end - 1, first)))[0]
        after, chance = self.successor[entry], jnp.where(end > first, self.chance[entry], 0.0)
        rate, readings = jax.tree.map(lambda column: column[states[0]], (self.rate, self.readings))
        return Step(jnp.maximum(after, 0)[None], chance, self.gain[entry], after >= 0, chance < 0, rate, readings)

    def position(self, xp: ModuleType, states: Any) -> Position:
        levels = self.levels[:, states[0]]
        return Position(levels[:1], levels[1:], xp.zeros(states.shape, "float32"), states)


class TableSpace:
    """`transitions` has each one's source, successor, probability and gain. `first` is the law of the start, and
    `to_target` minus the logarithm of the probability of each state's likeliest path to a gain.
    """

    legend, step_cost = Legend([], [], [], [[], []]), 250.0

    def __init__(
        self,
        question: Question,
        transitions: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
        first: np.ndarray,
        to_target: np.ndarray,
        rate: np.ndarray,
        readings: Readings | None = None,
        problem: Problem | None = None,
    ) -> None:
        self.question, self.problem, self._first, states = question, problem, first, len(first)
        source, successor, probability, gain = (column[transitions[2] > 0] for column in transitions)
        is_unlikely = probability * np.bincount(source)[source] * FORCED_EVERY < 1
        order = np.argsort(row := 2 * source + is_unlikely, kind="stable")
        offsets = np.append(0, np.cumsum(np.bincount(row, minlength=2 * states)))
        shares = np.where(is_unlikely, 1.0, probability)
        shares /= np.bincount(row, shares)[row]
        through = np.cumsum(shares[order])
        ends = through - np.append(0, through)[offsets[row[order]]]

        inner = successor >= 0
        costs = sparse.csr_array((1e-9 - log(probability[inner]), (source[inner], successor[inner])), (states, states))
        from_start = dijkstra(costs, indices=np.flatnonzero(first), min_only=True)
        # A level is a factor of 2 or more in the probability of the likeliest path.
        unit = max(np.nan_to_num(to_target[first.argmax()], posinf=0) / LEVELS, np.log(2))
        levels = [np.ceil(np.minimum(cost / unit, 2 * LEVELS)) for cost in (to_target, from_start)]
        levels.append(np.arange(states) * min(_BANDS / states, 1))

        depth = np.int32(int(np.diff(offsets).max()).bit_length())
        entries = successor[order].astype(np.int32), (probability / shares)[order], gain[order].astype(float)
        tables = offsets.astype(np.int32), ends, depth, *entries, rate, np.array(levels, np.int32), readings
        self.dynamics: Dynamics = TableDynamics(*jax.tree.map(_padded, tables))

    def first_particles(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Half of them by the law of the start and half evenly, so that an unlikely start has some."""
        shares = (self._first + (self._first > 0) / np.count_nonzero(self._first)) / 2
        states = np.searchsorted(np.cumsum(shares)[:-1], (np.arange(count) + random.random()) / count, side="right")
        return states[None].astype(np.int32), self._first[states] / shares[states] / count

    def fault(self, state: np.ndarray) -> InputError:
        raise AssertionError("A table is checked when it is made.")


def _padded(table: np.ndarray) -> np.ndarray:
    """To a power of 4, so that few sizes are compiled."""
    if not table.ndim:
        return table
    size = 4 ** max((table.shape[-1].bit_length() + 1) // 2, 6)
    return np.pad(table, [(0, 0)] * (table.ndim - 1) + [(0, size - table.shape[-1])], mode="edge")


def table_space(problem: Problem) -> TableSpace:
    timing, successor = problem.timing, problem.successor
    question = Question(is_probability=problem.reward is None)
    if timing is not None:
        question = Question(np.float64(timing.horizon), weak=timing.weak, is_about_lasting=timing.weak)
    gain = successor == -HIT if problem.reward is None else problem.reward * (successor != -MISS)
    first, rate = np.arange(problem.rows) == 0, np.ones(problem.rows) if timing is None else timing.rate
    transitions = problem.row, successor, problem.probability, gain
    to_target = np.nan_to_num(-likeliest_paths(problem), posinf=0)
    return TableSpace(question, transitions, first * 1.0, to_target, rate, problem=problem)


def chain_space(chain: Chain, asked: Reach | Total) -> TableSpace:
    return table_space(reduce_total(chain, asked) if isinstance(asked, Total) else reduce_chain(chain, asked))


def chain_functional_space(chain: Chain, functional: PathFunctional) -> TableSpace:
    entries, costs = chain.matrix.tocoo(), sparse.csr_array(chain.matrix.T)
    costs.data = 1e-9 - np.log(costs.data)
    paying = np.flatnonzero(functional.support)
    to_target = dijkstra(costs, indices=paying, min_only=True) if len(paying) else np.zeros(chain.states)
    question = scheduled(functional.schedule, chain.type == "dtmc", functional.is_probability)
    transitions = entries.row, entries.col, entries.data, np.zeros(entries.nnz)
    return TableSpace(question, transitions, chain.start, to_target, leaving_rates(chain), functional.readings)
