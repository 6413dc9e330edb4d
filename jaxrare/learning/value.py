"""Learning a value function: a first tilt by distance, then steps of Adam."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxrare.engine.clock import Clock
from jaxrare.engine.runner import Settings
from jaxrare.learning.gradient import GradientInfo, decaying_adam, descend, gradient_init, weigh
from jaxrare.numerics.arrays import Leaf
from jaxrare.numerics.streams import fold_in, path_seeds
from jaxrare.proposals.rules.value_network import ValueSampler
from jaxrare.runtime.peers import passed

_SLOPES, LONGEST, _STEPS_IN_A_LESSON = 12 / 1.3 ** np.arange(18), 20_000, 25


@dataclass(frozen=True, eq=False)
class ValueLearning:
    sampler: ValueSampler
    fresh: bool
    iterations: int
    paths: int
    loss: str
    rate: float

    def build(self, parameters: Leaf) -> ValueSampler:
        return replace(self.sampler, parameters=parameters)

    def _first_slope(
        self, parameters: np.ndarray, words: np.ndarray, longest: int, clock: Clock, deadline: float
    ) -> np.ndarray:
        """The tilt by distance whose paths prove the highest probability, by Jensen's inequality."""
        seeds, best, least = path_seeds(words, np.arange(self.paths)), parameters, -np.inf
        for slope in _SLOPES:
            trial = np.append(slope, parameters[1:])
            logs = np.asarray(clock.call(_weigh, self.build(trial), seeds, longest)[2])
            hits = logs[logs > -np.inf]
            proven = hits.mean() + np.log(len(hits) / len(logs)) if len(hits) else -np.inf
            if (least > -np.inf and not len(hits)) or passed(deadline):
                break
            best, least = (trial, proven) if proven > least else (best, least)
        return best

    def __call__(
        self, parameters: np.ndarray, words: np.ndarray, settings: Settings, clock: Clock, deadline: float
    ) -> Iterator[tuple[np.ndarray, GradientInfo, int]]:
        """Now and then: the parameters, the last step's info, and the updates refused since the time before."""
        longest, optimiser = min(settings.max_steps, LONGEST), decaying_adam(self.rate, self.iterations)
        if self.fresh:
            parameters = self._first_slope(parameters, fold_in(words, self.iterations), longest, clock, deadline)
        state, refused, hits = gradient_init(parameters, optimiser), 0, 0
        static = {"build": self.build, "optimiser": optimiser, "paths": self.paths, "loss": self.loss}
        for step in range(1, self.iterations + 1):
            arguments = state, fold_in(words, step - 1), 2.0, longest
            if step == 1:
                compiled = clock.compile(descend, *arguments, **static)
            state, info = compiled(*arguments)
            info = jax.device_get(info)
            refused, hits, over = (
                refused + bool(info.refused),
                hits + info.hits,
                passed(deadline) or info.invalid,
            )
            if over or step == self.iterations or step % _STEPS_IN_A_LESSON == 0:
                yield np.asarray(state.parameters), info, refused
                if over or not hits:
                    return
                refused = 0


_weigh = jax.jit(weigh)
