"""The likelihood ratio of a path under other values of the constants, and its score: the slope of the log of that.

The slope of a probability is the mean of a hit's weight times its score, whatever the proposal (Glynn, 1990).
A step has the density p(x, y); or under a time bound T, λ(x, y) exp(−δ λ(x)) for a jump after δ, with every rate
scaled by T.
"""

from dataclasses import dataclass, field
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.families.markov.gradients.numbers import Weight, chained
from jaxrare.families.markov.questions.events import CLOCK
from jaxrare.families.markov.samplers.following import Phases
from jaxrare.families.markov.samplers.rule_sampler import RuleSampler, variables_in
from jaxrare.families.markov.samplers.watching import jump_in
from jaxrare.numerics.arrays import Leaf, Scalar, quick_log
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

    def start(self) -> Any:
        return jnp.int32(0)

    def __call__(self, place: Array, step: Step, jumped: Array, spent: Array | None) -> tuple[Any, Array]:
        jumps, holding = map(jnp.asarray, self.tables)
        added = jnp.where(jumped, jumps[step.transition], 0.0)
        return jnp.asarray(self.successor)[step.transition], added if spent is None else added - spent * holding[place]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RuleScores:
    """A place is the variables. Paths were drawn for these `rules` and this `time` bound. `tables` has the numbers that
    take their place, and the slopes of those at the places that `move`, if any are wanted. Only some `weights` read
    them. `destinations` has the variables after each entry of a table.
    """

    rules: RuleSampler
    time: Scalar
    destinations: Any
    tables: tuple[Leaf, Leaf | None]
    weights: tuple[Weight, ...] = field(metadata={"static": True})
    move: tuple[int, ...] = field(metadata={"static": True})
    is_continuous: bool = field(metadata={"static": True})

    @property
    def width(self) -> int:
        return 1 if self.tables[1] is None else 1 + self.tables[1].shape[-1]

    def start(self) -> Any:
        return self.rules.start()

    def __call__(self, place: dict[str, Array], step: Step, jumped: Array, spent: Array | None) -> tuple[Any, Array]:
        table, names = self.destinations, [name for name in place if name != CLOCK]
        there = variables_in(step.state) if table is None else {name: table[name][step.transition] for name in names}
        there, (values, slopes) = place | {name: there[name] for name in names}, self.tables
        offers = self.rules.offers(place)
        is_taken = jnp.all(jnp.stack([offers.after[name] == there[name] for name in names]), axis=0)

        changed = {each.transition: each.at(jnp, values, place) for each in self.weights}
        weights = jnp.stack([changed.get(number, own) for number, own in enumerate(offers.weights)])
        chosen, usual = (jnp.sum(jnp.where(is_taken, each, 0.0)) for each in (weights, offers.weights))
        total, usual_total, stretch = weights.sum(), offers.weights.sum(), values[-1] / self.time
        if spent is None:
            log_ratio, exposure, by_time = quick_log(chosen / usual * (usual_total / total)), 1 / total, 0 * total
        else:
            log_ratio = jnp.where(jumped, quick_log(stretch * chosen / usual), 0.0)
            log_ratio -= spent * (stretch * total - usual_total)
            exposure, by_time = spent * stretch, (jumped - spent * stretch * total) / values[-1]
        # The sample has no path through a transition that was not enabled.
        is_supported = jnp.all((weights > 0) == (offers.weights > 0))
        added = jnp.where(offers.moving, log_ratio, 0.0)[None] + jnp.where(is_supported, 0.0, jnp.nan)
        if slopes is None:
            return there, added

        by_weight = jnp.where(is_taken & jumped, 1 / chosen, 0.0) - exposure
        by_number = dict.fromkeys(self.move[:-1], 0.0) | {self.move[-1]: by_time}
        for each in self.weights:
            for number, slope in each.slopes(jnp, values, place):
                by_number[number] += by_weight[each.transition] * slope
        scores = chained(jnp, jnp.where(offers.moving, jnp.stack(list(by_number.values())), 0.0), slopes)
        return there, jnp.append(added, scores)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scoring:
    """Takes the paths of `inner`. A state is the inner one, the place, and the log-ratio and the scores so far."""

    inner: Sampler
    scorer: EntryScores | RuleScores
    timed: bool = field(metadata={"static": True})

    def start(self) -> Any:
        return self.inner.start(), self.scorer.start(), (jnp.float64(0),) * self.scorer.width

    def step(self, state: Any, stream: Stream) -> Step:
        before, place, totals = state
        step = self.inner.step(before, stream)
        jumped, spent = jump_in(self.inner, before, step, self.timed)
        there, added = self.scorer(place, step, jumped, spent)
        place = jax.tree.map(lambda a, b: jnp.where(jumped, a, b), there, place)
        return step._replace(state=(step.state, place, tuple(total + added[k] for k, total in enumerate(totals))))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CycleScoring(Scoring):
    """For a cycle that sums its mean holding times, which in a CTMC change with the rates too.

    A state is that of `Scoring`, the sum at the other values with its slopes, and the log-ratio and scores of both.
    """

    def start(self) -> Any:
        inner, place, zeros = super().start()
        # A cycle starts where the chain regenerates.
        home = variables_in(inner)
        return (inner, {name: home[name] for name in place}, zeros), zeros, zeros

    def step(self, state: Any, stream: Stream) -> Step:
        (before, place, _), sums, _ = state
        step, scorer = super().step(state[0], stream), cast(RuleScores, self.scorer)
        summed, totals = self._sum_in(step.state[0]), step.state[2]
        if not scorer.is_continuous:
            return step._replace(state=(step.state, sums, totals))

        # A unit of time without a jump scores minus the change in the rate of leaving, and minus its slopes.
        waiting = scorer(place, step._replace(state=before), jnp.bool_(False), jnp.float64(1))[1]
        usual_rate = scorer.rules.offers(place).weights.sum()
        rate = usual_rate - waiting[0]
        time = (summed - self._sum_in(before)) * usual_rate / rate
        sums = sums[0] + time, *(sums[k] + time * waiting[k] / rate for k in range(1, len(sums)))
        changes = quick_log(sums[0] / summed), *(each / sums[0] for each in sums[1:])
        totals = tuple(total + jnp.where(summed > 0, each, 0.0) for total, each in zip(totals, changes, strict=True))
        return step._replace(state=(step.state, sums, totals))

    def _sum_in(self, state: Any) -> Array:
        return state[0][1] if isinstance(self.inner, Phases) else state[1]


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
