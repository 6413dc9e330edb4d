"""Learning a static model's twists: level by level, by cross-entropy or variance minimisation, or by gradient steps."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from jaxrare.families.static.methods.fixed import StaticJob, twist_plan
from jaxrare.families.static.model import Static, form_of
from jaxrare.families.static.sampler import invalid_at, static_sampler
from jaxrare.families.static.twisting import ELITE, TwistState, draws, twist_descent, twist_step
from jaxrare.methods.optimisers import GradientPlanner
from jaxrare.methods.path_plan import IterationInfo
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Planner
from jaxrare.methods.sampler_plans import Learner
from jaxrare.numerics.streams import fold_in
from jaxrare.paths.runner import Settings
from jaxrare.runtime.errors import LimitError
from jaxrare.runtime.options import between, one_of, option, share, switch, whole
from jaxrare.trust.intervals import sample_of
from jaxrare.updates.gradient import LOSSES, refusals
from jaxrare.updates.lockstep import Call, Learning, until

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

    def learner(self, model: Static) -> Learner:
        size = form_of(model).size
        paths = self.paths or max(10_000, min(100 * size, 10**7 // size))
        if paths * size > _MOST_NUMBERS:
            raise LimitError(f"The option paths times the inputs exceeds the limit of {_MOST_NUMBERS:,}.")
        return partial(self._updates, model, paths)

    def _updates(
        self,
        model: Static,
        paths: int,
        twists: np.ndarray,
        key_data: np.ndarray,
        _: Settings,
    ) -> Learning[IterationInfo]:
        state, level, at_level = TwistState(static_sampler(model, twists), np.float64(-np.inf)), form_of(model).level, 0
        # An elite of 0 learns at the model's own level from the start.
        elite = self.elite if self.multilevel else 0.0
        static = {"paths": paths, "shared": self.shared, "variance": self.variance}
        for iteration in range(self.iterations or MOST_ITERATIONS):
            if self.iterations is None and at_level * self.smoothing >= _FINAL_ITERATIONS:
                return
            sampler, key = state.sampler, fold_in(key_data, iteration)
            state, info = yield Call(twist_step, (state, key, elite, self.smoothing), static)
            if np.isnan(info.moments.mean):
                statistics, scores = draws(sampler, key, paths)
                raise invalid_at(sampler, statistics[np.argmin(np.asarray(sampler.log_payoff(scores)) < np.inf)])
            at_level += level is None or bool(state.level >= level)
            yield IterationInfo(np.asarray(state.sampler.twists), sample_of(info, info.moments))


@dataclass(frozen=True)
class StaticVarianceMinimisation(StaticCrossEntropy):
    """Learns each input's mean level by level, toward the least variance."""

    name = "vm"
    variance = True


@dataclass(frozen=True)
class Gradient(GradientPlanner[StaticJob]):
    """Cross-entropy until a twentieth of the paths hit, and then an optimiser's steps on a loss."""

    name = "gradient"
    takes_proposal = True
    iterations: int = option(100, whole(1, 10**6))
    paths: int | None = option(None, whole(2))
    loss: str = option("moment", one_of("loss", LOSSES))
    rate: float = option(0.1, between())

    def plan(self, job: StaticJob) -> Plan:
        paths = self.paths or max(1000, min(100 * form_of(job.model).size, 10**5))
        approach = StaticCrossEntropy(paths=paths).learner(job.model)
        optimiser = self.optimiser_for(self.rate, self.iterations)

        def updates(twists: np.ndarray, key_data: np.ndarray, settings: Settings) -> Learning[IterationInfo]:
            # A gradient needs hits.
            last = yield from until(approach(twists, key_data, settings), lambda each: each.sample.hits >= paths / 20)
            if last is not None:
                arguments = static_sampler(job.model, last.entries), fold_in(key_data, MOST_ITERATIONS)
                static = {"paths": paths, "steps": self.iterations, "loss": self.loss, "optimiser": optimiser}
                twists, info = yield Call(twist_descent, arguments, static)
                yield IterationInfo(twists, sample_of(info, info.moments), refusals(int(info.refused)))

        return twist_plan(self.name, job, updates)
