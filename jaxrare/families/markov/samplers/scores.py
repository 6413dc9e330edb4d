"""The score of a path: the derivative of the log of its density under the model, in each of some constants.

The derivative of a probability is the mean of a hit's weight times its score, whatever the proposal. A step adds
d log p(x, y); under a time bound T, d log λ(x, y) − δ dλ(x) for a jump after δ, with every rate scaled by T.
The model's numbers are differentiated by central differences.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.families.markov.questions.events import CLOCK
from jaxrare.families.markov.samplers.dominant import DominantSampler
from jaxrare.families.markov.samplers.log_linear import LogLinear
from jaxrare.families.markov.samplers.rule_sampler import RuleSampler, variables_in
from jaxrare.families.markov.samplers.time_table import PowerSeries, TimeTable
from jaxrare.numerics.arrays import Leaf, Numbers
from jaxrare.numerics.streams import Stream
from jaxrare.paths.sampler import Sampler, Step


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EntryScores:
    """For a matrix. A place is a row; `jump` has a row for each entry, and `holding` one for each place."""

    successor: Leaf
    jump: Leaf
    holding: Leaf

    def start(self) -> Any:
        return jnp.int32(0)

    def __call__(self, place: Array, step: Step, jumped: Numbers, spent: Any) -> tuple[Any, Array]:
        score = jnp.where(jumped, self.jump[step.transition], 0.0)
        return self.successor[step.transition], score if spent is None else score - spent * self.holding[place]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RuleScores:
    """A place is the variables. `constants` has those of `rules` with each constant moved up and down by `shift`,
    and `stretch` the time bound's relative change. `destinations` has the variables after each entry of a table.
    """

    rules: RuleSampler
    constants: Any
    shift: Leaf
    stretch: Leaf
    destinations: Any

    def start(self) -> Any:
        return self.rules.start()

    def __call__(self, place: dict[str, Array], step: Step, jumped: Numbers, spent: Any) -> tuple[Any, Array]:
        table, names = self.destinations, [name for name in place if name != CLOCK]
        there = variables_in(step.state) if table is None else {name: table[name][step.transition] for name in names}
        there = place | {name: there[name] for name in names}

        def measured(constants: Any) -> Any:
            offers = replace(self.rules, constants=constants).offers(place)
            taken = jnp.all(jnp.stack([offers.after[name] == there[name] for name in names]), axis=0)
            shape = offers.weights > 0, offers.hit, offers.stop, *offers.after.values()
            return jnp.sum(jnp.where(taken, offers.weights, 0.0)), offers.weights.sum(), offers.moving, shape

        up, down = (jax.vmap(measured)(constants) for constants in self.constants)
        jump = jnp.log(up[0] / down[0]) + self.stretch
        if spent is None:
            score = jump - jnp.log(up[1] / down[1])
        else:
            score = jnp.where(jumped, jump, 0.0) - spent * (up[1] - down[1] + self.stretch * (up[1] + down[1]) / 2)
        # Where a guard or the target turns on the constant's very value, there is no derivative.
        smooth = jnp.all(jnp.stack([(a == b).all(axis=1) for a, b in zip(up[3], down[3], strict=True)]), axis=0)
        return there, jnp.where(smooth, jnp.where(up[2], score / self.shift / 2, 0.0), jnp.nan)


def _time_left(sampler: Sampler, state: Any) -> Array:
    if isinstance(sampler, DominantSampler):
        return state[0][1]
    return jnp.exp(state[1]) if isinstance(sampler, PowerSeries) else state[-1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scoring:
    """Takes the paths of `inner`. A state is the inner one, the place, and the scores so far."""

    inner: Sampler
    scorer: EntryScores | RuleScores
    constants: int = field(metadata={"static": True})
    timed: bool = field(metadata={"static": True})

    def start(self) -> Any:
        return self.inner.start(), self.scorer.start(), (jnp.float64(0),) * self.constants

    def step(self, state: Any, stream: Stream) -> Step:
        (before, place, scores), jumped, spent = state, jnp.bool_(True), None
        step = self.inner.step(before, stream)
        if self.timed:
            earlier, later = (_time_left(self.inner, each) for each in (before, step.state))
            jumped, spent = later > 0, earlier - jnp.where(later > 0, later, 0.0)
            if isinstance(table := getattr(self.inner, "inside", self.inner), TimeTable | LogLinear):
                jumped &= step.transition != table.waiting
        there, added = self.scorer(place, step, jumped, spent)
        place = jax.tree.map(lambda a, b: jnp.where(jumped, a, b), there, place)
        return step._replace(state=(step.state, place, tuple(total + added[k] for k, total in enumerate(scores))))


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
