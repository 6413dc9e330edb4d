"""The likelihood ratio of a path under other values of the constants, and its score: the slope of the log of that.

The slope of a probability is the mean of a hit's weight times its score, whatever the proposal (Glynn, 1990).
A step has the density p(x, y); or under a time bound T, λ(x, y) exp(−δ λ(x)) for a jump after δ, with every rate
scaled by T.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.families.markov.analysis.lanewise import Packed, paths_last
from jaxrare.families.markov.gradients.rule_scores import RuleScores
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class VariableScores:
    """For rules. A place is a vector of the variables. If the paths run on a table, `listed` has the one at the start,
    and a row for that after each entry.
    """

    rules: RuleScores
    listed: tuple[Leaf, Leaf] | None

    @property
    def width(self) -> int:
        return self.rules.width

    def start(self, inner: object) -> Array:
        if self.listed is not None:
            return jnp.asarray(self.listed[0])
        variables, names = variables_in(inner), self.rules.structure.names
        if isinstance(variables, Packed):
            return variables.vector[: len(names)]
        return jnp.stack([jnp.int32(variables[name]) for name in names])

    def __call__(self, place: Array, step: Step, jumped: Array, spent: Array | None) -> tuple[Array, Array]:
        there = self.start(step.state) if self.listed is None else jnp.asarray(self.listed[1])[step.transition]
        return there, paths_last(RuleScores.of_jump)(self.rules, place, there, jumped, spent)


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
    scorer: EntryScores | VariableScores
    timed: bool = field(metadata={"static": True})

    def start(self) -> Scored:
        inner = self.inner.start()
        return Scored(inner, self.scorer.start(inner), (jnp.float64(0),) * self.scorer.width)

    def step(self, state: Scored, stream: Stream) -> Step:
        step = self.inner.step(state.inner, stream)
        jumped, spent = jump_in(self.inner, state.inner, step, self.timed)
        there, added = self.scorer(state.place, step, jumped, spent)
        place = jnp.where(jumped, there, state.place)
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
        stay = paths_last(RuleScores.of_stay)(cast(VariableScores, self.scorer).rules, state.place)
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
