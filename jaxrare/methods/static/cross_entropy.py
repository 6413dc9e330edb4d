"""Learning a static model's twists level by level, by cross-entropy or by variance minimisation."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from jaxrare.engine.runner import Settings
from jaxrare.learning.lockstep import Call, Learning
from jaxrare.learning.parametric import ELITE, TwistState, draws, twist_step
from jaxrare.methods.paths.parametric import Learner
from jaxrare.methods.paths.plan import Lesson
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Offer, Planner
from jaxrare.methods.static.twists import StaticJob, twist_plan
from jaxrare.models.static import Static, form_of
from jaxrare.numerics.streams import fold_in
from jaxrare.proposals.faults import invalid_at
from jaxrare.proposals.static_sampler import static_sampler
from jaxrare.runtime.errors import LimitError
from jaxrare.runtime.options import between, option, share, switch, whole
from jaxrare.runtime.peers import passed
from jaxrare.trust.samples import sample_of

MOST_ITERATIONS = 200
_FINAL_ITERATIONS, _MOST_NUMBERS = 3, 2 * 10**8


@dataclass(frozen=True)
class StaticCrossEntropy(Planner[StaticJob]):
    """Learns each input's mean by cross-entropy, level by level."""

    name = "ce"
    takes_proposal = True
    variance: ClassVar[bool] = False
    iterations: int | None = option(None, whole())
    paths: int | None = option(None, whole(2))
    elite: float = option(ELITE, between(0, 1))
    multilevel: bool = option(True, switch)
    shared: bool = option(False, switch)
    smoothing: float = option(1.0, share)

    def plan(self, job: StaticJob) -> Plan:
        return twist_plan(self.name, job, self.learner(job.model))

    def offer(self, job: StaticJob) -> Offer | None:
        return Offer(2, replace(self.plan(job), reason="A static model's twists are learned level by level."))

    def learner(self, model: Static) -> Learner:
        size = form_of(model).size
        paths = self.paths or max(10_000, min(100 * size, 10**7 // size))
        if paths * size > _MOST_NUMBERS:
            raise LimitError(f"The option paths times the inputs exceeds the limit of {_MOST_NUMBERS:,}.")
        return partial(self._lessons, model, paths)

    def _lessons(
        self,
        model: Static,
        paths: int,
        twists: np.ndarray,
        words: np.ndarray,
        _: Settings,
        deadline: float,
    ) -> Learning[Lesson]:
        state, level, at_level = TwistState(static_sampler(model, twists), np.float64(-np.inf)), form_of(model).level, 0
        # An elite of 0 learns at the model's own level from the start.
        elite = self.elite if self.multilevel else 0.0
        static = {"paths": paths, "shared": self.shared, "variance": self.variance}
        for iteration in range(self.iterations or MOST_ITERATIONS):
            if passed(deadline) or (self.iterations is None and at_level * self.smoothing >= _FINAL_ITERATIONS):
                return
            sampler, key = state.sampler, fold_in(words, iteration)
            state, info = yield Call(twist_step, (state, key, elite, self.smoothing), static)
            if np.isnan(info.moments.mean):
                statistics, scores = draws(sampler, key, paths)
                raise invalid_at(sampler, statistics[np.argmin(np.asarray(sampler.log_payoff(scores)) < np.inf)])
            at_level += level is None or bool(state.level >= level)
            yield Lesson(np.asarray(state.sampler.twists), sample_of(info, info.moments))


@dataclass(frozen=True)
class StaticVarianceMinimisation(StaticCrossEntropy):
    """Learns each input's mean level by level, toward the least variance."""

    name = "vm"
    variance = True

    def offer(self, job: StaticJob) -> None:
        return None
