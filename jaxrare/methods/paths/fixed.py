"""The plan of a finished sampler."""

import math
from dataclasses import dataclass, field

import jax
import numpy as np

from jaxrare.engine.clock import Clock
from jaxrare.engine.sampler import Sampler
from jaxrare.methods.paths.plan import PathPlan
from jaxrare.trust.verdict import Knowledge


@dataclass(frozen=True, kw_only=True)
class FixedPlan(PathPlan):
    sampler: Sampler
    known: Knowledge = field(default_factory=Knowledge)
    log_weight_bound: float = math.inf
    may_have_proposal = False

    @property
    def entries_held(self) -> int:
        return 1 + sum(map(np.size, jax.tree.leaves(self.sampler)))

    def samplers(self, entries: np.ndarray, clock: Clock) -> Sampler:
        return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], len(entries), axis=0), self.sampler)

    def knowledge(self, entries: np.ndarray, deadline: float) -> Knowledge:
        return self.known

    @property
    def log_known_bound(self) -> float:
        return min(self.log_weight_bound, super().log_known_bound)
