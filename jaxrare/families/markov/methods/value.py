"""Learning a value function of the state, by gradient steps."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxrare.families.markov.learning.value import STEPS_IN_A_REPORT, ValueLearning
from jaxrare.families.markov.methods.planner import ChainJob, ChainPlanner, learned_plan, probability_of_rules
from jaxrare.families.markov.methods.rule_plan import VALUE_FUNCTION, LearnedRulePlan
from jaxrare.families.markov.models.chain import Chain
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.samplers.value_network import value_sampler
from jaxrare.methods.optimisers import GradientPlanner
from jaxrare.methods.path_plan import IterationInfo
from jaxrare.runtime.options import between, one_of, option, whole
from jaxrare.trust.samples import sample_of
from jaxrare.updates.gradient import LOSSES, refusals
from jaxrare.updates.info import GradientInfo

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

    def takes_share(self, model: Chain | Rules) -> bool:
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
