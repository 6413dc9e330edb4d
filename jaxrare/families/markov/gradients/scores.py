"""The likelihood ratio of a path under other values of the constants, and its score: the slope of the log of that.

The slope of a probability is the mean of a hit's weight times its score, whatever the proposal (Glynn, 1990).
A step has the density p(x, y); or under a time bound T, λ(x, y) exp(−δ λ(x)) for a jump after δ, with every rate
scaled by T.
"""

import operator
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.families.markov.gradients.numbers import Transitions, Weight, chained
from jaxrare.families.markov.samplers.following import Phases, Weighed
from jaxrare.families.markov.samplers.rule_sampler import variables_in
from jaxrare.families.markov.samplers.watching import jump_in
from jaxrare.numerics.arrays import Leaf, quick_log
from jaxrare.numerics.streams import Stream
from jaxrare.paths.sampler import Sampler, Step


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EntryScores:
    """For a matrix. A place is a row. `tables` has a row for the jump by each entry, and one for a unit of time in each
    place.
    """

    successor: Leaf
    tables: tuple[Leaf, Leaf]

    @property
    def width(self) -> int:
        return self.tables[0].shape[-1]

    def start(self, inner: object) -> Any:
        return jnp.int32(0)

    def __call__(self, place: Array, step: Step, jumped: Array, spent: Array | None) -> tuple[Any, Array]:
        jumps, holding = map(jnp.asarray, self.tables)
        added = jnp.where(jumped, jumps[step.transition], 0.0)
        return jnp.asarray(self.successor)[step.transition], added if spent is None else added - spent * holding[place]


Variables = dict[str, Array]


class _Offers(NamedTuple):
    """For each transition of a state: its `usual` weight, its `weight` now, whether it `moves`, and its `updates`."""

    usual: Array
    weights: Array
    moves: Array
    updates: list[Variables]

    def leading(self, place: Variables, there: Variables) -> Array:
        """Those that change just the variables that differ, and to their values `there`."""
        differs = {name: (there[name] != place[name]).astype(jnp.int32) for name in place}
        count = sum(differs.values())

        def leads(updates: Variables) -> Array:
            changes_all = sum(differs[name] for name in updates) == count
            return reduce(operator.and_, (new == there[name] for name, new in updates.items()), changes_all)

        return jnp.stack([leads(each) for each in self.updates])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RuleScores:
    """A place is the variables. Paths were drawn for the `usual` numbers. `tables` has the numbers that take their
    place, and the slopes of those at the places that `move`, if any are wanted. Only some `weights` read them.

    If the paths run on a table, `listed` has the variables at the start, and after each entry.
    """

    usual: Leaf
    listed: tuple[Variables, Variables] | None
    tables: tuple[Leaf, Leaf | None]
    names: tuple[str, ...] = field(metadata={"static": True})
    transitions: Transitions = field(metadata={"static": True})
    weights: tuple[Weight, ...] = field(metadata={"static": True})
    move: tuple[int, ...] = field(metadata={"static": True})
    is_continuous: bool = field(metadata={"static": True})

    @property
    def width(self) -> int:
        return 1 if self.tables[1] is None else 1 + self.tables[1].shape[-1]

    def start(self, inner: object) -> Variables:
        variables = variables_in(inner) if self.listed is None else self.listed[0]
        return {name: jnp.int32(variables[name]) for name in self.names}

    def __call__(self, place: Variables, step: Step, jumped: Array, spent: Array | None) -> tuple[Variables, Array]:
        if self.listed is None:
            there = self.start(step.state)
        else:
            there = {name: column[step.transition] for name, column in self.listed[1].items()}
        return there, self.of_jump(place, there, jumped, spent)

    def of_jump(
        self, place: Variables, there: Variables, jumped: Array, spent: Array | None, sees_loops: Any = True
    ) -> Array:
        """The log-ratio and the scores. Unless it `sees_loops`, they are those of the path without its self-loops."""
        offers, time = self._offers(place), self.tables[0][-1]
        counts, is_taken, stretch = offers.moves | sees_loops, offers.leading(place, there), time / self.usual[-1]
        chosen, usual = (_total(is_taken, each) for each in (offers.weights, offers.usual))
        total, usual_total = (_total(counts, each) for each in (offers.weights, offers.usual))
        if spent is None:
            log_ratio = jnp.where(jumped, quick_log(chosen / usual * (usual_total / total)), 0.0)
            exposure, by_time = jumped / total, 0 * total
        else:
            log_ratio = jnp.where(jumped, quick_log(stretch * chosen / usual), 0.0)
            log_ratio -= spent * (stretch * total - usual_total)
            exposure, by_time = spent * stretch, (jumped - spent * stretch * total) / time
        by_weight = jnp.where(is_taken & jumped, 1 / chosen, 0.0) - counts * exposure
        return self._with_scores(place, offers, log_ratio, by_weight, by_time)

    def of_stay(self, place: Variables, sees_loops: Any = True) -> Array:
        """The same for the mean time until the next step, in place of a density."""
        offers = self._offers(place)
        counts = offers.moves | sees_loops
        total, usual_total = (_total(counts, each) for each in (offers.weights, offers.usual))
        ratio, by_weight = usual_total / total, -(counts / total)
        if not self.is_continuous:
            # The weights of a DTMC are shares of their sum.
            ratio, by_weight = ratio * offers.weights.sum() / offers.usual.sum(), by_weight + 1 / offers.weights.sum()
        return self._with_scores(place, offers, quick_log(ratio), by_weight, 0 * total)

    def _offers(self, place: Variables) -> _Offers:
        usual, updates = zip(*self.transitions.at(jnp, self.usual, place), strict=True)
        changed = {each.transition: each.at(jnp, self.tables[0], place) for each in self.weights}
        weights = [changed.get(number, own) for number, own in enumerate(usual)]
        moves = [reduce(operator.or_, (new != place[name] for name, new in each.items()), False) for each in updates]
        return _Offers(jnp.array(usual, float), jnp.array(weights, float), jnp.array(moves), list(updates))

    def _with_scores(
        self, place: Variables, offers: _Offers, log_ratio: Array, by_weight: Array, by_time: Array
    ) -> Array:
        """From the slopes of the log-ratio in each weight, and in the time bound."""
        (values, slopes), is_moving = self.tables, jnp.any(offers.moves & (offers.usual > 0))
        # The sample has no path through a transition that was not enabled.
        is_supported = jnp.all((offers.weights > 0) == (offers.usual > 0))
        added = jnp.where(is_moving, log_ratio, 0.0)[None] + jnp.where(is_supported, 0.0, jnp.nan)
        if slopes is None:
            return added

        by_number = dict.fromkeys(self.move[:-1], 0.0) | {self.move[-1]: by_time}
        for each in self.weights:
            for number, slope in each.slopes(jnp, values, place):
                by_number[number] += by_weight[each.transition] * slope
        return jnp.append(added, chained(jnp, jnp.where(is_moving, jnp.stack(list(by_number.values())), 0.0), slopes))


