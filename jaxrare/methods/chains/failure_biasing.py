"""Simple and balanced failure biasing."""

from dataclasses import dataclass

import numpy as np

from jaxrare.methods.chains.planner import ChainJob, ChainPlanner
from jaxrare.methods.chains.unlisted import is_small, probability_of_rules, rule_plan
from jaxrare.methods.planner import Job, Offer
from jaxrare.models.chains.chain import Chain, Reach
from jaxrare.models.program import evaluate
from jaxrare.models.rules.exploration import Successors
from jaxrare.models.rules.rules import Rules
from jaxrare.models.rules.transitions import exit_rate
from jaxrare.proposals.biasing import Biasing, BiasingOptions
from jaxrare.runtime.errors import InputError

_RARE, _WALK = 0.003, 8


@dataclass(frozen=True)
class SimpleBiasing(BiasingOptions, ChainPlanner):
    """Failures get the share rho of each state's probability, in the model's proportions."""

    name = "sfb"

    def sampling(self, job: Job[Chain | Rules, object]) -> Biasing:
        return self.biasing(job.model)

    def check(self, job: ChainJob) -> None:
        self.sampling(job)


@dataclass(frozen=True)
class BalancedBiasing(SimpleBiasing):
    """Failures get the share rho of each state's probability, in equal parts."""

    name = "bfb"
    balanced = True

    def offer(self, job: ChainJob) -> Offer:
        rules, reach = probability_of_rules(job)
        early = _has_rare_steps(rules, reach) or (is_small(rules) and reach.time is None)
        return Offer(0 if early else 4, rule_plan(self.name, rules, reach, self.sampling(job)))


def _has_rare_steps(rules: Rules, reach: Reach) -> bool:
    """On a short walk from the start. Splitting is slow to cross such a step, and biasing is made for it."""
    successors = Successors(rules)
    state, random = successors.initial, np.random.default_rng(0)
    if reach.time is not None and evaluate(exit_rate(rules), successors.columns(state), 1)[0] * reach.time < _RARE:
        return True
    for _ in range(_WALK):
        try:
            _, after, probability = successors(state)
        except InputError:
            return False  # A run reports it, if its paths get there.
        if probability.min() < _RARE:
            return True
        state = after[random.integers(len(after), size=1)]
    return False
