"""The plans of a finished sampler, and of one that is built from a vector of parameters."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import jax
import numpy as np

from jaxrare.hardware.clock import Clock
from jaxrare.methods.path_plan import IterationInfo, PathPlan
from jaxrare.paths.runner import Settings
from jaxrare.paths.sampler import Sampler
from jaxrare.runtime.budget import Budget
from jaxrare.trust.verdict import ExactReference
from jaxrare.updates.lockstep import Learning, in_lockstep

# From the parameters to start with, a key and the settings.
Learner = Callable[[np.ndarray, np.ndarray, Settings], Learning[IterationInfo]]


@dataclass(frozen=True, kw_only=True)
class FixedPlan(PathPlan):
    sampler: Sampler
    known: ExactReference = field(default_factory=ExactReference)
    log_weight_bound: float = math.inf
    may_have_proposal = False

    @property
    def entries_held(self) -> int:
        return 1 + sum(map(np.size, jax.tree.leaves(self.sampler)))

    def samplers(self, entries: np.ndarray, clock: Clock) -> Sampler:
        return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], len(entries), axis=0), self.sampler)

    def reference(self, entries: np.ndarray, budget: Budget) -> ExactReference:
        return self.known

    @property
    def log_known_bound(self) -> float:
        return min(self.log_weight_bound, super().log_known_bound)


@dataclass(frozen=True, kw_only=True)
class ParametricPlan(PathPlan):
    """Without a `learner`, the entries are sampled as they are."""

    build: Callable[[np.ndarray], Sampler]
    learner: Learner | None

    @property
    def entries_held(self) -> int:
        return len(self.entries)

    def samplers(self, entries: np.ndarray, clock: Clock) -> Sampler:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *map(self.build, entries))

    def updates(
        self, key_data: np.ndarray, count: int, settings: Settings, clock: Clock
    ) -> Iterator[tuple[int, IterationInfo]]:
        if self.learner is None:
            return
        learners = [self.learner(self.entries, each, settings) for each in key_data[:count]]
        yield from in_lockstep(learners, len(key_data), settings.local_devices[0], clock)
