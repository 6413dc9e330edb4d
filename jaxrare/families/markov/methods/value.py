"""Learning a value function of the state, by gradient steps."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxrare.families.markov.methods.planner import ChainJob, ChainPlanner, learned_plan, probability_of_rules
from jaxrare.families.markov.methods.rule_plan import VALUE_FUNCTION, LearnedRulePlan
from jaxrare.families.markov.samplers.value_network import ValueSampler, value_sampler
from jaxrare.methods.optimisers import GradientPlanner
from jaxrare.methods.path_plan import IterationInfo
from jaxrare.numerics.arrays import Leaf
from jaxrare.numerics.streams import fold_in, path_seeds
from jaxrare.paths.runner import Settings
from jaxrare.runtime.options import between, one_of, option, whole
from jaxrare.trust.intervals import sample_of
from jaxrare.updates.gradient import LOSSES, Optimiser, descend, gradient_init, refusals, weigh
from jaxrare.updates.info import GradientInfo
from jaxrare.updates.lockstep import Call, Learning, Report

# The network's work for one successor, and how many times more a gradient step takes.
_NETWORK_WORK, _LEARNING_COST = 150, 10


@dataclass(frozen=True)
class LearnedValue(GradientPlanner[ChainJob], ChainPlanner):
    """Learns a small neural network v of the variables, and samples in proportion to p times v."""

    name = "value"
    takes_proposal = True
    lists_states = False
    iterations: int = option(500, whole())
    paths: int = option(32, whole(2, 10**6))
    loss: str = option("tempered", one_of("loss", LOSSES))
    rate: float = option(0.02, between())

    def takes_share(self, is_listed: bool) -> bool:
        return False

    def plan(self, job: ChainJob) -> LearnedRulePlan:
        sampler, optimiser = value_sampler(*probability_of_rules(job)), self.optimiser_for(self.rate, self.iterations)
        learning = ValueLearning(sampler, job.proposal is None, self.iterations, self.paths, self.loss, optimiser)
        first = np.asarray(sampler.parameters)
        learner = partial(learning, report=_iteration_info)
        plan = learned_plan(self.name, job, VALUE_FUNCTION, first, learning.build, learner)
        step_work = _NETWORK_WORK * (sampler.rules.transitions + 1)
        return replace(plan, step_work=step_work, learning_cost=_LEARNING_COST * STEPS_IN_A_REPORT)


def _iteration_info(parameters: np.ndarray, info: GradientInfo, refused: int) -> IterationInfo:
    return IterationInfo(parameters, sample_of(info, info.moments), refusals(refused))


# Learning a value function: a first tilt by distance, then gradient steps.

_SLOPES, LONGEST, STEPS_IN_A_REPORT = 12 / 1.3 ** np.arange(18), 20_000, 25
Reporter = Callable[[np.ndarray, GradientInfo, int], Report]


@dataclass(frozen=True, eq=False)
class ValueLearning:
    sampler: ValueSampler
    fresh: bool
    iterations: int
    paths: int
    loss: str
    optimiser: Optimiser

    def build(self, parameters: Leaf) -> ValueSampler:
        return replace(self.sampler, parameters=parameters)

    def _first_slope(
        self, parameters: np.ndarray, key_data: np.ndarray, longest: int
    ) -> Generator[Call, Any, np.ndarray]:
        """The tilt by distance whose paths prove the highest probability, by Jensen's inequality."""
        seeds, best, least = path_seeds(key_data, np.arange(self.paths)), parameters, -np.inf
        for slope in _SLOPES:
            trial = np.append(slope, parameters[1:])
            logs = (yield Call(_weigh, (self.build(trial), seeds, longest)))[2]
            hits = logs[logs > -np.inf]
            proven = hits.mean() + np.log(len(hits) / len(logs)) if len(hits) else -np.inf
            if least > -np.inf and not len(hits):
                break
            best, least = (trial, proven) if proven > least else (best, least)
        return best

    def __call__(
        self,
        parameters: np.ndarray,
        key_data: np.ndarray,
        settings: Settings,
        report: Reporter[Report],
    ) -> Learning[Report]:
        """Now and then it reports the parameters, the step's info, and the updates refused since the last time."""
        longest, optimiser = min(settings.max_steps, LONGEST), self.optimiser
        if self.fresh:
            parameters = yield from self._first_slope(parameters, fold_in(key_data, self.iterations), longest)
        state, refused, hits = jax.device_get(gradient_init(parameters, optimiser)), 0, 0
        static = {"build": self.build, "optimiser": optimiser, "paths": self.paths, "loss": self.loss}
        for step in range(1, self.iterations + 1):
            state, info = yield Call(descend, (state, fold_in(key_data, step - 1), 2.0, longest), static)
            refused, hits = refused + bool(info.refused), hits + info.hits
            if info.invalid or step == self.iterations or step % STEPS_IN_A_REPORT == 0:
                yield report(np.asarray(state.parameters), info, refused)
                if info.invalid or not hits:
                    return
                refused = 0


_weigh = jax.jit(weigh)
