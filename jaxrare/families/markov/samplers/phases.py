"""A regenerative cycle of a rule-based model: importance sampling until the rare set, and the model itself after."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.families.markov.samplers.importance import Importance
from jaxrare.families.markov.samplers.lanewise import Packed
from jaxrare.families.markov.samplers.rule_sampler import variables_in
from jaxrare.families.markov.samplers.summing import Summing
from jaxrare.numerics.streams import Stream
from jaxrare.paths.sampler import Step
from jaxrare.paths.status import HIT, RUNNING


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Phases:
    """`after` takes over where `before` hits. A state has one of each, and says whether that has happened."""

    before: Any
    after: Summing

    def start(self) -> Any:
        return self.after.start(), self.before.start(), jnp.bool_(False)

    def step(self, state: Any, stream: Stream) -> Step:
        return self._joined(state, self.before.step(state[1], stream), self.after.step(state[0], stream))

    def probe_step(self, state: Any, stream: Stream, forced: Array) -> tuple[Step, Array]:
        (first, boost), (second, later) = (
            self.before.probe_step(state[1], stream, forced),
            self.after.probe_step(state[0], stream, forced),
        )
        return self._joined(state, first, second), jnp.where(state[2], later, boost)

    def _joined(self, state: Any, first: Step, second: Step) -> Step:
        entered = first.status == HIT
        variables, theirs = variables_in(first.state), state[0][0]
        if isinstance(theirs, Packed) and not isinstance(variables, Packed):
            variables = Packed(jnp.stack([variables[name] for name in theirs]), theirs.names)
        handed = (variables, jnp.float64(0)), first.state, entered
        early = Step(handed, first.log_ratio, jnp.where(entered, RUNNING, first.status), 0)
        late = Step((second.state, *state[1:]), second.log_ratio, second.status, 0)
        return jax.tree.map(lambda a, b: jnp.where(state[2], a, b), late, early)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Weighed:
    """For splitting, which passes over `log_ratio`: a state is the inner one, and the log of the weight so far."""

    inner: Phases

    def start(self) -> Any:
        return self.inner.start(), jnp.float64(0)

    def step(self, state: Any, stream: Stream) -> Step:
        step = self.inner.step(state[0], stream)
        return step._replace(state=(step.state, state[1] + step.log_ratio))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UntilEntered:
    """The importance of a `Weighed` state. It is at most 0 before the set is entered, and never falls after."""

    importance: Importance

    def __call__(self, state: Any) -> Array:
        return jnp.where(state[0][2], 1.0, self.importance(state[0][1]))
