"""The plan of a sampler that is built from a vector of parameters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import jax
import numpy as np

from jaxrare.engine.clock import Clock
from jaxrare.engine.runner import Settings
from jaxrare.engine.sampler import Sampler
from jaxrare.learning.lockstep import Learning, in_lockstep
from jaxrare.methods.paths.plan import Lesson, PathPlan

# From the parameters to start with, a key, the settings and a deadline.
Learner = Callable[[np.ndarray, np.ndarray, Settings, float], Learning[Lesson]]


@dataclass(frozen=True, kw_only=True)
class ParametricPlan(PathPlan):
    """Without a `learner`, the entries are sampled as they are."""

    build: Callable[[np.ndarray], Sampler]
    learner: Learner | None

    @property
    def learns(self) -> bool:
        return self.learner is not None

    @property
    def entries_held(self) -> int:
        return len(self.entries)

    def samplers(self, entries: np.ndarray, clock: Clock) -> Sampler:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *map(self.build, entries))

    def lessons(
        self, words: np.ndarray, count: int, settings: Settings, clock: Clock, deadline: float
    ) -> Iterator[tuple[int, Lesson]]:
        if self.learner is None:
            return
        learners = [self.learner(self.entries, each, settings, deadline) for each in words[:count]]
        yield from in_lockstep(learners, len(words), settings.local_devices[0], clock)
