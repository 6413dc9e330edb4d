"""The log-ratio and the scores of one step of some rules. Several paths are on the last axis.

The weights are differenced in many numbers at once: those that no one weight reads together share a colour (Curtis,
Powell and Reid, 1974). So the work hardly grows with the number of constants.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.families.markov.analysis.lanewise import KERNEL, total_of
from jaxrare.families.markov.expressions.stacked import Stacked, Values, stack_up
from jaxrare.families.markov.gradients.numbers import SHIFT, Numbers, weight_slope
from jaxrare.families.markov.models.rules import Rules, variables_of
from jaxrare.hardware.backends import stored
from jaxrare.numerics.arrays import Leaf, quick_log
from jaxrare.numerics.rows import RowSums, column


class _Structure(NamedTuple):
    """The program gives the "weights", and the "updates" of the writes, which are as for `ArrayRules`."""

    names: tuple[str, ...]
    program: Stacked
    writers: RowSums
    written: RowSums
    is_continuous: bool


class _Offers(NamedTuple):
    """For each transition of a state: its `usual` weight, its weight `now`, and whether it `moves`. `updates` are for
    each write.
    """

    usual: Array
    now: Array
    moves: Array
    updates: Array

    def totals(self, counts: Array) -> tuple[Array, Array]:
        """Of the usual weights and of those now."""
        return total_of(jnp.where(counts, self.usual, 0.0)), total_of(jnp.where(counts, self.now, 0.0))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RuleScores:
    """Paths were drawn for the `usual` numbers. `tables` has the numbers that take their place, and their slopes if any
    are wanted. The program reads those at some `places`.

    For each colour, `is_shifted` marks its numbers, and `read_by` has the one that each weight reads, if any.
    """

    usual: Leaf
    tables: tuple[Leaf, Leaf | None]
    places: Leaf
    is_shifted: Leaf
    read_by: Leaf
    structure: _Structure = field(metadata={"static": True})

    @property
    def width(self) -> int:
        return 1 if self.tables[1] is None else 1 + self.tables[1].shape[-1]

    def of_jump(self, before: Array, after: Array, jumped: Array, spent: Array | None, sees_loops: Any = True) -> Array:
        """Unless it `sees_loops`, these are of the path without its self-loops."""
        offers, time = self._offers(before), self.tables[0][-1]
        counts, is_taken = offers.moves | sees_loops, self._leading(offers, before, after)
        # A longer time bound is the same as faster rates.
        stretch = time / self.usual[-1]
        (usual, chosen), (usual_total, total) = offers.totals(is_taken), offers.totals(counts)
        if spent is None:
            log_ratio = jnp.where(jumped, quick_log(chosen / usual * (usual_total / total)), 0.0)
            exposure, by_time = jumped / total, 0 * total
        else:
            log_ratio = jnp.where(jumped, quick_log(stretch * chosen / usual), 0.0)
            log_ratio -= spent * (stretch * total - usual_total)
            exposure, by_time = spent * stretch, (jumped - spent * stretch * total) / time
        by_weight = jnp.where(is_taken & jumped, 1 / chosen, 0.0) - counts * exposure
        return self._with_scores(before, offers, log_ratio, by_weight, by_time)

    def of_stay(self, state: Array, sees_loops: Any = True) -> Array:
        """The same for the mean time until the next step, in place of a density."""
        offers = self._offers(state)
        counts = offers.moves | sees_loops
        usual_total, total = offers.totals(counts)
        ratio, by_weight = usual_total / total, -(counts / total)
        if not self.structure.is_continuous:
            # The weights of a DTMC are shares of their sum.
            usual_sum, new_sum = total_of(offers.usual), total_of(offers.now)
            ratio, by_weight = ratio * new_sum / usual_sum, by_weight + 1 / new_sum
        return self._with_scores(state, offers, quick_log(ratio), by_weight, 0 * total)

    def _values(self, numbers: Leaf, state: Array) -> Values:
        return Values(KERNEL, self.structure.program, jnp.asarray(numbers)[self.places], state)

    def _weights(self, numbers: Leaf, state: Array) -> Array:
        return stored(self._values(numbers, state).rows("weights", "float64"))

    def _offers(self, state: Array) -> _Offers:
        updates = self._values(self.usual, state).rows("updates", "float64")
        moves = self._for_each_transition(updates != self.structure.written.spread(state)) > 0
        return _Offers(self._weights(self.usual, state), self._weights(self.tables[0], state), stored(moves), updates)

    def _leading(self, offers: _Offers, before: Array, after: Array) -> Array:
        """The transitions that write every variable that differs, and each with its value `after`."""
        of_writes, differs = self.structure.written.spread, before != after
        writes_all = self._for_each_transition(of_writes(differs)) == KERNEL.sum(differs, axis=0)
        return stored(writes_all & (self._for_each_transition(offers.updates != of_writes(after)) == 0))

    def _for_each_transition(self, flags: Array) -> Array:
        """The number of its writes that are flagged."""
        return self.structure.writers(KERNEL, flags.astype(jnp.int32))

    def _with_scores(self, state: Array, offers: _Offers, log_ratio: Array, by_weight: Array, by_time: Array) -> Array:
        """From the slopes of the log-ratio in each weight, and in the time bound."""
        (numbers, slopes), is_moving = self.tables, KERNEL.any(offers.moves & (offers.usual > 0), axis=0)
        # The sample has no path through a transition that was not enabled.
        is_supported = KERNEL.all((offers.now > 0) == (offers.usual > 0), axis=0)
        log_ratio = jnp.where(is_supported, jnp.where(is_moving, log_ratio, 0.0), jnp.nan)[None]
        if slopes is None:
            return log_ratio

        shifts, scores = SHIFT * jnp.where(numbers == 0, 1.0, jnp.abs(numbers)), column(slopes[-1], state) * by_time
        for is_shifted, read in zip(self.is_shifted, self.read_by, strict=True):
            up, down = (self._weights(numbers + jnp.where(is_shifted, each, 0.0), state) for each in (shifts, -shifts))
            terms = jnp.where(up == down, 0.0, by_weight * weight_slope(jnp, up, down, column(shifts[read], state)))
            scores += _chained(jnp.where(read[:, None] >= 0, jnp.asarray(slopes)[read], 0.0), stored(terms))
        return jnp.concatenate([log_ratio, jnp.where(is_moving, scores, 0.0)])


def _chained(slopes: Array, terms: Array) -> Array:
    """From a term for each weight to one for each constant. A NaN spoils only the constants that move its weight."""
    is_spoiled = jnp.tensordot(1.0 * (slopes != 0), 1.0 * jnp.isnan(terms), (0, 0)) > 0
    return jnp.where(is_spoiled, jnp.nan, jnp.tensordot(slopes, jnp.where(jnp.isnan(terms), 0.0, terms), (0, 0)))


def rule_scores(numbers: Numbers, rules: Rules, moves: np.ndarray, tables: Any) -> RuleScores:
    """The `rules` are the model's, or some of their actions. `moves` marks the numbers that have slopes."""
    transitions, names = numbers.transitions_of(rules), tuple(variables_of(rules))
    writes = [(number, name, new) for number, each in enumerate(transitions) for name, new in each.updates.items()]
    weights, updates = [each.weight for each in transitions], [new for _, _, new in writes]
    structure = _Structure(
        names,
        stack_up({"weights": weights, "updates": updates}, names)[0],
        RowSums([number for number, _, _ in writes], len(transitions)),
        RowSums([names.index(name) for _, name, _ in writes], len(names)),
        rules.type == "ctmc",
    )
    reads = [[place for place in numbers.places_read_by([weight]) if moves[place]] for weight in weights]
    places = np.array([*numbers.places_read_by([*weights, *updates]), 0])
    return RuleScores(numbers.values, tables, places, *_coloured(reads, len(moves)), structure)


def _coloured(reads: list[list[int]], count: int) -> tuple[np.ndarray, np.ndarray]:
    """`is_shifted` and `read_by`, from the numbers that each weight reads. Each gets the first colour that is free."""
    readers = dict[int, list[int]]()
    for weight, places in enumerate(reads):
        for place in places:
            readers.setdefault(place, []).append(weight)
    read_by = [np.full(len(reads), -1)]
    for place, weights in readers.items():
        if (free := next((row for row in read_by if np.all(row[weights] < 0)), None)) is None:
            read_by.append(free := np.full(len(reads), -1))
        free[weights] = place
    return np.array([np.isin(np.arange(count), row) for row in read_by]), np.array(read_by)