def _total(counts: Array, weights: Array) -> Array:
    return jnp.sum(jnp.where(counts, weights, 0.0))


class Scored(NamedTuple):
    """A path of the `inner` sampler, its `place`, and the `totals` of its log-ratio and its scores.

    Those of a cycle are the totals of its `jumps`, and those of what it has `summed` at the other values.
    """

    inner: Any
    place: Any
    totals: tuple[Array, ...]
    jumps: tuple[Array, ...] = ()
    summed: tuple[Array, ...] = ()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scoring:
    """Takes the paths of `inner`, and scores them."""

    inner: Sampler
    scorer: EntryScores | RuleScores
    timed: bool = field(metadata={"static": True})

    def start(self) -> Scored:
        inner = self.inner.start()
        return Scored(inner, self.scorer.start(inner), (jnp.float64(0),) * self.scorer.width)

    def step(self, state: Scored, stream: Stream) -> Step:
        step = self.inner.step(state.inner, stream)
        jumped, spent = jump_in(self.inner, state.inner, step, self.timed)
        there, added = self.scorer(state.place, step, jumped, spent)
        place = jax.tree.map(lambda a, b: jnp.where(jumped, a, b), there, state.place)
        totals = tuple(total + added[k] for k, total in enumerate(state.totals))
        return step._replace(state=Scored(step.state, place, totals))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CycleScoring(Scoring):
    """For a path that sums its mean holding times, which in a CTMC change with the rates too."""

    def start(self) -> Scored:
        first = super().start()
        return first._replace(jumps=first.totals, summed=first.totals)

    def step(self, state: Scored, stream: Stream) -> Step:
        step = super().step(state._replace(totals=state.jumps), stream)
        usual, jumps = _sum_in(self.inner, step.state.inner), step.state.totals
        stay = cast(RuleScores, self.scorer).of_stay(state.place)
        time = (usual - _sum_in(self.inner, state.inner)) * jnp.exp(stay[0])
        summed = state.summed[0] + time, *(state.summed[k] + time * stay[k] for k in range(1, len(stay)))
        changes = quick_log(summed[0] / usual), *(each / summed[0] for each in summed[1:])
        totals = tuple(total + jnp.where(usual > 0, each, 0.0) for total, each in zip(jumps, changes, strict=True))
        return step._replace(state=step.state._replace(totals=totals, jumps=jumps, summed=summed))


def _sum_in(sampler: Sampler, state: Any) -> Array:
    """What a cycle's path has added up so far."""
    if isinstance(sampler, Weighed):
        sampler, state = sampler.inner, state[0]
    return state[0][1] if isinstance(sampler, Phases) else state[1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scorable:
    """Samples as fast as the inner sampler, and lets a collector replay the hits with their scores."""

    scoring: Scoring

    @property
    def lanes(self) -> int | None:
        return getattr(self.scoring.inner, "lanes", None)

    def start(self) -> Any:
        return self.scoring.inner.start()

    def step(self, state: Any, stream: Stream) -> Step:
        return self.scoring.inner.step(state, stream)
